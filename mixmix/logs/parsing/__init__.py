"""The steps from a log's files to its runs, which `reading` takes in turn."""
