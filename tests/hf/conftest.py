import pytest
from huggingface_hub import constants


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    """Stay offline, because TRL reports each trainer's use to the Hub."""
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
