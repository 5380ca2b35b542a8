"""Run MixMax on tables. This file imports nothing, so tables can be loaded without XGBoost."""
