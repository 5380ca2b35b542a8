"""Fine-tuning experiments on real pretrained models: mixtures for a target, and `keep`."""
