"""How settings are declared, read from YAML and the command line, and described."""
