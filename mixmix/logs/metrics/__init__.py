"""Decide which columns of a log are metrics, their directions, and their units."""
