"""Run an experiment from the MixMax paper or docs/evidence, and save its figures and tables.

Finished trials are cached, so the same command resumes after an interruption.
"""

from __future__ import annotations

import argparse
import sys
from importlib import import_module
from pathlib import Path

from mixmix.errors import InputError
from reproduction.trials import Study

EXPERIMENTS = {
    "toys": "toys:run",
    "samples": "markov:samples",
    "reuse": "markov:reuse",
    "methods": "markov:methods",
    "defaults": "markov_defaults:run",
    "sampled": "sampled:run",
    "stress": "stress:run",
    "stress-unseen": "stress:unseen",
    "group-shift": "group_shift.shift_trial:run",
    "tabular": "tabular:run",
    "finetune": "finetune:smollm2",
    "finetune-reference": "finetune:reference",
    "targets": "targets.trial:run",
    "targets-second-corpus": "targets.trial:second_corpus",
    "targets-default": "targets.trial:default",
    "targets-examples": "targets.trial:examples",
    "targets-transfer": "targets.trial:transfer",
    "targets-smollm": "targets.trial:smollm",
    "answers": "right_answers.trial:run",
    "answers-tuning": "right_answers.trial:tuning",
    "answers-70m": "right_answers.trial:pythia_70m",
    "answers-smollm2": "right_answers.trial:smollm2",
    "keep": "targets.forgetting:run",
    "keep-far": "targets.forgetting:far",
    "keep-far-tuning": "targets.forgetting:far_tuning",
    "keep-peers": "targets.forgetting:peers",
    "keep-answers": "targets.answers:run",
    "selection": "selection.trial:run",
    "selection-trainer": "selection.trial:in_a_trainer",
    "selection-tuning": "selection.trial:tuning",
    "clusters": "clusters:run",
    "laws": "laws:run",
    "law-sizes": "laws_sizes:sizes",
    "law-regret": "laws_sizes:regret",
    "law-plans": "laws_plans:run",
    "adapt": "text:adapt",
    "transfer": "transfer:run",
    "transfer-hard": "transfer:hard_cases",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=EXPERIMENTS)
    parser.add_argument("--full", action="store_true", help="use the full trial counts and grids")
    parser.add_argument("--trials", type=int, help="override the number of trials")
    parser.add_argument("--seed", type=int, default=0, help="seed of the first trial")
    parser.add_argument("--data", type=Path, help="folder of real data; see docs/evidence")
    parser.add_argument("--out", type=Path, default=Path("reproduction"))
    options = vars(parser.parse_args())
    module, function = EXPERIMENTS[options.pop("name")].split(":")
    try:
        getattr(import_module(f"reproduction.{module}"), function)(Study(**options))
    except InputError as error:
        print(f"reproduce: error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
