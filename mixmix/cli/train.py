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
  --methods    those to compare, such as mixmax,balanced,natural
  --out        the run folder; by default a new one under runs/"""
FIRST_SETTINGS = {
    "text": ("data.path", "data.tokenizer", "mixmax.objective", "context", "methods", "out"),
    "experts": ("data.path", "mixmax.target", "model.checkpoint", "optim.learning_rate", "out"),
    "tabular": ("data.path", "data.target", "data.group", "select_by", "methods", "out"),
    "markov": ("data.chains", "data.magnitude", "seed", "methods", "out"),
}
"""What the help opens with, once --config has named the track or the search."""

EPILOG = """\
Any setting of the config can be overridden by its dotted name:
  --out DIR   --seed 1   --methods "[mixmax,balanced]"   --data.path PATH   --trainer.devices 2
The same command again continues an interrupted run. With more methods, it trains the new ones."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EPILOG
    parser.set_defaults(takes_overrides=True)
    # In place of argparse's own help, which would not wait for --config.
    parser.add_argument("-h", "--help", action="store_true", help="show this and the settings")
    parser.add_argument("--config", help="a YAML file, or the name of a shipped one")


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
    from mixmix.report.terminal import conclusions, print_table, result_table

    result, folder = train(config)
    if is_first_process():
        print_table(result_table(result))
        file = "Open report.html there for the rest" if result.is_tested else "See weights.json"
        print(f"Saved in {folder}. {file}.")
        print(f"Weights are shares of {result.unit}; losses are {result.loss_unit}.")
        for sentence in conclusions(result):
            print(sentence)
        _print_next_step(config, result, folder)


def _print_next_step(config: RunConfig, result: Result, folder: Path) -> None:
    from mixmix.runs.folder import RunFolder

    if not result.methods[result.lead].weights:
        print_open_next(folder / "report.html")
    elif result.track == "tabular":
        table, out = _table_of(config, folder), folder / "predictions.csv"
        print_next(
            f"apply the model, with your new rows for {table.name}",
            command("mixmix", "predict", folder, table, "--out", out),
        )
    elif result.track == "markov":  # made-up chains have no trainer to export to
        seed = str(config.seed + 1)
        print_next(
            "see whether the result holds on another seed",
            command("mixmix", "train", "--config", folder / "config.yaml", "--seed", seed),
        )
    else:
        if result.is_tested:
            print(f"The model is in {RunFolder(folder).model(result.lead)}, for from_pretrained.")
        print_export_next(folder, result.unit, result.provenance.get("search") == "experts")


def _table_of(config: RunConfig, folder: Path) -> Path:
    """A file that the run read, so that the command works as it stands."""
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
        first = describe(
            config, FIRST_SETTINGS.get(getattr(config, "search", ""), FIRST_SETTINGS[config.track])
        )
        parser.description = f"{__doc__}\n\na first run:\n{first}"
        listing = (
            f"methods of the {config.track} track: {', '.join(built_in(config.track))}\n\n"
            f"all settings, with their values in {arguments.config}:\n{describe(config)}"
        )
    sys.stdout.write(f"{parser.format_help()}\n{listing}\n")  # at once, or `| head` breaks the pipe
    sys.exit(0)
