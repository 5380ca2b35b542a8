"""A folder of lm-evaluation-harness results as a table, with a row for each model."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from mixmix.errors import InputError
from mixmix.files import read_text
from mixmix.logs.parsing.limits import MAX_JSON_BYTES, MAX_RESULT_FILES
from mixmix.runs.fit_file import Account


def read_results(folder: Path, account: Account) -> tuple[pd.DataFrame, dict[str, bool]]:
    """The table, and for each metric of which the files say it, whether higher is better.

    Of several files for one model, the later add to the earlier and replace what they repeat.
    """
    rows: dict[tuple[str, str], dict[str, Any]] = {}
    higher_is_better: dict[str, bool] = {}
    for path in _json_files(folder):
        content = _load(path)
        if not (results := _mapping(content, "results")):
            continue
        row = _identity(path.relative_to(folder), content)
        row = rows.setdefault((row["run"], row["model"]), row)
        parts = _parts_of_groups(content)
        for task in results:
            for key, value in _scores(results, task).items():
                name = f"{task}/{key.removesuffix(',none')}"
                if task in parts:
                    account.leave_out("counted in its group's score", name)
                    continue
                row[name] = float(value)
                said = _mapping(_mapping(content, "higher_is_better"), task).get(key.split(",")[0])
                if isinstance(said, bool):
                    higher_is_better[name] = said
    if not rows:
        raise InputError(
            f"{folder} is a folder with no results of lm-evaluation-harness. Name a table's file."
        )
    return pd.DataFrame(rows.values()).dropna(axis=1, how="all"), higher_is_better


def _json_files(folder: Path) -> list[Path]:
    """In order of their names, which end with the date."""
    paths = []
    for path in folder.rglob("*.json"):
        if not path.name.startswith((".", "samples_")):
            paths.append(path)
        if len(paths) > MAX_RESULT_FILES:
            raise InputError(f"{folder} has more than the limit of {MAX_RESULT_FILES:,} files.")
    return sorted(paths)


def _load(path: Path) -> Any:
    if path.stat().st_size > MAX_JSON_BYTES and not path.name.startswith("results"):
        return None  # such as a tokenizer beside a checkpoint
    try:
        return json.loads(read_text(path, MAX_JSON_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}). Evaluate again, or remove it.") from error


def _identity(place: Path, content: dict[str, Any]) -> dict[str, Any]:
    """`model` has all that may hold the run's name, its size or its step."""
    config = _mapping(content, "config")
    stem = re.sub(r"^results?_?|_?\d{4}-\d\d-\d\dT.*", "", place.stem)
    revision = re.search(r"revision\W+([\w.-]+)", str(config.get("model_args")))
    pretrained = re.search(r"pretrained\W+?([\w./-]+)", str(config.get("model_args")))
    model = content.get("model_name") or (pretrained and pretrained[1])
    words = [*place.parent.parts, stem if place.parent == Path() or re.search(r"\d", stem) else ""]
    words += [str(model or ""), revision[1] if revision else ""]
    size = config.get("model_num_parameters")
    return {
        "run": str(words[0] or model),
        "model": " ".join(str(word) for word in words if word),
        "model_num_parameters": float(size) if isinstance(size, int) and size > 0 else None,
    }


def _scores(results: dict[str, Any], task: str) -> dict[str, float]:
    found = _mapping(results, task).items()
    return {
        k: v for k, v in found if isinstance(v, int | float) and k not in ("samples", "sample_len")
    }


def _parts_of_groups(content: dict[str, Any]) -> set[str]:
    """Otherwise MMLU's 57 subjects would outweigh every other task."""
    groups = _mapping(content, "group_subtasks").items()
    scored = [parts for group, parts in groups if _scores(content["results"], group)]
    return {str(part) for parts in scored if isinstance(parts, list) for part in parts}


def _mapping(content: Any, key: str) -> dict[str, Any]:
    value = content.get(key) if isinstance(content, dict) else None
    return value if isinstance(value, dict) else {}
