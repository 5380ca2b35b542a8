"""Turn a pool of records into a dataset on disk: select, cluster or build.

`selection`, `grouping` and `draws` hold the mathematics, and work in memory. `selecting`,
`clustering` and `building` apply it to files, in passes that `job` runs on datatrove's executors.
"""
