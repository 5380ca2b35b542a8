"""Run the table of docs/evidence/combinations.md, in which every pair of settings occurs."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

import pytest

HERE = Path(__file__).parent
TOLERANCE = {"float32": 0.001, "bf16": 0.05}
VALUES = {
    "trainer": ["Trainer", "SFT", "DPO"],
    "weights": ["all", "LoRA"],
    "precision": ["float32", "bf16"],
    "processes": ["one", "DDP", "FSDP2", "ZeRO-3"],
    "checkpointing": ["no", "yes", "reentrant"],
    "target": ["no", "yes", "search model"],
    "keep": ["no", "yes"],
}


class Row(NamedTuple):
    trainer: str
    weights: str
    precision: str
    processes: str
    checkpointing: str
    target: str
    keep: str
    also: str
    result: str

    def __str__(self):
        named = [f"{key}:{getattr(self, key)}" for key in ("checkpointing", "target", "keep")]
        return " ".join([*self[:4], *named, self.also]).strip()


PAGE = (HERE.parents[1] / "docs" / "evidence" / "combinations.md").read_text().split("\n## ")[0]
LINES = [line for line in PAGE.splitlines() if line.startswith("|")][2:]
ROWS = [Row(*map(str.strip, line.split("|")[1:-1])) for line in LINES]


def needs_missing_deepspeed(row):
    return row.processes == "ZeRO-3" and not find_spec("deepspeed")


@pytest.fixture(scope="module")
def outcome(request, tmp_path_factory):
    """Run the rows that pytest selected, and return a function that reads their outcomes."""
    folder = tmp_path_factory.mktemp("combinations")
    tests = [item for item in request.session.items if item.module is request.module]
    rows = [test.callspec.params["row"] for test in tests if hasattr(test, "callspec")]
    numbers = [str(ROWS.index(row)) for row in rows if not needs_missing_deepspeed(row)]
    paths = os.pathsep.join([str(HERE.parent), os.getenv("PYTHONPATH", "")])
    on_cpu = {} if os.getenv("MIXMIX_TEST_GPUS") else {"DS_ACCELERATOR": "cpu"}
    variables, count = os.environ | on_cpu | {"PYTHONPATH": paths}, max(os.cpu_count() // 4, 1)
    with (folder / "log").open("w") as log:
        commands = (
            [sys.executable, HERE / "combination_job.py", folder / f"job{n}", *numbers[n::count]]
            for n in range(count)
        )
        for job in [subprocess.Popen(c, env=variables, stdout=log, stderr=log) for c in commands]:
            job.wait()

    def outcome(row, processes):
        files = sorted(folder.glob(f"*/{ROWS.index(row)}/{processes}/[01].json"))
        assert files, f"The job did not finish. See {folder / 'log'}."
        first, *others = (json.loads(file.read_text()) for file in files)
        assert all(other == first for other in others)
        return first

    return outcome


def test_every_pair_of_values_occurs_and_only_a_refused_pair_never_trains():
    def pairs(row):
        return set(combinations(zip(VALUES, row, strict=False), 2))

    wanted = set().union(*map(pairs, product(*VALUES.values())))
    trained = set().union(*(pairs(row) for row in ROWS if row.result == "trains"))
    refused = [pairs(row) - trained for row in ROWS if row.result != "trains"]
    assert trained.union(*refused) == wanted and all(len(own) == 1 for own in refused)


@pytest.mark.parametrize("row", ROWS, ids=str)
def test_a_row_agrees_with_one_process_or_is_refused_by_name(row, outcome):
    if needs_missing_deepspeed(row):
        pytest.skip("DeepSpeed is not installed")
    found = outcome(row, row.processes)
    if row.result != "trains":
        assert row.result.split("`")[1] in found["refusal"] and found["calls"] == 0
        return
    assert "refusal" not in found
    assert found["losses"][-1] < found["losses"][0] and len(found["held out"]) == 2
    assert (row.target == "no" or found["weights"][1] > 0.6) and all(found["drift"])
    for key, expected in outcome(row, "one").items():
        # In bf16, rounding changes which samples are drawn to measure the drift on.
        noise = 0.005 if (key, row.precision) == ("drift", "bf16") else 1e-5
        assert found[key] == pytest.approx(expected, rel=TOLERANCE[row.precision], abs=noise), key
