"""Read a folder of lm-evaluation-harness results as a table with one row per model."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from mixmix.errors import InputError
from mixmix.files import read_text
from mixmix.logs.log_options import Layout
from mixmix.logs.parsing.limits import MAX_JSON_BYTES, MAX_RESULT_FILES
from mixmix.runs.fit_file import Account

Setups = dict[str, dict[tuple[Path, str], str]]
"""How each score was measured, such as "5-shot", by metric and then by (folder, model)."""


def read_results(
    folder: Path, layout: Layout, account: Account, setups: Setups
) -> tuple[pd.DataFrame, dict[str, bool]]:
    """Return the folder's results as a table, and the `higher_is_better` flags stated in them.

    If a model has several files, they are merged, and later scores replace earlier ones. Adds to
    `setups`, which all folders of a fit share, and refuses a metric that was measured in two ways.
    """
    rows: dict[tuple[str, str], dict[str, Any]] = {}
    higher_is_better: dict[str, bool] = {}
    for path in _json_files(folder):
        content = _load(path)
        if not (results := _mapping(content, "results")):
            continue
        row = _identity(path.relative_to(folder), content)
        row = rows.setdefault((row["run"], row["model"]), row)
        parts = _grouped_subtasks(content)
        for task in results:
            directions = _mapping(_mapping(content, "higher_is_better"), task)
            for key, value in _scores(results, task).items():
                name = f"{task}/{key.removesuffix(',none')}"
                if task in parts:
                    account.leave_out("counted in its group's score", name)
                    continue
                setup = _setup(content, task)
                if not layout.ignores(name):
                    if layout.ignores(f"{name} ({setup})"):
                        name += f" ({setup})"
                    else:
                        setups.setdefault(name, {})[folder, row["model"]] = setup
                row[name] = float(value)
                if isinstance(stated := directions.get(key.split(",")[0]), bool):
                    higher_is_better[name] = stated
    if not rows:
        raise InputError(
            f"{folder} is a folder with no results of lm-evaluation-harness. Give a folder of such "
            "results, or the path of a table."
        )
    for name, by_model in setups.items():
        if len(found := sorted(set(by_model.values()))) > 1:
            raise InputError(
                f"{folder}: some runs have {name!r} as ({found[0]}) and others as ({found[1]}), "
                f"which cannot be compared. Leave one kind out, as with --ignore '*({found[1]})'."
            )
    return pd.DataFrame(rows.values()).dropna(axis=1, how="all"), higher_is_better


def _setup(content: dict[str, Any], task: str) -> str:
    """Describe the settings that move a task's scores, as in `5-shot limit=100`."""
    groups = _mapping(content, "group_subtasks")
    for _ in groups:  # groups nest, and only their subtasks state shots
        if isinstance(parts := groups.get(task), list) and parts:
            task = str(parts[0])
    shots, version = (_mapping(content, key).get(task) for key in ("n-shot", "versions"))
    limit = _mapping(content, "config").get("limit")
    words = [
        "unstated shots" if shots is None else f"{shots}-shot",
        limit and f"limit={limit}",
        content.get("chat_template") and "chat",
        version and f"v{version}",
    ]
    return " ".join(filter(None, words))


def _json_files(folder: Path) -> list[Path]:
    """List the folder's JSON files except per-sample logs, sorted by path and thus by date."""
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


def _identity(relative_path: Path, content: dict[str, Any]) -> dict[str, Any]:
    """Return the `run`, `model` and parameter-count columns for one results file.

    `model` joins all the text that may hold the run's name, size or step, for parsing later.
    """
    config = _mapping(content, "config")
    stem = re.sub(r"^results?_?|_?\d{4}-\d\d-\d\dT.*", "", relative_path.stem)
    revision = re.search(r"revision\W+([\w.-]+)", str(config.get("model_args")))
    pretrained = re.search(r"pretrained\W+?([\w./-]+)", str(config.get("model_args")))
    model = content.get("model_name") or (pretrained and pretrained[1])
    words = [
        *relative_path.parent.parts,
        stem if relative_path.parent == Path() or re.search(r"\d", stem) else "",
    ]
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


def _grouped_subtasks(content: dict[str, Any]) -> set[str]:
    """Return the subtasks of groups that have an aggregate score, so they can be left out.

    Otherwise MMLU's 57 subjects would outweigh every other task.
    """
    groups = _mapping(content, "group_subtasks").items()
    scored = [parts for group, parts in groups if _scores(content["results"], group)]
    return {str(part) for parts in scored if isinstance(parts, list) for part in parts}


def _mapping(content: Any, key: str) -> dict[str, Any]:
    """Return `content[key]` if it is a dict, and an empty dict otherwise."""
    value = content.get(key) if isinstance(content, dict) else None
    return value if isinstance(value, dict) else {}
