"""Tables as people save them: bytes (`unpack`), `rows`, their `layout`, then `values`."""

from mixmix.tabular.reading.options import ReadOptions
from mixmix.tabular.reading.table import Table

__all__ = ["ReadOptions", "Table"]
