"""Fit a last layer that serves the worst group, on a trained network's frozen features."""
