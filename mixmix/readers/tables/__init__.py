"""Tables as people save them. `table.Table` reads one: its `rows`, `layout`, then `values`."""
