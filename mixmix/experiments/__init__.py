"""Turn a config into a finished run folder, for `mixmix train`.

`run.train` is the entry point. A track is a kind of run, and each has a package with its config
class and its `run` function: `markov`, `text` and `tables`. `methods` holds the weighting methods
that a run compares, and `language_models` the training code that the Markov and text tracks share.
"""
