"""MixMaxTrainer under FSDP2 and ZeRO-3, against DDP."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SHARDED = ["fsdp2", "zero3"]
pytestmark = pytest.mark.parametrize("strategy", SHARDED)


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    paths = os.pathsep.join([str(HERE.parent), os.getenv("PYTHONPATH", "")])
    with (folder / "log").open("w") as log:
        command = [sys.executable, HERE / "sharded_job.py", folder, "ddp", *SHARDED]
        variables = os.environ | {"PYTHONPATH": paths, "DS_ACCELERATOR": "cpu"}
        subprocess.run(command, env=variables, stdout=log, stderr=log)

    def outcome(strategy, job):
        files = [folder / strategy / f"{job}-{rank}.json" for rank in (0, 1)]
        assert all(map(Path.exists, files)), f"The job did not finish. See {folder / 'log'}."
        first, second = (json.loads(file.read_text()) for file in files)
        shares = [first.pop("held"), second.pop("held")]
        # FSDP2 leaves the embeddings gathered after a forward pass.
        assert shares == [1, 1] if strategy == "ddp" else max(shares) < 0.6
        assert first == second
        return first

    return outcome


def assert_alike(found, expected):
    for key in expected:
        assert found[key] == pytest.approx(expected[key], abs=1e-3), key


def test_the_weights_adapt_as_under_ddp(strategy, outcome):
    found = outcome(strategy, "adapting")
    assert_alike(found, outcome("ddp", "adapting"))
    assert max(found["weights"], key=found["weights"].get) == "junk"


def test_a_target_and_keep_give_what_they_do_under_ddp(strategy, outcome):
    found = outcome(strategy, "target")
    assert_alike(found, outcome("ddp", "target"))
    assert found["weights"]["cd"] > 0.8 and list(found["drift"]) == ["own", "texts"]


def test_they_go_on_from_a_sharded_checkpoint(strategy, outcome):
    assert_alike(outcome(strategy, "resumed"), outcome(strategy, "target"))
