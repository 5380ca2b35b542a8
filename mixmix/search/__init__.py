"""The search for a target: one short fine-tune of the model itself for each source."""
