"""Fit mixing laws to logs of runs trained elsewhere, and plan runs: `mixmix fit` and `plan`."""
