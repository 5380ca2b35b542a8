"""Benchmark `make install` in a new environment. This needs access to a package index."""

from __future__ import annotations

import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.commands import RELEASE, checkout
from benchmarks.measure import Row, median_seconds


def rows(data: Path | None) -> Iterator[Row]:
    with TemporaryDirectory() as scratch:
        installs = []
        for commit in (RELEASE, "HEAD"):
            checkout(commit, Path(scratch) / commit)
            make = ["make", "--directory", str(Path(scratch) / commit), "install"]
            installs.append(partial(subprocess.run, make, capture_output=True, check=True))
        before, now = median_seconds(*installs, repeats=1)
    yield Row(
        "`make install`",
        f"release 0.1: {before:.0f} s",
        f"{now:.0f} s",
        f"{now / before:.2f} of the time",
    )
