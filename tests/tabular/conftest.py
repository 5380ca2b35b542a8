import pytest

from mixmix.tabular.selection import Selection


@pytest.fixture
def selections(monkeypatch):
    """Each comparison of candidates that a fit makes."""
    made, table = [], Selection.table

    def recorded(selection, metric):
        made.append(selection)
        return table(selection, metric)

    monkeypatch.setattr(Selection, "table", recorded)
    return made
