"""Write api.md from the docstrings and settings.md from the configs, in docs/reference."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mixmix
from mixmix import hf
from mixmix.config.describe import as_yaml, list_settings
from mixmix.corpus import prepare
from mixmix.experiments.run_config import TRACKS, load_config
from mixmix.export import export

DOCS = Path(__file__).parents[1] / "docs" / "reference"
NOTICE = "<!-- Written by scripts/reference.py. Edit the docstrings, and run `make docs`. -->"
IMPORTS = (
    "Import from `mixmix`, unless a name says otherwise. N counts rows, K groups, B a batch's "
    "examples and T tokens."
)
SECTIONS = {
    "Solving": "solve solve_paper solve_target Scores Mixture Schedule",
    "Mixing laws": "MixingLaw",
    "Pools": "select",
    "Lightning": "MixMaxDataModule MixMaxModule MixMaxCallback StageCallback GroupMean WorstGroup",
    "Plain PyTorch": "MixMaxSampler MixMaxController",
    "Language models": "CausalLM ProxyTrainer Ensemble GroupDRO DoReMi",
    "Any trained network": "MixMaxHead",
    "Tables": "MixMaxClassifier MixMaxRegressor WorstGroupScorer",
    "Errors": "InputError MixmixWarning",
}
ELSEWHERE = {"mixmix.corpus.prepare": prepare, "mixmix.export.export": export}
HOOKS = re.compile(r"_|on_(?!stage_end)|configure_|.*_(step|dataloader|request)$|forward$")
"""Members to omit: private ones, and hooks that Lightning and scikit-learn document."""


def api_page() -> str:
    lines = [NOTICE, "# API reference", IMPORTS]
    sections = {
        title: {name: getattr(mixmix, name) for name in names.split()}
        for title, names in SECTIONS.items()
    }
    trainers = ("MixMaxTrainerMixin", "MixMaxTrainer", "MixMaxSFTTrainer")
    sections["Transformers and TRL"] = {f"mixmix.hf.{n}": getattr(hf, n) for n in trainers}
    shown: dict[str, str] = {}  # signature or docstring -> the first entry that has it
    for title, entries in (sections | {"Corpora and export": ELSEWHERE}).items():
        lines.append(f"## {title}")
        for name, entry in entries.items():
            lines += [f"### {name}", *_entry(name, entry, shown)]
    return "\n\n".join(lines) + "\n"


def settings_page() -> str:
    lines = [
        NOTICE,
        "# Settings",
        "Set these in a config, or on the command line as `--KEY VALUE`. Values are those of the "
        "shipped configs, in the heading's order where they differ. "
        "`mixmix train --config FILE --help` lists them for any config.",
    ]
    values: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for track in TRACKS:
        config = load_config(f"{track}.yaml")
        for key, value, meaning in list_settings(type(config), config.model_dump(mode="json")):
            if key.startswith("proxy.model."):
                key, meaning = "proxy.model.NAME", "As `model.NAME`, for the proxies."
            cell = "" if value in (None, [], {}) else f"`{as_yaml(value)}`"
            values[key, meaning][f"{track}.yaml"] = cell
    tables = defaultdict(list)
    for (key, meaning), cells in values.items():
        distinct = cells.values() if len({*cells.values()}) > 1 else {*cells.values()}
        value = "; ".join(cell or "none" for cell in distinct) if any(distinct) else ""
        tables[tuple(cells)].append(f"| `{key}` | {value} | {meaning} |")
    for configs in sorted(tables, key=len, reverse=True):
        lines += [
            f"## {', '.join(configs)}",
            "\n".join(["| key | value | meaning |", "|---|---|---|", *tables[configs]]),
        ]
    return "\n\n".join(lines) + "\n"


def _entry(name: str, entry: Any, shown: dict[str, str]) -> Iterator[str]:
    """Yield the Markdown for a function or class, omitting what earlier entries already show."""
    if (signature := _signature(entry)) and shown.setdefault(signature, name) == name:
        yield f"    {name}{signature}"
    yield from _blocks(entry.__doc__ or "")
    own, shared = [], defaultdict(list)
    for member_name, member in _members(entry):
        if (first := shown.setdefault(member.__doc__, name)) != name:
            shared[first].append(f"`{member_name}`")
            continue
        call = "" if isinstance(member, property) else _signature(getattr(entry, member_name))
        text = "\n\n".join(_blocks(member.__doc__))
        own.append(f"- `{member_name}{call}`: {textwrap.indent(text, '  ').lstrip()}")
    own += [f"- {', '.join(names)}: as in `{first}`." for first, names in shared.items()]
    if own:
        yield "\n".join(["Members:", "", *own])


def _signature(entry: Any) -> str:
    try:
        signature = inspect.signature(entry)
    except ValueError:  # exception classes have no signature
        return ""
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    shown = [p for p in parameters if p.name != "self"]
    return str(signature.replace(parameters=shown, return_annotation=signature.empty))


def _blocks(docstring: str) -> Iterator[str]:
    """Convert a Google-style docstring to Markdown paragraphs and lists."""
    for block in inspect.cleandoc(docstring).split("\n\n"):
        heading, _, body = block.partition("\n")
        items = re.findall(r"^    (\S[^:]*): (.*(?:\n {8}.*)*)", body, re.MULTILINE)
        if heading in ("Args:", "Attributes:"):
            yield "Arguments:" if heading == "Args:" else heading
            yield "\n".join(f"- `{name}`: {_line(text)}" for name, text in items)
        elif heading == "Raises:":
            yield " ".join(f"**Raises** `{name}` {_line(text)}" for name, text in items)
        elif heading == "Returns:":
            uncapitalised = re.sub(r"^[A-Z](?![A-Z])", lambda m: m[0].lower(), _line(body))
            yield f"**Returns** {uncapitalised}"
        else:
            yield f"```pycon\n{block}\n```" if block.startswith(">>>") else _line(block)


def _members(entry: Any) -> Iterator[tuple[str, Any]]:
    """Yield a class's documented methods and properties, except those of a public base class."""
    public = [getattr(mixmix, name) for name in mixmix.__all__] + [hf.MixMaxTrainerMixin]
    public_bases = [cls for cls in getattr(entry, "__mro__", ())[1:] if cls in public]
    seen = set()
    for base in getattr(entry, "__mro__", ()):
        if not base.__module__.startswith("mixmix") or any(
            issubclass(o, base) for o in public_bases
        ):
            continue
        for name, member in vars(base).items():
            is_code = isinstance(member, property | classmethod) or inspect.isfunction(member)
            if is_code and member.__doc__ and not HOOKS.match(name) and name not in seen:
                seen.add(name)
                yield name, member


def _line(text: str) -> str:
    return " ".join(text.split())


PAGES = {"api.md": api_page, "settings.md": settings_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (DOCS / file).write_text(page(), encoding="utf-8")
