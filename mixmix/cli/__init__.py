"""Implement the `mixmix` command.

Each name in COMMANDS is a module here. It defines `add_arguments`, `run`, and the `USAGE` and
`FIRST_RUN` texts that open its help. Heavy imports go inside `run`, to keep startup fast.
"""

from __future__ import annotations

import argparse
import errno
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from mixmix.errors import InputError, MixmixWarning
from mixmix.version import __version__

COMMANDS = (
    *("train", "inspect", "select", "cluster", "build"),
    *("plan", "fit", "solve", "export", "predict", "report", "cache"),
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    The status is 0 on success, 2 on bad input, 1 on an operating-system error, and 128 + N on
    signal N.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _parser()
    arguments, overrides = parser.parse_known_args(words)
    if overrides and not arguments.takes_overrides:
        parser.error(f"unrecognized arguments: {' '.join(overrides)}")
    arguments.overrides, arguments.words = overrides, words
    previous_handler = signal.signal(signal.SIGTERM, _interrupt)
    try:
        with warnings.catch_warnings():
            _show_our_warnings_plainly()
            arguments.command(arguments)
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except OSError as error:
        is_disk_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = " Free some space and repeat the command: nothing saved is lost."
        fix = advice if is_disk_full else ""
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"error: {place}{error.strerror or error}.{fix}", 1)
    except KeyboardInterrupt as stop:
        from mixmix.runs.folder import is_first_process

        if not is_first_process():
            return 0  # only rank 0 reports the interruption
        number = stop.args[0] if stop.args else signal.SIGINT
        return _fail("stopped. Repeat the command to continue.", 128 + number)
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mixmix", description="How much of each data source should I train on?"
    )
    parser.add_argument("--version", action="version", version=f"mixmix {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"{__name__}.{name}")
        command = commands.add_parser(
            name,
            help=module.__doc__,
            usage=f"%(prog)s {module.USAGE}",
            description=f"{module.__doc__}\n\na first run:\n{module.FIRST_RUN}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            conflict_handler="resolve",
        )
        command.set_defaults(command=module.run, parser=command, takes_overrides=False)
        module.add_arguments(command)
    return parser


def _fail(message: str, status: int) -> int:
    print(f"mixmix: {message}", file=sys.stderr)
    return status


def _interrupt(number: int, _frame: object) -> None:
    raise KeyboardInterrupt(number)


def _show_our_warnings_plainly() -> None:
    show = warnings.showwarning

    def show_plainly(
        message: Warning | str, category: type[Warning], *args: Any, **kw: Any
    ) -> None:
        if issubclass(category, MixmixWarning):
            print(f"mixmix: warning: {message}", file=sys.stderr)
        else:
            show(message, category, *args, **kw)

    warnings.showwarning = show_plainly
