"""Find weights, train on them and compare methods."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from typing import NoReturn

EPILOG = """\
Any setting of the config can be overridden by its dotted name:
  --out DIR   --seed 1   --methods "[mixmax,balanced]"   --data.path PATH   --trainer.devices 2
The same command again continues an interrupted run. With more methods, it trains the new ones."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EPILOG
    parser.set_defaults(takes_overrides=True)
    # In place of argparse's own help, which would not wait for --config.
    parser.add_argument("-h", "--help", action="store_true", help="show this and the settings")
    parser.add_argument("--config", help="a YAML file, or markov.yaml, text.yaml or tabular.yaml")


def run(arguments: argparse.Namespace) -> None:
    if arguments.help:
        _show_help(arguments)
    if arguments.config is None:
        arguments.parser.error("the following arguments are required: --config")

    from mixmix.runs.folder import is_first_process
    from mixmix.tracks.continuing import config_of_command

    if not is_first_process():
        warnings.showwarning = lambda *_, **__: None
    config = config_of_command(arguments.config, arguments.overrides)
    if config.track == "tabular":
        # XGBoost's threads would spin while they wait, which doubles its time on a busy machine.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

    from mixmix.report.terminal import conclusions, print_table, result_table
    from mixmix.tracks.train import train

    result, folder = train(config)
    if is_first_process():
        print_table(result_table(result))
        file = "Open report.html there for the rest" if result.is_tested else "See weights.json"
        print(f"Saved in {folder}. {file}.")
        print(f"Weights are shares of {result.unit}; losses are {result.loss_unit}.")
        for sentence in conclusions(result):
            print(sentence)


def _show_help(arguments: argparse.Namespace) -> NoReturn:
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
