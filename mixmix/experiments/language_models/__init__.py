"""Training language models for a run: phases, ranks, checkpoints and cached small models."""
