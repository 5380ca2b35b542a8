"""Run the tabular track, XGBoost on a table with groups, and predict with its saved models."""
