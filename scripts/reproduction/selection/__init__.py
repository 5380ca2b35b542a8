"""The trial of training on what `mixmix.select` and its peers pick from a pool."""
