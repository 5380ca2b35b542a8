"""Manage the run folder and what is stored in it: settings, results, weights and logs."""
