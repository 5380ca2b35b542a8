import pytest

from mixmix.tabular.base import MixMaxEstimator


@pytest.fixture
def selections(monkeypatch):
    """Each comparison of candidates that a fit makes."""
    made, choose = [], MixMaxEstimator._choose

    def recorded(self, selection, metric):
        made.append(selection)
        return choose(self, selection, metric)

    monkeypatch.setattr(MixMaxEstimator, "_choose", recorded)
    return made
