"""Define the limit on runs, which both `mixmix.law` and the log reader enforce.

It is outside `mixmix.law` so that a log can be checked without that package's slow import.
"""

MAX_RUNS = 5000
"""Maximum runs that a law is fitted on."""
