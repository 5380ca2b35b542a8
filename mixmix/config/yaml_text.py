"""Parse YAML with every scalar left as a string, so that each setting's type can convert it."""

from __future__ import annotations

import re
from itertools import count
from typing import Any

import yaml

from mixmix.errors import InputError, first_line

MAX_DEPTH = 16
MAX_VALUES = 100_000
# Text pasted from a web page has no-break spaces where YAML needs plain ones.
_PASTED_SPACES = re.compile(r"^[ \xa0]*(?:-\xa0)?|:\xa0+|\xa0+(?=#|\r?$)", re.MULTILINE)


def parse_yaml(text: str, source: str) -> Any:
    """Parse YAML into dicts, lists, strings and None. `source` names the text in errors."""
    text = _PASTED_SPACES.sub(lambda found: found[0].replace("\xa0", " "), text)
    try:
        _check_depth(text, source)
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f"{source}, line {mark.line + 1}" if mark else source
        fix = " Use spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise InputError(f"{place}: not valid YAML ({error.problem}).{fix}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not YAML text: {first_line(error)}.") from error
    visited = count()

    def convert(node: yaml.Node, depth: int) -> Any:
        if depth > MAX_DEPTH or next(visited) > MAX_VALUES:  # aliases can repeat without end
            raise InputError(
                f"{source} goes past the limit of {MAX_VALUES:,} values or {MAX_DEPTH} levels."
            )
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag.endswith(":null") else node.value
        inherited: dict[str, Any] = {}
        explicit: dict[str, Any] = {}
        for key, child in node.value:
            place, value = f"{source}, line {key.start_mark.line + 1}", convert(child, depth + 1)
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{place}: a key must be a plain name.")
            if key.tag.endswith(":merge") and isinstance(value, dict):
                inherited |= value
            elif key.value in explicit:
                raise InputError(f"{place}: {key.value!r} is set twice. Keep one.")
            else:
                explicit[key.value] = value
        return inherited | explicit

    return None if root is None else convert(root, 0)


def _check_depth(text: str, source: str) -> None:
    depth = 0
    for event in yaml.parse(text, Loader=yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if depth > MAX_DEPTH:
            raise InputError(f"{source} is nested past the limit of {MAX_DEPTH} levels.")
