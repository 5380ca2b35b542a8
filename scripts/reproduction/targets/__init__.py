"""The fine-tuning trial: mixtures for a target, on real pretrained models."""
