"""`mixmix predict`: a run's model on a new file."""

from __future__ import annotations

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd

from mixmix.errors import InputError
from mixmix.files import atomic, spreadsheet_safe
from mixmix.reading.tables import acs
from mixmix.reading.tables.table import Table
from mixmix.runs.folder import RunFolder
from mixmix.tracks.tabular.saved import DESCRIPTION, SavedModel

_READERS = {"number": Table.numbers, "date": Table.dates, "category": Table.categories}


def predict(run: Path, file: Path, out: Path) -> None:
    """Write a row for each row of `file`: its identifiers, its prediction and its probabilities."""
    if out.exists() and file.exists() and out.samefile(file):
        raise InputError(f"--out would overwrite {file}. Name another file.")
    if out.is_dir():
        raise InputError(f"--out {out} is a folder. Name a file.")
    folder = _model_folder(run)
    model = SavedModel.load(folder / DESCRIPTION)
    table = _open(file, model)
    X = pd.DataFrame({f.name: _READERS[f.kind](table, table.find(f.name)) for f in model.features})
    outputs = model.predict(folder, X)

    columns = [
        (name, table.text(found, missing=()).fillna("").map(_cell))
        for name in model.identifiers
        if (found := table.match(name))
    ]
    if model.classes is None:
        columns.append(("prediction", outputs))
    else:
        labels = np.array([_cell(label) for label in model.classes])
        columns.append(("prediction", labels[outputs.argmax(axis=1)]))
        columns += zip((f"probability_{label}" for label in model.classes), outputs.T, strict=True)
    with atomic(out) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(_cell(name) for name, _ in columns)
        writer.writerows(zip(*(values for _, values in columns), strict=True))


def _model_folder(run: Path) -> Path:
    result = RunFolder(run).result()
    if result.track != "tabular":
        raise InputError(f"{run} is a {result.track} run. predict needs a tabular one.")
    if result.lead == "oracle":
        raise InputError(f"{run} has only the oracle, which saves no model. Train with mixmax.")
    return RunFolder(run).model(result.lead)


def _open(file: Path, model: SavedModel) -> Table:
    table = Table(file, model.data)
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


def _cell(text: str) -> str:
    """A label such as -1 is harmless, and must still equal the one in the user's file."""
    return text if re.fullmatch(r"[-+]?\d+(\.\d+)?", text) else spreadsheet_safe(text)
