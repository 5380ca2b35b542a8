"""What the Markov and text tracks share: language models, trained phase by phase."""
