"""Train the language models of a Markov or text run.

Methods work through `language_experiment.Experiment`. The other modules build and check models, run
each Lightning fit (a phase), checkpoint and resume it, start the ranks, and cache proxies.
"""
