"""Limit forgetting in fine-tuning by distilling from the starting model's stored predictions."""
