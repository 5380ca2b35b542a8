"""A local two-node SLURM cluster that keeps all of its files in one folder."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
PROGRAMS = ("munged", "mungekey", "slurmctld", "slurmd", "sbatch")
NODES = ("first", "second")
SETTINGS = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={port}
SlurmUser={user}
SlurmdUser={user}
# Listen only on the host name's address. A requeued job waits for its credential to expire.
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=20
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
MailProg=/bin/true
# Needs neither cgroups nor the processors that the nodes claim.
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
KillWait=60
{nodes}
PartitionName=usual Nodes=ALL Default=YES PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
"""


class Slurm:
    def __init__(self, folder):
        self.variables = {k: v for k, v in os.environ.items() if not k.startswith("SLURM_")}
        self.variables |= {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf")}
        self.variables["MASTER_ADDR"] = "127.0.0.1"  # the node names do not resolve

    def run(self, *words, check=True):
        """Run a command in the test's working directory and cache, and return its stdout."""
        variables = self.variables | {"MIXMIX_CACHE": os.environ.get("MIXMIX_CACHE", "")}
        done = subprocess.run(
            list(map(str, words)),
            env=variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout.strip()

    def submit(self, *words):
        return self.run("sbatch", "--parsable", *words)

    def state(self, job):
        return self.run("squeue", "--noheader", "--states=all", "--jobs", job, "--format=%T")


def wait_until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"It did not happen within {seconds} seconds."
        time.sleep(0.2)


@contextmanager
def running(folder):
    missing = [name for name in PROGRAMS if not shutil.which(name, path=PATH)]
    assert not missing, f"Install SLURM and MUNGE, as CONTRIBUTING.md says. Not found: {missing}"
    host = socket.gethostname().partition(".")[0]
    assert socket.gethostbyname(host) == "127.0.0.1", f"{host} must resolve to 127.0.0.1."
    _configure(folder, host)
    slurm = Slurm(folder)
    slurm.run("mungekey", "--create", "--keyfile", folder / "munge.key")
    munge = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    with ExitStack() as stack:

        def start(*words):
            log = stack.enter_context((folder / "daemons.log").open("a"))
            daemon = subprocess.Popen(words, env=slurm.variables, stdout=log, stderr=log)
            stack.enter_context(daemon)
            stack.callback(daemon.terminate)

        start("munged", "--foreground", f"--socket={folder}/munge.socket", *munge)
        wait_until((folder / "munge.socket").exists, 30)
        start("slurmctld", "-D")
        for node in NODES:
            (folder / node).mkdir()
            start("slurmd", "-D", "-N", node)
        wait_until(lambda: slurm.run("sinfo", "-ht", "idle", "-o%D", check=False) == "2", 60)
        try:
            yield slurm
        finally:  # a job's processes would outlive the daemons
            slurm.run("scancel", "--user", getpass.getuser())
            wait_until(lambda: not slurm.run("squeue", "--noheader"), 120)


def _configure(folder, host):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        port, *ports = (server.getsockname()[1] for server in servers)
    nodes = "\n".join(
        f"NodeName={name} NodeHostname={host} NodeAddr=127.0.0.1 Port={own} CPUs=2 RealMemory=4096"
        for name, own in zip(NODES, ports, strict=True)
    )
    text = SETTINGS.format(host=host, port=port, user=getpass.getuser(), folder=folder, nodes=nodes)
    (folder / "slurm.conf").write_text(text)
