import argparse
from types import SimpleNamespace

import pandas as pd
import pytest

from mixmix.cli.fit import add_arguments
from mixmix.logs.log_options import layout_of
from mixmix.logs.objective import read_objective
from mixmix.logs.read_logs import read_runs
from mixmix.logs.values import OlmixConfig
from mixmix.runs.fit_file import Account


@pytest.fixture
def read(tmp_path):
    """Run `mixmix fit` up to the fitting. Data frames among the arguments are saved as files."""

    def read(*words, save=lambda table, path: table.to_csv(path, index=False)):
        words = list(words)
        for place, word in enumerate(words):
            if isinstance(word, pd.DataFrame):
                words[place] = tmp_path / f"{place}.xlsx"  # the content decides, not the name
                save(word, words[place])
        parser, account = argparse.ArgumentParser(), Account()
        add_arguments(parser)
        flags = parser.parse_args([*map(str, words), "--out", "unused"])
        runs = read_runs(flags.tables, layout_of(flags), account, more=flags.add)
        objective = read_objective(flags, runs, None, OlmixConfig(), account)
        runs = objective.measured(runs)
        return SimpleNamespace(
            runs=runs,
            **vars(runs) | {"higher_is_better": objective.scores},
            account=account,
            metrics={metric.name: metric for metric in account.metrics},
            left_out={name: why for why, names in account.left_out.items() for name in names},
        )

    return read
