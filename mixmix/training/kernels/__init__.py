"""Quicker arithmetic for transformers models, and the probes that say where it applies."""
