"""Compare `train_on_target` with the target alone and the nearest source, by exact answers."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from mixmix.errors import InputError
from reproduction.right_answers.runs import BATCH, with_mixmix, with_stock_trainer
from reproduction.right_answers.tasks import PUBLISHED, TUNING, Case, cases, data_for
from reproduction.trials import Study

SOURCE_PASSES = 3
PASSES: dict[int, tuple[float, float]] = {50: (12, 32), 200: (4, 12)}
"""The fewer and the more passes that the target alone tries, by the target's size."""
ARMS = ("mixmix", "target alone", "nearest source", "nearest, then the target")


@dataclass(frozen=True)
class Trial:
    study: Study
    model: str
    rate: float
    steps: int
    tunes: bool = True
    """False to give the baselines only our own rate and steps, on a model that is slow."""

    def ours(self, case: Case, seed: int) -> dict[str, Any]:
        return self._once(with_mixmix, case=case, rate=self.rate, steps=self.steps, seed=seed)

    def alone(self, case: Case, seed: int) -> list[int]:
        """Train on the whole target, at the rate and passes that suit the spare examples best."""
        fewer, more = PASSES[case.size]
        grid = [(more, self.rate), (more, self.rate / 2), (fewer, 2 * self.rate)]
        grid = grid if self.tunes else [(self.steps * BATCH / case.size, self.rate)]
        return self._best(case, [[("target", *point)] for point in grid], seed)[0]["test"]

    def nearest(self, case: Case, seed: int) -> list[list[int]]:
        """Train on the source that does best on the spare examples, and then on the target."""
        data = data_for(str(self.study.data), case, seed)
        answers = {answer for _, answer in data.target + data.spare}
        # A source that never gives one of the target's answers scores 0.
        names = [n for n, rows in data.sources.items() if answers & {answer for _, answer in rows}]
        then = "target", PASSES[case.size][0], self.rate
        if not self.tunes:  # the first source is the right one
            stages = [(names[0], self.steps * BATCH / len(data.sources[names[0]]), self.rate)]
            return [self._best(case, [stages], seed)[0]["test"]]
        options = [[(name, SOURCE_PASSES, self.rate), then] for name in names or data.sources]
        return [stage["test"] for stage in self._best(case, options[: len(names) or 1], seed)]

    def _best(self, case: Case, options: list[Any], seed: int) -> list[dict[str, Any]]:
        """Choose among lists of stages on the study's first seed, and run the best with `seed`."""

        def run(stages: Any, seed: int) -> Any:
            return self._once(with_stock_trainer, case=case, stages=stages, seed=seed)["stages"]

        best = max(options, key=lambda stages: sum(run(stages, self.study.seed)[0]["spare"]))
        return run(best, seed)

    def _once(self, function: Any, **settings: Any) -> dict[str, Any]:
        if self.study.data is None:
            raise InputError("This experiment needs --data, a folder that holds tasks/.")
        return self.study.once(function, data=str(self.study.data), model=self.model, **settings)

    def report(self, name: str, chosen: list[Case], seeds: range) -> None:
        """Run every arm on every case, and print the scores and what the search made of them."""
        ours = [[self.ours(case, seed) for seed in seeds] for case in chosen]
        right = 100 * np.array(  # (cases, seeds, arms, examples)
            [
                [
                    [run["test"], self.alone(case, seed), *self.nearest(case, seed)]
                    for seed, run in zip(seeds, runs, strict=True)
                ]
                for case, runs in zip(chosen, ours, strict=True)
            ]
        )
        rows = []
        for place, (case, runs) in enumerate(zip(chosen, ours, strict=True)):
            ways = Counter(run["recipe"]["way"] for run in runs)
            chose = ", ".join(f"{way} ×{count}" for way, count in ways.most_common())
            rows.append([*case, *_cells(right[[place]]), chose])
        for pool in dict.fromkeys(case.pool for case in chosen):
            rows.append(["all", "", pool, *_cells(right[[c.pool == pool for c in chosen]]), ""])
        rows.append(["all", "", "all", *_cells(right), ""])
        arms = ARMS[: right.shape[2]]
        header = ["task", "examples", "sources hold", *arms, "mixmix − alone", "mixmix chose"]
        self.study.table(name, header, rows)
        self.study.table(f"{name}-search", ["check", "count", "of"], _search_checks(ours))


def run(study: Study) -> None:
    Trial(study, "EleutherAI/pythia-14m", 1e-4, 300).report(
        "answers", cases(PUBLISHED), study.seeds(3, 3)
    )


def tuning(study: Study) -> None:
    Trial(study, "EleutherAI/pythia-14m", 1e-4, 300).report(
        "answers-tuning", cases(TUNING), study.seeds(1, 3)
    )


def pythia_70m(study: Study) -> None:
    trial = Trial(study, "EleutherAI/pythia-70m", 5e-5, 150, tunes=False)
    trial.report("answers-70m", cases(PUBLISHED)[:1], study.seeds(1, 3))


def smollm2(study: Study) -> None:
    trial = Trial(study, "HuggingFaceTB/SmolLM2-135M-Instruct", 5e-4, 100, tunes=False)
    trial.report("answers-smollm2", cases(PUBLISHED)[:1], study.seeds(1, 3))


def _cells(right: np.ndarray) -> list[str]:
    """Format each arm's mean, and our lead over the target alone with a 95% bootstrap interval.

    The bootstrap resamples each case's seeds and test examples.
    """
    leads, rng, draws = right[:, :, 0] - right[:, :, 1], np.random.default_rng(0), []
    for _ in range(1000):
        picks = [[rng.integers(size, size=size) for size in one.shape] for one in leads]
        draws.append(
            np.mean([one[np.ix_(*at)].mean() for one, at in zip(leads, picks, strict=True)])
        )
    low, high = np.quantile(draws, [0.025, 0.975])
    means = [f"{mean:.1f}" for mean in right.mean(axis=(0, 1, 3))]
    return [*means, f"{leads.mean():+.1f} ({low:+.1f} to {high:+.1f})"]


def _search_checks(ours: list[list[dict[str, Any]]]) -> list[list[object]]:
    flipped = [run for runs in ours for run in runs if "flipped" in run["weights"]]
    searches = [(run["weights"]["flipped"], run["search"]) for run in flipped]
    noisy = [run["weights"] for run in flipped if "30% wrong" in run["weights"]]
    covered = [
        (low - 1e-6 <= other["weights"][name] <= high + 1e-6, max(high, other["weights"][name]))
        for runs in ours
        for one, other in permutations(runs, 2)
        for name, (low, high) in one["search"]["interval"].items()
    ]
    checks = {
        "a flipped source got under 5%": [weight < 0.05 for weight, _ in searches],
        "it was named as contradicting": [
            "flipped" in s.get("contradicting", ()) for _, s in searches
        ],
        "it got under 5%, or the run could not tell": [
            weight < 0.05 or "flipped" in search.get("unverified", ())
            for weight, search in searches
        ],
        "30% wrong labels got less than right ones": [
            w["30% wrong"] < w["the task"] for w in noisy
        ],
        "an interval held another seed's weight": [holds for holds, _ in covered],
        "the same, where either is over 5%": [holds for holds, size in covered if size > 0.05],
    }
    return [[check, sum(outcomes), len(outcomes)] for check, outcomes in checks.items()]
