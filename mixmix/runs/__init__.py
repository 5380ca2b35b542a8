"""From a config to a run folder: one recipe per track."""
