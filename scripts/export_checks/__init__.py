"""Each export, loaded by its trainer. See check_exports.py."""
