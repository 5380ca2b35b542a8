"""Compare methods on classifiers whose rare groups disagree with a spurious cue."""
