"""Read CSV, TSV, Parquet and xlsx tables. The entry point is `table.Table`."""
