"""Provide faster operations for transformers models, and checks for when they apply."""
