import os
from pathlib import Path

import pytest
from hypothesis import settings

# Set before any library loads: the tests run side by side and never touch the network.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("MIXMIX_DATA"):
        pytest.skip("MIXMIX_DATA does not name a folder of real data")
    return Path(os.environ["MIXMIX_DATA"])


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MIXMIX_CACHE", str(tmp_path / "mixmix-cache"))
