"""The Markov track: the paper's sequence task."""
