import pytest

from made_up_pools import write_pool


@pytest.fixture
def home(tmp_path, monkeypatch):
    """Work in a folder with `pool/` and `target.jsonl`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "datasets")
    monkeypatch.setattr("datasets.config.HF_UPDATE_DOWNLOAD_COUNTS", False)
    write_pool(tmp_path)
    return tmp_path


@pytest.fixture
def large(monkeypatch):
    """Shrink the limits, so that a small pool takes several tasks, a sample and several buckets."""
    monkeypatch.setattr("mixmix.pools.pool.PART_BYTES", 1)
    monkeypatch.setattr("mixmix.pools.sample.SAMPLE_CHARACTERS", 250_000)
    monkeypatch.setattr("mixmix.pools.selecting.SHARD_BYTES", 100_000)
    monkeypatch.setattr("mixmix.pools.building.SHARD_BYTES", 100_000)
