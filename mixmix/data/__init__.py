"""Sample batches from named groups by their mixture weights, for Lightning or plain PyTorch."""
