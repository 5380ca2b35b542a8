"""The steps from a log's columns to its metrics, which `objective` takes in turn."""
