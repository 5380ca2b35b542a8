"""A tabular run: read the table, then compare the methods on it."""

from __future__ import annotations

from pathlib import Path

from mixmix.errors import warn
from mixmix.files import write_text
from mixmix.reading.tables.files import open_tables
from mixmix.runs.folder import RunFolder
from mixmix.runs.log import RunLog
from mixmix.runs.results import Result
from mixmix.tracks.tabular import example
from mixmix.tracks.tabular.config import TableData, TabularConfig


def run(config: TabularConfig, folder: RunFolder, log: RunLog) -> Result:
    data = config.data
    if not (data.path or data.target or data.group) and data.source == "table":
        data = _write_example(data, folder.path / "example.csv")
    tables = open_tables(data)
    # Each of these takes time to load, which a table that is refused should not wait for.
    from mixmix.tabular.dataset import load

    dataset = load(data, tables)
    del tables  # their text takes more room than the values
    from mixmix.tracks.tabular.comparing import compare

    return compare(dataset, data, config, folder, log)


def _write_example(data: TableData, path: Path) -> TableData:
    write_text(path, example.example_table().to_csv(index=False))
    warn(f"No data.path was given, so this run uses a made-up table, {path.name} in its folder.")
    settings = {"path": [path], "target": example.TARGET, "group": [example.GROUP]}
    return data.model_copy(update=settings)
