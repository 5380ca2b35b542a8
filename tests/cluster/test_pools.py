"""The pool commands on two Ray nodes and under SLURM, against an S3 server, losing a worker."""

import os
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import fsspec
import psutil
import pytest

from cluster.slurm import wait_until
from made_up_pools import records, rows_in, run, write

COMMANDS = {
    "select": "select {0}/pool --target {0}/target.jsonl --examples 80",
    "cluster": "cluster {0}/pool --clusters 2",
    "build": "build '{{law: 1, code: 2}}' --data.path {0}/pool --tokens 20k",
}
A_TASK_FOR_EACH_FILE = """
import sys, mixmix.cli, mixmix.pools.pool
mixmix.pools.pool.PART_BYTES = 1
sys.exit(mixmix.cli.main())
"""


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    """Serve a bucket that holds a pool. Yield a local copy, and the variables that clients need."""
    assert shutil.which("rclone"), "Install rclone 1.65 or later, as CONTRIBUTING.md says."
    local, served = tmp_path_factory.mktemp("local"), tmp_path_factory.mktemp("served")
    for kind in ("law", "code"):
        write(local / "pool" / f"{kind}.jsonl", records(kind, 1000))
    write(local / "target.jsonl", records("law", 50, seed=1))
    shutil.copytree(local, served / "bucket")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    variables = {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*address),
        "AWS_ACCESS_KEY_ID": "key",
        "AWS_SECRET_ACCESS_KEY": "secret",
        "AWS_EC2_METADATA_DISABLED": "true",
    }

    def is_up():
        with socket.socket() as client:
            return client.connect_ex(address) == 0

    words = ["serve", "s3", served, "--addr={}:{}".format(*address), "--auth-key=key,secret"]
    with (
        subprocess.Popen(["rclone", "-q", *words]) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name, value in variables.items():
            patch.setenv(name, value)
        try:
            wait_until(is_up, 30)
            yield local, variables
        finally:
            server.terminate()


@contextmanager
def on_ray(request):
    """Start two nodes. Yield the command's variables, and a function that kills a busy worker."""
    home = request.getfixturevalue("tmp_path")
    # Even with its statistics off, Ray reports that they are off, and asks the clouds' metadata
    # servers where it is. An address that is no URL stops the first, and this file the second.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    for name, value in {
        "HOME": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "none",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # which keeps it on loopback
    }.items():
        request.getfixturevalue("monkeypatch").setenv(name, value)
    from ray.cluster_utils import Cluster

    def kill():
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                if "RankWorker.run_for_rank" in " ".join(process.cmdline()):
                    for one in (process, *process.children()):
                        one.kill()
                    return True
        return False

    cluster = Cluster()
    try:
        for _ in range(2):
            cluster.add_node(num_cpus=1, include_dashboard=False, node_ip_address="127.0.0.1")
        yield os.environ | {"RAY_ADDRESS": cluster.address}, kill
    finally:
        cluster.shutdown()


@contextmanager
def on_slurm(request):
    slurm = request.getfixturevalue("slurm")

    def kill():
        running = slurm.run("squeue", "--noheader", "--states=running", "--format=%i").split()
        if running:
            slurm.run("scancel", "--signal=KILL", running[0])
        return bool(running)

    yield slurm.variables, kill


@pytest.mark.parametrize("executor", [on_ray, on_slurm], ids=["ray", "slurm"])
def test_a_cluster_that_loses_workers_gives_the_records_of_a_local_run(
    executor, s3, request, tmp_path, monkeypatch
):
    (local, access), name = s3, request.node.callspec.id
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mixmix.pools.pool.PART_BYTES", 1)
    with executor(request) as (variables, kill):

        def start(line):
            words = [sys.executable, "-c", A_TASK_FOR_EACH_FILE, *shlex.split(line)]
            words += ["--executor", name]
            return subprocess.Popen(
                words, env=variables | access, stderr=subprocess.PIPE, text=True
            )

        for command, line in COMMANDS.items():
            out = f"s3://bucket/{name} {command}"
            with start(f"{line.format('s3://bucket')} --out '{out}'") as process:
                wait_until(lambda: process.poll() is not None or kill())
                assert process.poll() is None, process.stderr.read()
                said = process.communicate(timeout=600)[1]
            assert process.returncode == 0, said
            fsspec.filesystem("s3", skip_instance_cache=True).get(out, command, recursive=True)
            assert run(f"{line.format(local)} --out local-{command} --workers 1") == 0
            assert rows_in(command) == rows_in(f"local-{command}")

        (tmp_path / "broken.jsonl").write_text('{"text": "a"}\n{')
        with start("cluster broken.jsonl --clusters 1 --out broken") as process:
            assert "broken.jsonl, line 2: not JSON" in process.communicate(timeout=600)[1]
        assert process.returncode == 2


def test_a_corpus_is_read_from_s3(s3, capsys):
    assert run("inspect s3://bucket/pool") == 0
    assert "s3://bucket/pool/law.jsonl" in capsys.readouterr().out
