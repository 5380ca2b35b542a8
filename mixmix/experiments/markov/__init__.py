"""Run the Markov track, the paper's task on synthetic sequences: its config and its `run`."""
