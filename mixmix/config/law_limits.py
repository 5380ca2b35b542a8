"""Hold the limit that a mixing law shares with the check of a log's size.

It is outside `mixmix.law` so that the check need not wait for that package to be imported.
"""

MAX_RUNS = 5000
"""Maximum runs that a law is fitted on."""
