"""Load each export with the trainer that it is for. See check_exports.py."""
