"""Export to axolotl, which has no sampling probabilities.

It concatenates datasets, each cut to a fraction of its rows, so weights become those fractions.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

from mixmix.errors import InputError, first_line, warn
from mixmix.export.snippets import DECIMALS, Blend, Entry, Quoted, yaml_snippet
from mixmix.files import as_input_error
from mixmix.readers.compression import DAMAGE, open_text
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.finding import format_suffix
from mixmix.readers.json_values import array_values, line_values, starts_array
from mixmix.readers.parquet_files import open_parquet
from mixmix.readers.record_forms import Fields

MAX_PASSES = 100
"""Maximum passes over a dataset. Each is a separate entry that axolotl loads and tokenises."""


class _Dataset(NamedTuple):
    rows: float
    files: dict[str, dict[str, Any]]
    """Settings, such as `type`, that tell axolotl how to read a row, by path."""


def axolotl(blend: Blend) -> str:
    entries, datasets = blend.entries, _datasets(blend)
    # Passes over each dataset, per row of the mixed dataset.
    rates = [entry.share / dataset.rows for entry, dataset in zip(entries, datasets, strict=True)]
    total_rows = blend.budget or min(
        sum(dataset.rows for dataset in datasets),
        *(entry.max_passes / rate for entry, rate in zip(entries, rates, strict=True)),
    )
    listed = [
        {"path": Quoted(path), **reading, "weight": fraction}
        for entry, dataset, rate in zip(entries, datasets, rates, strict=True)
        for path, reading in dataset.files.items()
        for fraction in _fractions(entry, rate * total_rows)
    ]
    settings = {"datasets": listed, "streaming": False}  # a stream ignores the weights
    notes = ["A weight is the fraction of a dataset's rows that is kept. Train for one epoch."]
    if len(listed) > sum(len(dataset.files) for dataset in datasets):
        settings |= {"dataset_exact_deduplication": False, "val_set_size": 0}
        notes.append("Some rows repeat, so a split would leak. Validate on test_datasets.")
    return yaml_snippet(settings, *notes)


def _fractions(entry: Entry, passes: float) -> list[float]:
    """Split `passes` into weights of at most 1, axolotl's limit: 2.5 gives [1, 1, 0.5]."""
    whole, rest = divmod(max(round(passes * 10**DECIMALS), 1), 10**DECIMALS)
    if whole > MAX_PASSES:
        raise InputError(
            f"axolotl would have to list {entry.domain!r} {whole:,} times. Give a smaller "
            "--token-budget, and train for several epochs."
        )
    return [1.0] * whole + ([rest / 10**DECIMALS] if rest else [])


def _datasets(blend: Blend) -> list[_Dataset]:
    """Find each domain's row count and reading settings.

    Local files are preferred to the run's record, since a run may have read only part of them.
    """
    datasets, unread = [], []
    for entry in blend.entries:
        paths = entry.files if entry.files and not entry.path else [entry.place]
        if not blend.is_packed and all(map(_is_readable, paths)):
            counts, readings = zip(*(_read(Path(path)) for path in paths), strict=True)
            datasets.append(_Dataset(sum(counts), dict(zip(paths, readings, strict=True))))
        elif entry.samples:
            unread.append(entry.domain)
            guess = "chat_template" if blend.is_chat else "completion"
            datasets.append(_Dataset(entry.samples, {path: {"type": guess} for path in paths}))
        else:
            raise InputError(
                f"axolotl's weights depend on each dataset's size, and the run does not record "
                f"the size of {entry.domain!r}. Give its JSON or Parquet file with "
                "--path DOMAIN=PATH."
            )
    if unread:
        warn(
            f"No JSON or Parquet file was read for {', '.join(unread)}. The dataset type is a "
            "guess, and the weight is right only if axolotl gets as much data as the run had. "
            "Give each domain's file with --path DOMAIN=PATH."
        )
    return datasets


def _is_readable(path: str) -> bool:
    is_known = format_suffix(Path(path)) in (".json", ".jsonl", ".ndjson", ".parquet")
    return is_known and os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises on long names)


def _read(path: Path) -> tuple[int, dict[str, Any]]:
    """Return a file's row count and reading settings."""
    with as_input_error(path):
        count, first = _parquet(path) if path.suffix.lower() == ".parquet" else _json(path)
    if not count:
        raise InputError(
            f"{path} has no rows. Give the path of the file that axolotl will train on."
        )
    return count, _infer_settings(path, first)


def _parquet(path: Path) -> tuple[int, Any]:
    """Return the row count and the first row of a Parquet file."""
    try:
        file = open_parquet(path)
        first = next((batch.to_pylist()[0] for batch in file.iter_batches(1)), None)
    except ValueError as error:
        raise InputError(f"{path} is cut off or damaged: {first_line(error)}") from error
    return file.metadata.num_rows, first


def _json(path: Path) -> tuple[int, Any]:
    """Return the row count and the first row of a JSON or JSON Lines file."""
    count, first = 0, None
    try:
        with open_text(path) as file:
            values = array_values if starts_array(file.read(2**10)) else line_values
        with open_text(path) as file:
            for line, row in values(file):
                if isinstance(row, BrokenRecordError):
                    raise InputError(f"{path}, line {line}: {row}.")
                count, first = count + 1, first or row
    except DAMAGE as error:
        raise InputError(f"{path} is cut off or damaged: {first_line(error)}") from error
    return count, first


def _infer_settings(path: Path, row: Any) -> dict[str, Any]:
    """Infer axolotl's dataset settings from an example row."""
    fields = Fields()
    form = fields.form_of(row) if isinstance(row, dict) and fields.fit(row) else None
    match form:
        case ("tokens", ("input_ids",), _) if {"attention_mask", "labels"} <= row.keys():
            return {}
        case ("text", (field,), _):
            return {"type": "completion", "field": field}
        case ("chat", ("instruction", "output"), _):
            return {"type": "alpaca"}
        case ("chat", (field,), _) if row[field] and isinstance(row[field], list):
            reading: dict[str, Any] = {"type": "chat_template", "field_messages": field}
            if "from" in row[field][0]:  # ShareGPT
                reading["message_property_mappings"] = {"role": "from", "content": "value"}
            return reading
        case ("chat", (prompt, answer), _) if isinstance(row[prompt], str):
            return {"type": _custom_type(row, prompt, answer)}
    warn(f"It is not clear how axolotl should read {path}. Add its `type` to the exported config.")
    return {}


def _custom_type(row: dict[str, Any], prompt: str, answer: str) -> dict[str, str]:
    """Build axolotl's custom dataset type for rows with these prompt and answer fields."""
    fields = {"field_instruction": prompt, "field_output": answer}
    fields |= {name: Quoted("{instruction}\n") for name in ("format", "no_input_format")}
    inputs = [name for name in ("input", "context") if name in row and name != prompt]
    if inputs:
        fields |= {"field_input": inputs[0], "format": Quoted("{instruction}\n\n{input}\n")}
    return fields
