"""The text cases of the stress test, built from seven domains and run with text.yaml."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tokenizers import ByteLevelBPETokenizer

from mixmix import MixmixWarning
from mixmix.corpus import SPLITS, TokenStore, prepare
from mixmix.data.groups import GroupedData
from mixmix.data.windows import TokenWindows
from mixmix.experiments.language_comparison import compare
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.run_config import load_config
from mixmix.experiments.text.text_comparison import data_of
from mixmix.files import default_cache
from mixmix.runs.folder import RunFolder, digest
from mixmix.runs.log import RunLog
from reproduction.trials import Study

SEVEN = (
    *("english_novels", "gsm8k_math", "python_code", "wikipedia"),
    *("spanish_quijote", "pubmed_abstracts", "us_code_legal"),
)
NOISE, COPY = "noise", "near copy"
GROUPDRO_STEPS = (0.003, 0.01, 0.03)
TUNING_SEED = 100
TEST_SEQUENCES = 640


@dataclass(frozen=True)
class Case:
    domains: Sequence[str]
    passes: dict[str, float] = field(default_factory=dict)
    """The domains to truncate, and how many passes balanced weights should make over each."""
    flags: str = ""


def cases_of(seven: Sequence[str]) -> dict[str, Case]:
    """Build the cases. All use the first four domains; some truncate or copy the next two."""
    *plenty, fifth, sixth, _ = seven
    return {
        "plentiful": Case(seven),
        **{f"one scarce, {n} passes": Case((*plenty, fifth), {fifth: n}) for n in (5, 20, 80)},
        "two scarce, 10 and 40 passes": Case((*plenty, fifth, sixth), {fifth: 10, sixth: 40}),
        "noise": Case((*plenty, fifth, NOISE)),
        "two near-copies": Case((*plenty, sixth, COPY)),
        "sizes 1,000 to 1": Case(plenty, dict(zip(plenty, (0.5, 0.05, 50, 5), strict=True))),
        "BPE, 256 tokens": Case(seven, flags="--context 256 --batch_size 8"),
    }


def cases(study: Study, seven: Sequence[str]) -> Iterator[tuple[str, dict[str, list[float]]]]:
    """Yield each case's name, and each method's worst-domain test loss by seed."""
    for name, case in cases_of(seven).items():
        run = partial(trials, study, seven, name)
        runs = {
            "balanced": run("balanced"),
            "natural": run("natural"),
            "GroupDRO": _tuned_groupdro(run),
            "mixmax": run("mixmax"),
        }
        views = {f"text: {name}": ""}
        if NOISE in case.domains:
            views[f"text: {name}, the other domains"] = NOISE
        for title, left_out in views.items():
            yield title, {m: [worst(trial, left_out) for trial in runs[m]] for m in runs}


def worst(trial: dict[str, Any], left_out: str) -> float:
    return max(loss for domain, loss in trial["test"].items() if domain != left_out)


def _tuned_groupdro(run: Callable[..., list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """Run GroupDRO with the step size that is best on a separate seed's validation data."""
    choices = [f"--groupdro.step_size {step}" for step in GROUPDRO_STEPS]
    best = min(choices, key=lambda flags: run("groupdro", flags, [TUNING_SEED])[0]["validation"])
    return run("groupdro", best)


def trials(
    study: Study,
    seven: Sequence[str],
    case: str,
    method: str,
    words: str = "",
    seeds: Sequence[int] = (),
) -> list[dict[str, Any]]:
    settings = {"corpus": str(Path(study.data or "") / "text"), "seven": seven, "case": case}
    return [
        study.once(
            text_trial, **settings, words=f"--methods {method} --seed {seed} {words}".strip()
        )
        for seed in seeds or study.seeds(quick=3, full=10)
    ]


def text_trial(corpus: str, seven: Sequence[str], case: str, words: str) -> dict[str, Any]:
    spec = cases_of(seven)[case]
    flags = [
        *f"{spec.flags} {words} --trainer.enable_progress_bar false".split(),
        "--data.path",
        corpus,
    ]
    if case.startswith("BPE"):
        flags += ["--data.tokenizer", str(_small_bpe(Path(corpus)))]
    config: Any = load_config("text.yaml", flags)
    with (
        TemporaryDirectory() as scratch,
        warnings.catch_warnings(action="ignore", category=MixmixWarning),
    ):
        store = prepare(config.data, default_cache())
        tokens = config.trainer["max_steps"] * config.batch_size * config.context
        texts = {domain: _splits(store, spec, domain, tokens) for domain in spec.domains}
        train, validation, test = (
            GroupedData(
                {d: TokenWindows(splits[split], config.context) for d, splits in texts.items()}
            )
            for split in SPLITS
        )
        data = replace(
            data_of(store, config, default_cache()),
            train=train,
            validation=validation.thinned(config.max_held_out),
            test=test.thinned(TEST_SEQUENCES * 64 // config.context),
            fingerprints={domain: f"{case}: {domain}" for domain in texts},
            loss_scale=None,
            test_sizes=lambda tokens, groups: tokens,
        )
        folder = RunFolder(Path(scratch), writes=True)
        experiment = Experiment(config, data, folder, RunLog(folder), cache=Path(scratch))
        ((method, result),) = compare(experiment).items()
        outcome = result.model_dump(include={"weights", "passes", "useful_passes", "warnings"})
        if config.seed == TUNING_SEED:
            scored = experiment.score(experiment.load(method), validation.thinned(256))
            outcome["validation"] = float(scored.group_losses().max())
    return outcome | {"test": result.test_loss}


def _splits(store: TokenStore, case: Case, domain: str, budget: int) -> dict[str, NDArray]:
    """Return a domain's tokens by split. Truncation shrinks train and validation, but not test."""
    rng = np.random.default_rng(0)
    if domain == NOISE:
        return {split: rng.integers(33, 127, budget) for split in SPLITS}
    source = store.domains[case.domains[-2] if domain == COPY else domain]
    whole = {split: source.tokens(split) for split in SPLITS}
    if domain == COPY:  # the previous domain, with 0.5% of its characters replaced by spaces
        return {s: np.where(rng.random(len(t)) < 0.005, ord(" "), t) for s, t in whole.items()}
    if domain not in case.passes:
        return whole
    size = round(budget / len(case.domains) / case.passes[domain])
    # Take evenly spaced pieces, so that the truncated text still resembles the test set.
    return whole | {
        "train": _pieces(whole["train"], size),
        "validation": _pieces(whole["validation"], size // 8),
    }


def _pieces(tokens: NDArray, size: int, length: int = 512) -> NDArray:
    if size >= len(tokens):
        return tokens
    starts = np.linspace(0, len(tokens) - length, size // length + 3).astype(int)[1:-1]
    return np.concatenate([tokens[start : start + length] for start in starts])[:size]


def _small_bpe(corpus: Path) -> Path:
    path = default_cache() / "stress" / digest(str(corpus.absolute())) / "tokenizer.json"
    if not path.exists():
        files = sorted(corpus.glob("*.jsonl"))
        lines = (line for file in files for line in file.read_bytes().splitlines())
        tokenizer = ByteLevelBPETokenizer()
        texts = (json.loads(line)["text"] for line in lines)
        tokenizer.train_from_iterator(
            texts, 2048, special_tokens=["<|endoftext|>"], show_progress=False
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        tokenizer.save(str(path))
    return path
