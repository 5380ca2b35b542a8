"""The tabular track: XGBoost on a table with groups."""
