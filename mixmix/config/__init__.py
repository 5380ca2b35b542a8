"""Declare settings, read them from YAML and the command line, and list them for --help."""
