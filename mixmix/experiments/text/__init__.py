"""The text track: domain weights for pretraining."""
