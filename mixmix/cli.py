"""The `mixmix` command. Each sub-command imports what it needs, so that the others stay quick."""

from __future__ import annotations

import argparse
import errno
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from mixmix.errors import InputError, MixmixWarning
from mixmix.version import __version__

TRAIN_HELP = """\
Any setting of the config can be overridden by its dotted name:
  --out DIR   --seed 1   --methods "[mixmax,balanced]"   --data.path PATH   --trainer.devices 2
The same command again continues an interrupted run. With more methods, it trains the new ones."""


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 2 on bad input, 1 if the system fails us, 128 + N on signal N."""
    parser = _parser()
    arguments, overrides = parser.parse_known_args(argv)
    if overrides and arguments.command is not _train:
        parser.error(f"unrecognized arguments: {' '.join(overrides)}")
    arguments.overrides = overrides
    previous_handler = signal.signal(signal.SIGTERM, _interrupt)
    try:
        with warnings.catch_warnings():
            _show_our_warnings_plainly()
            arguments.command(arguments)
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fix = " Free some space and repeat the command: nothing saved is lost." if is_full else ""
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"error: {place}{error.strerror or error}.{fix}", 1)
    except KeyboardInterrupt as stop:
        from mixmix.runs.folder import is_first_process

        if not is_first_process():
            return 0  # rank 0 speaks for the job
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

    def add(command: Any, epilog: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            command.__name__.lstrip("_"),
            help=command.__doc__,
            description=command.__doc__,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            add_help=command is not _train,  # its help depends on --config
        )
        sub.set_defaults(command=command, parser=sub)
        return sub

    train = add(_train, TRAIN_HELP)
    train.add_argument("-h", "--help", action="store_true", help="show this and the settings")
    train.add_argument("--config", help="a YAML file, or markov.yaml, text.yaml or tabular.yaml")

    solve = add(_solve)
    solve.add_argument("scores", type=Path, help=".npz, CSV or Parquet")
    limit: dict[str, Any] = {"action": "append", "default": [], "metavar": "[GROUP=]SHARE"}
    solve.add_argument("--floor", help="the least weight, for one group or all", **limit)
    solve.add_argument("--cap", help="the most weight, for one group or all", **limit)
    solve.add_argument("--bootstrap", type=int, default=0, metavar="N", help="resamples")
    solve.add_argument("--out", type=Path, metavar="JSON", help="write the weights here too")

    export = add(_export)
    export.add_argument("run", type=Path, help="a run folder or a weights.json")
    trainers = "megatron, gpt-neox, levanter, nanotron, doremi, mosaic, litdata or hf"
    export.add_argument("--format", required=True, metavar="NAME", help=trainers)
    export.add_argument(
        "--path",
        action="append",
        default=[],
        metavar="[DOMAIN=]PATH",
        help="where the trainer finds one domain, or all if the path holds {domain}",
    )
    export.add_argument(
        "--samples", choices=["documents", "packed"], help="what mosaic, litdata or hf will draw"
    )

    export.add_argument(
        "--token-budget", type=float, metavar="N", help="the length of the run that you will train"
    )

    predict = add(_predict)
    predict.add_argument("run", type=Path, help="the folder of a tabular run")
    predict.add_argument("file", type=Path, help="a table with the same feature columns")
    predict.add_argument("--out", type=Path, required=True, metavar="CSV")

    add(_report).add_argument("run", type=Path, help="a run folder")
    return parser


def _train(arguments: argparse.Namespace) -> None:
    """Find weights, train on them and compare methods."""
    if arguments.help:
        _train_help(arguments)
    if arguments.config is None:
        arguments.parser.error("the following arguments are required: --config")

    from mixmix.runs.folder import is_first_process
    from mixmix.tracks.continuing import config_of_command

    if not is_first_process():
        warnings.showwarning = lambda *_, **__: None
    config = config_of_command(arguments.config, arguments.overrides)

    from mixmix.report.terminal import conclusions, result_table
    from mixmix.tracks.train import train

    result, folder = train(config)
    if is_first_process():
        _print(result_table(result))
        print(f"Saved in {folder}. Open report.html there for the rest.")
        print(f"Weights are shares of {result.unit}; losses are {result.loss_unit}.")
        for sentence in conclusions(result):
            print(sentence)


def _train_help(arguments: argparse.Namespace) -> NoReturn:
    print(arguments.parser.format_help())
    if arguments.config is None:
        print("Add --config to list that config's settings and their values.")
    else:
        from mixmix.config.describe import describe
        from mixmix.methods import built_in
        from mixmix.tracks.config import load_config

        config = load_config(arguments.config, arguments.overrides)
        print(f"methods of the {config.track} track: {', '.join(built_in(config.track))}\n")
        print(f"settings, with their values in {arguments.config}:\n{describe(config)}")
    sys.exit(0)


def _solve(arguments: argparse.Namespace) -> None:
    """Find weights from scores computed elsewhere."""
    from mixmix.report.terminal import mixture_table
    from mixmix.score_files import solve_file

    mixture = solve_file(
        arguments.scores, arguments.floor, arguments.cap, arguments.bootstrap, arguments.out
    )
    _print(mixture_table(mixture))
    print(f"{'Converged' if mixture.converged else 'Not converged'}: the gap is {mixture.gap:.2g}.")


def _export(arguments: argparse.Namespace) -> None:
    """Print a run's weights in another trainer's syntax."""
    from mixmix.export import export, parse_paths

    paths = parse_paths(arguments.run, arguments.path)
    print(export(arguments.run, arguments.format, paths, arguments.samples, arguments.token_budget))


def _predict(arguments: argparse.Namespace) -> None:
    """Apply a tabular run's model to a new file."""
    from mixmix.tracks.tabular.predict import predict

    predict(arguments.run, arguments.file, arguments.out)


def _report(arguments: argparse.Namespace) -> None:
    """Rebuild a run's report.html."""
    from mixmix.report import write_report

    print(write_report(arguments.run))


def _print(table: Any) -> None:
    from rich.console import Console

    console = Console()
    if not console.is_terminal:
        console.width = 200  # a log file has no edge to fold at
    console.print(table)


def _fail(message: str, status: int) -> int:
    print(f"mixmix: {message}", file=sys.stderr)
    return status


def _interrupt(number: int, _frame: object) -> None:
    raise KeyboardInterrupt(number)


def _show_our_warnings_plainly() -> None:
    show = warnings.showwarning

    def plainly(message: Warning | str, category: type[Warning], *args: Any, **kw: Any) -> None:
        if issubclass(category, MixmixWarning):
            print(f"mixmix: warning: {message}", file=sys.stderr)
        else:
            show(message, category, *args, **kw)

    warnings.showwarning = plainly
