"""MixMax for tables. Nothing is imported here, so that the reader loads without XGBoost."""
