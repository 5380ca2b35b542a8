"""Tables as people save them: bytes (`unpack`), `rows`, their `layout`, then `values`."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from mixmix.tabular.reading.options import ReadOptions
from mixmix.tabular.reading.table import Table

__all__ = ["ReadOptions", "Table", "read_table"]


def read_table(
    path: Path, text: Collection[str] = (), options: ReadOptions | None = None
) -> pd.DataFrame:
    """A CSV, TSV, Parquet or xlsx file as columns of float64, dates or text.

    The columns named in `text`, in any letter case, keep cells such as "007" and "NA" as they
    are. The index is each row's line in the file, for use in messages.
    """
    table = Table(path, options)
    verbatim = {table.match(name) for name in text}
    return pd.DataFrame(
        {
            column: table.text(column, missing=()) if column in verbatim else table.infer(column)
            for column in table.columns
        }
    )
