import os
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from cluster.slurm import running

os.environ["GLOO_SOCKET_IFNAME"] = "lo"


@pytest.fixture(scope="session")
def slurm():
    with TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # munged refuses a socket that others cannot reach
        with running(Path(folder)) as cluster:
            yield cluster
