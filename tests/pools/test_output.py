"""Test what the three commands share: fields, the output folder, workers and resuming."""

import datetime
import json
import os
import shlex
import signal
import subprocess
import sys
import time

import datasets
import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from made_up_pools import records, rows_in, run, write, write_pool
from mixmix.pools.output import Shards
from mixmix.pools.pool import Pool

COMMANDS = {
    "select": "select {} --target target.jsonl --examples 80",
    "cluster": "cluster {} --clusters 4",
    "build": "build '{{law: 1, code: 2}}' --data.path {} --tokens 40k",
}
each_command = pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
CLUSTER = "cluster pool --clusters 2 --workers 1"


@pytest.mark.parametrize("format", ["parquet", "jsonl"])
def test_records_keep_their_fields_whatever_the_other_files_hold(format, home, large):
    extras = [
        {"n": 1, "odd": "a", "meta": {"x": 1}, "tags": [], "empty": {}},
        {"n": 2.5, "odd": [1], "meta": {"x": 2}, "tags": ["b"], "tools": [{"a": 1}, {"b": 2}]},
    ]
    written = [row | extra for row, extra in zip(records("law", 2), extras, strict=True)]
    for number, row in enumerate(written):
        write(home / "odd" / f"{number}.jsonl", [row])
    written.append({"text": "code1 code2", "when": datetime.datetime(2020, 1, 2, 3)})
    pq.write_table(pa.Table.from_pylist(written[2:]), home / "odd" / "2.parquet")
    assert run(f"cluster odd --clusters 1 --out out --workers 1 --format {format}") == 0
    loaded = datasets.load_dataset("out", split="train").remove_columns("cluster")
    assert [{k: v for k, v in row.items() if v is not None} for row in loaded] == written


def test_a_text_file_is_a_record(home):
    (home / "notes").mkdir()
    (home / "notes" / "a.txt").write_text(" one\n<|endoftext|>\ntwo\n")
    assert run("cluster notes --clusters 1 --out out") == 0
    assert [row["text"] for row in rows_in("out")] == [" one", "two\n"]


@each_command
def test_a_url_gives_the_records_of_a_local_folder(command, home, large):
    system, url = fsspec.filesystem("memory"), f"memory://{home.name}"
    system.put("pool", f"{url}/pool", recursive=True)
    assert run(f"{command.format('pool')} --out out --workers 1") == 0
    assert run(f"{command.format(f'{url}/pool')} --out {url}/out --workers 1") == 0
    system.get(f"{url}/out", "fetched", recursive=True)
    assert rows_in("fetched") == rows_in("out")
    assert {path.name for path in (home / "fetched").iterdir()} == {
        ".mixmix.json",
        "README.md",
        "data",
    }


@each_command
def test_an_interrupted_command_shows_no_data_and_then_goes_on(command, home, large, monkeypatch):
    line = f"{command.format('pool')} --workers 1 --out"
    assert run(f"{line} whole") == 0
    write_shard, read, reads = Shards.write, Pool.batches, []

    def interrupted(self, number, groups):
        write_shard(self, number, groups)
        if number == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Shards, "write", interrupted)
        assert run(f"{line} out") == 130
    assert all(path.name.startswith(".") for path in (home / "out").iterdir())
    monkeypatch.setattr(Pool, "batches", lambda *given: reads.append(given) or read(*given))
    assert run(f"{line} out") == 0 and rows_in("out") == rows_in("whole")
    assert len(reads) == {"select": 1, "cluster": 3, "build": 0}[command.split()[0]]


def test_a_broken_record_is_named_and_the_mended_file_is_read_again(home, large, capsys):
    file = home / "pool" / "news.jsonl"
    content = file.read_text()
    file.write_text(f"{content}{{broken\n")
    assert run(f"{CLUSTER} --out out") == 2
    said = capsys.readouterr().err
    assert said.startswith(f"mixmix: error: {file}, line 301: not JSON") and said.count("\n") == 1
    assert run(f"{CLUSTER} --out skipped --data.skip_broken true") == 0
    assert "Skipped 1 broken" in capsys.readouterr().err
    file.write_text(content + '{"text": "mended"}')
    assert run(f"{CLUSTER} --out out") == 0 and len(rows_in("out")) == 1201


def test_only_our_own_dataset_is_replaced(home, large, capsys):
    theirs = write(home / "theirs" / "data" / "a.jsonl", [{}])
    for out in ("theirs", "target.jsonl"):
        assert run(f"{CLUSTER} --out {out}") == 2 and "is not empty" in capsys.readouterr().err
    assert run(f"{CLUSTER} --out memory://a*") == 2 and "is a pattern" in capsys.readouterr().err
    assert run(f"{CLUSTER} --out out") == 0
    notes = write(home / "out" / "notes.jsonl", [{"text": "mine"}])
    assert run("cluster out --clusters 2 --out out") == 2 and "is input" in capsys.readouterr().err
    assert run("cluster pool/law.jsonl --clusters 2 --out out") == 0
    assert len(rows_in("out")) == 300 and notes.exists() and theirs.exists()
    (home / "out" / ".mixmix.json").write_text(json.dumps({"format_version": 2}))
    assert run(f"{CLUSTER} --out out") == 2 and "Upgrade mixmix" in capsys.readouterr().err


@pytest.mark.slow
@each_command
def test_the_records_do_not_depend_on_the_workers(command, home, large):
    for workers in (1, 3):
        assert run(f"{command.format('pool')} --out {workers} --workers {workers}") == 0
    assert rows_in("1") == rows_in("3")


@pytest.mark.slow
def test_a_killed_command_goes_on(home):
    write_pool(home, count=10_000)
    line = f"{COMMANDS['build'].format('pool')} --workers 1 --out"
    words = [sys.executable, "-m", "mixmix", *shlex.split(line), "out"]
    with subprocess.Popen(words, start_new_session=True) as process:
        while not any(home.glob("out/.mixmix-work/*/draws")) and process.poll() is None:
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGKILL)
    assert not (home / "out" / "data").exists()
    assert run(f"{line} out") == run(f"{line} whole") == 0 and rows_in("out") == rows_in("whole")
