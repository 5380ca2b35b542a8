# XGBoost for the worst group of your own table:
#   mixmix train --config tabular.yaml --data.path FILE --data.target COLUMN --data.group COLUMN
# Without a path it runs on a small made-up table.
format_version: 1
track: tabular
methods: [mixmax, balanced, natural, oracle]
select_by: loss  # or accuracy
data:
  path: null  # a file, a list of files, a folder or a pattern
  target: null
  group: null  # a column, or a list of columns to combine; with null, each file is a group
  test_share: 0.2
model: {}  # any of XGBoost's parameters. Without n_estimators, validation decides when to stop
