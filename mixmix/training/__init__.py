"""The framework: Lightning modules, the stage driver and its adapters, proxies and baselines."""
