"""Write api.md from the docstrings and settings.md from the configs, in docs/reference."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mixmix
from mixmix import hf
from mixmix.config.describe import as_yaml, list_settings
from mixmix.data.corpus import prepare
from mixmix.runs.export import export
from mixmix.tracks.config import TRACKS, load_config

DOCS = Path(__file__).parents[1] / "docs" / "reference"
NOTICE = "<!-- Written by scripts/reference.py. Edit the docstrings, and run `make docs`. -->"
SECTIONS = {
    "Solving": "solve solve_paper solve_target Scores Mixture",
    "Mixing laws": "MixingLaw",
    "Lightning": "MixMaxDataModule MixMaxModule MixMaxCallback StageCallback GroupMean WorstGroup",
    "Plain PyTorch": "MixMaxSampler MixMaxController",
    "Language models": "CausalLM ProxyTrainer Ensemble GroupDRO DoReMi",
    "Tables": "MixMaxClassifier MixMaxRegressor WorstGroupScorer",
    "Errors": "InputError MixmixWarning",
}
ELSEWHERE = {"mixmix.data.corpus.prepare": prepare, "mixmix.runs.export.export": export}
HOOKS = re.compile(r"_|on_(?!stage_end)|configure_|.*_(step|dataloader|request)$|forward$")
"""What Lightning and scikit-learn call, and document."""


def api_page() -> str:
    lines = [NOTICE, "# API reference", "Everything is imported from `mixmix`, unless it says."]
    sections = {
        title: {name: getattr(mixmix, name) for name in names.split()}
        for title, names in SECTIONS.items()
    }
    trainers = ("MixMaxTrainerMixin", "MixMaxTrainer", "MixMaxSFTTrainer")
    sections["Transformers and TRL"] = {f"mixmix.hf.{n}": getattr(hf, n) for n in trainers}
    for title, entries in (sections | {"Corpora and export": ELSEWHERE}).items():
        lines.append(f"## {title}")
        for name, entry in entries.items():
            lines += [
                f"### {name}",
                f"    {name}{_signature(entry)}",
                *_blocks(entry.__doc__ or ""),
            ]
            if members := list(_members(entry)):
                lines.append("\n".join(["| member | |", "|---|---|", *members]))
    return "\n\n".join(lines) + "\n"


def settings_page() -> str:
    lines = [
        NOTICE,
        "# Settings",
        "Set any of these in a config, or on the command line as `--KEY VALUE`. The values are "
        "those of each track's shipped config. `mixmix train --config FILE --help` lists them for "
        "a config of your own.",
    ]
    for track in TRACKS:
        config = load_config(f"{track}.yaml")
        rows = [
            f"| `{key}` | {'' if value in (None, [], {}) else f'`{as_yaml(value)}`'} | {meaning} |"
            for key, value, meaning in list_settings(type(config), config.model_dump(mode="json"))
        ]
        lines += [
            f"## {track}.yaml",
            "\n".join(["| key | value | meaning |", "|---|---|---|", *rows]),
        ]
    return "\n\n".join(lines) + "\n"


def _signature(entry: Any) -> str:
    try:
        signature = inspect.signature(entry)
    except ValueError:  # an exception
        return ""
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    shown = [p for p in parameters if p.name != "self"]
    return str(signature.replace(parameters=shown, return_annotation=signature.empty))


def _blocks(docstring: str) -> Iterator[str]:
    """A docstring's paragraphs as Markdown: lists of arguments become tables."""
    for block in inspect.cleandoc(docstring).split("\n\n"):
        heading, _, body = block.partition("\n")
        if heading in ("Args:", "Attributes:"):
            items = re.findall(r"^    (\S[^:]*): (.*(?:\n {8}.*)*)", body, re.MULTILINE)
            rows = [f"| `{name}` | {_cell(text)} |" for name, text in items]
            title = "argument" if heading == "Args:" else "attribute"
            yield "\n".join([f"| {title} | |", "|---|---|", *rows])
        else:
            yield f"```pycon\n{block}\n```" if block.startswith(">>>") else block


def _members(entry: Any) -> Iterator[str]:
    """A class's documented methods and properties, less those of another public class."""
    public = [getattr(mixmix, name) for name in mixmix.__all__] + [hf.MixMaxTrainerMixin]
    others = [kind for kind in getattr(entry, "__mro__", ())[1:] if kind in public]
    seen = set()
    for base in getattr(entry, "__mro__", ()):
        if not base.__module__.startswith("mixmix") or any(issubclass(o, base) for o in others):
            continue
        for name, member in vars(base).items():
            is_code = isinstance(member, property | classmethod) or inspect.isfunction(member)
            if is_code and member.__doc__ and not HOOKS.match(name) and name not in seen:
                seen.add(name)
                call = "" if isinstance(member, property) else _signature(getattr(entry, name))
                yield f"| `{name}{call}` | {_cell(member.__doc__.replace('Args:', ''))} |"


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


PAGES = {"api.md": api_page, "settings.md": settings_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (DOCS / file).write_text(page(), encoding="utf-8")
