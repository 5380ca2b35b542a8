"""From a config to a finished run. A track is a kind of data, with its `config` and `recipe`."""
