"""Run the text track: domain weights for pretraining or fine-tuning a language model.

`text_run` is the entry point. The other modules hold the config, the comparison of methods, and the
readers of training rows, target sets and `mixmax.keep` examples.
"""
