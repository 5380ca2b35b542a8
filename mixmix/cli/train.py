"""Find weights, train on them and compare methods."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from mixmix.cli.next_step import command, print_export_next, print_next, print_open_next

if TYPE_CHECKING:
    from mixmix.runs.base_config import RunConfig
    from mixmix.runs.results import Result

USAGE = "--config FILE [--KEY VALUE ...]"
FIRST_RUN = """\
  mixmix train --config finetune.yaml --data.path SOURCES --mixmax.target EXAMPLES
  mixmix train --config text.yaml --data.path FOLDER --data.tokenizer FILE
  mixmix train --config tabular.yaml --data.path FILE --data.target COLUMN --data.group COLUMN
  mixmix train --config markov.yaml

  --config     finetune.yaml for a pretrained model, text.yaml for a corpus, tabular.yaml for a
               table, markov.yaml for the paper's task
  --data.path  your data; without it, the run makes a small example
  --methods    the methods to compare, such as mixmax,balanced,natural
  --out        the run folder; by default a new one under runs/"""
FIRST_SETTINGS = {
    "text": ("data.path", "data.tokenizer", "mixmax.objective", "context", "methods", "out"),
    "experts": ("data.path", "mixmax.target", "model.checkpoint", "optim.learning_rate", "out"),
    "tabular": ("data.path", "data.target", "data.group", "select_by", "methods", "out"),
    "markov": ("data.chains", "data.magnitude", "seed", "methods", "out"),
}
"""Settings listed first by `--config FILE --help`, for each track or kind of search."""

EPILOG = """\
Any setting of the config can be overridden by its dotted name:
  --out DIR   --seed 1   --methods "[mixmax,balanced]"   --data.path PATH   --trainer.devices 2
Repeat a command to continue an interrupted run. If you add methods, only those are trained."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EPILOG
    parser.set_defaults(takes_overrides=True)
    # Replace argparse's help, which would print and exit before --config is parsed.
    parser.add_argument(
        "-h", "--help", action="store_true", help="show this help and the config's settings"
    )
    parser.add_argument("--config", help="a YAML file, or the name of a built-in config")


def run(arguments: argparse.Namespace) -> None:
    if arguments.help:
        _show_help(arguments)
    if arguments.config is None:
        arguments.parser.error("the following arguments are required: --config")

    from mixmix.experiments.continuing import config_of_command
    from mixmix.runs.folder import is_first_process

    if not is_first_process():
        warnings.showwarning = lambda *_, **__: None
    config = config_of_command(arguments.config, arguments.overrides)
    if config.track == "tabular":
        # XGBoost's threads would spin while they wait, which doubles its time on a busy machine.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

    from mixmix.experiments.run import train
    from mixmix.report.terminal import conclusions, print_scores, print_table, result_table

    result, folder = train(config)
    if is_first_process():
        print_table(result_table(result))
        hint = "Open report.html there for the rest" if result.is_tested else "See weights.json"
        print(f"Saved in {folder}. {hint}.")
        print(f"Weights are shares of {result.unit}; losses are {result.loss_unit}.")
        print_scores(result)
        for sentence in conclusions(result):
            print(sentence)
        _print_next_step(config, result, folder)


def _print_next_step(config: RunConfig, result: Result, folder: Path) -> None:
    from mixmix.runs.folder import RunFolder

    if not result.methods[result.lead].weights:
        print_open_next(folder / "report.html")
    elif result.track == "tabular":
        table, out = _example_table(config, folder), folder / "predictions.csv"
        print_next(
            f"apply the model, with your new rows in place of {table.name}",
            command("mixmix", "predict", folder, table, "--out", out),
        )
    elif result.track == "markov":  # synthetic chains have no trainer to export to
        seed = str(config.seed + 1)
        print_next(
            "see whether the result holds on another seed",
            command("mixmix", "train", "--config", folder / "config.yaml", "--seed", seed),
        )
    else:
        if result.is_tested:
            print(f"The model is in {RunFolder(folder).model(result.lead)}, for from_pretrained.")
        print_export_next(folder, result.unit, result.provenance.get("search") == "experts")


def _example_table(config: RunConfig, folder: Path) -> Path:
    """Return a table that the run read, so that the suggested `predict` command works as is."""
    paths = [*config.model_dump()["data"]["path"], folder / "example.csv"]
    return next((path for path in paths if path.is_file()), Path("new.csv"))


def _show_help(arguments: argparse.Namespace) -> NoReturn:
    parser = arguments.parser
    if arguments.config is None:
        listing = "Add --config to list that config's settings and their values."
    else:
        from mixmix.config.describe import describe
        from mixmix.experiments.methods import built_in
        from mixmix.experiments.run_config import load_config

        config = load_config(arguments.config, arguments.overrides)
        keys = FIRST_SETTINGS.get(getattr(config, "search", ""), FIRST_SETTINGS[config.track])
        first = describe(config, keys)
        parser.description = f"{__doc__}\n\na first run:\n{first}"
        listing = (
            f"methods of the {config.track} track: {', '.join(built_in(config.track))}\n\n"
            f"all settings, with their values in {arguments.config}:\n{describe(config)}"
        )
    # Write once, or `| head` breaks the pipe.
    sys.stdout.write(f"{parser.format_help()}\n{listing}\n")
    sys.exit(0)
