"""Print the suggested next command with which every command's output ends."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path


def command(*words: str | Path) -> str:
    """Join the arguments into a command line that is quoted for the shell."""
    # A relative path that starts with a dash would be read as a flag.
    return shlex.join(
        f"./{word}" if isinstance(word, Path) and str(word).startswith("-") else str(word)
        for word in words
    )


def print_next(purpose: str, line: str, *, after_data: bool = False) -> None:
    """Print a suggested next command. `after_data` sends it to stderr, out of piped output."""
    sys.stdout.flush()
    print(f"Next, {purpose}:\n  {line}", file=sys.stderr if after_data else sys.stdout)


def print_export_next(weights: Path, unit: str, is_fine_tuning: bool = False) -> None:
    trainer = "megatron" if unit == "tokens" and not is_fine_tuning else "hf"
    print_next(
        "put the weights in your trainer's syntax (--help lists the formats)",
        command("mixmix", "export", weights, "--format", trainer),
    )


def print_open_next(page: Path, *, after_data: bool = False) -> None:
    opener = {"darwin": "open", "win32": "explorer"}.get(sys.platform, "xdg-open")
    print_next("open the report", command(opener, page), after_data=after_data)
