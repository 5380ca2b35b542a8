"""Apply a tabular run's saved model to a new file, for `mixmix predict`."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from mixmix.errors import InputError, suggest
from mixmix.experiments.tables.saved_model import DESCRIPTION, SavedModel
from mixmix.files import atomic, spreadsheet_safe
from mixmix.readers.tables import acs
from mixmix.readers.tables.expected import Expected
from mixmix.readers.tables.kinds import read_as
from mixmix.readers.tables.options import TableData
from mixmix.readers.tables.table import Table
from mixmix.runs.folder import RunFolder
from mixmix.tabular.features import Feature


def predict(run: Path, file: Path, out: Path, options: Mapping[str, Any] | None = None) -> None:
    """Write a CSV with the identifiers, prediction and class probabilities of each row of `file`.

    `options` override the reading settings saved from the training file, such as `decimal`.
    """
    if out.exists() and file.exists() and out.samefile(file):
        raise InputError(f"--out would overwrite {file}. Give --out another path.")
    if out.is_dir():
        raise InputError(f"--out {out} is a folder. Give the path of a file.")
    folder, model = _load(run)
    table = _open(file, model, options or {})
    X = pd.DataFrame({feature.name: _read(table, feature) for feature in model.features})
    outputs = model.predict(folder, X)

    columns = [
        (name, table.text(found, missing=()).fillna("").map(_escape_cell))
        for name in model.identifiers
        if (found := table.match(name))
    ]
    if model.classes is None:
        columns.append(("prediction", outputs))
    else:
        labels = np.array([_escape_cell(label) for label in model.classes])
        columns.append(("prediction", labels[outputs.argmax(axis=1)]))
        columns += zip((f"probability_{label}" for label in model.classes), outputs.T, strict=True)
    with atomic(out) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(_escape_cell(name) for name, _ in columns)
        writer.writerows(zip(*(values for _, values in columns), strict=True))


def _load(run: Path) -> tuple[Path, SavedModel]:
    """Return the model folder and the saved description of the run's lead method."""
    result = RunFolder(run).result()
    if result.track != "tabular":
        raise InputError(f"{run} is a {result.track} run, but predict needs a tabular run.")
    if result.lead == "oracle":
        raise InputError(
            f"{run} ran only the method `oracle`, which saves no model. Run it again with the "
            "method mixmax."
        )
    folder = RunFolder(run).model(result.lead)
    model = SavedModel.load(folder / DESCRIPTION)
    if model.missing is None:  # release 0.1 stored it only in the run's result
        model.missing = result.provenance.get("model", {}).get("missing")
    return folder, model


def _open(file: Path, model: SavedModel, options: Mapping[str, Any]) -> Table:
    """Open `file` with the training file's settings, and its column names if it has no header."""
    try:
        data = TableData.model_validate({**model.data.model_dump(), **options})
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"data.{problem['loc'][0]}: {problem['msg']}.") from error
    categories = (category for feature in model.features for category in feature.categories)
    names = [feature.name for feature in model.features]
    table = Table(file, data, Expected(names, categories, model.units or {}))
    if model.data.source == "acs_income":
        acs.use_2018_columns(table)
    if table.has_header:
        return table
    without_target = [column for column in model.columns if column != model.target]
    for names in model.columns, without_target:
        if len(names) == len(table.columns):
            table.cells.columns = pd.Index(names)
            return table
    raise InputError(
        f"{file} has no header and {len(table.columns)} columns. Add a header, or give the "
        f"training file's {len(model.columns)} columns in order, with or without the target."
    )


def _read(table: Table, feature: Feature) -> pd.Series:
    """Parse a feature's column the same way as in training."""
    column = table.match(feature.name)
    if column is None:
        hint = suggest(feature.name, table.columns)
        raise InputError(f"{table.path} has no column {feature.name!r}. {hint}")
    return read_as(feature.kind, table.column(column), feature.notation).values


def _escape_cell(text: str) -> str:
    """Escape text that a spreadsheet would run as a formula, but keep numbers such as -1 as is."""
    return text if re.fullmatch(r"[-+]?\d+(\.\d+)?", text) else spreadsheet_safe(text)
