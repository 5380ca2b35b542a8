"""The experiments of the paper, one module per family."""
