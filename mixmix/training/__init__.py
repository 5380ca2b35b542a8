"""Train on data mixtures: Lightning modules and callbacks, proxy models and baselines."""
