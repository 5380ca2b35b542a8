"""Groups into batches: the data module, its stream, and the sources of groups."""
