import pytest

from mixmix.tabular.selection import Selection


@pytest.fixture
def selections(monkeypatch):
    """Record each comparison of candidate weights that a fit makes."""
    records, table = [], Selection.table

    def record_table(selection, metric):
        records.append(selection)
        return table(selection, metric)

    monkeypatch.setattr(Selection, "table", record_table)
    return records
