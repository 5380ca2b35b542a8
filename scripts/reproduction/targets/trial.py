"""Compare the search for a target's mixture with baselines, on Pythia models and SmolLM2-135M."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixmix.errors import InputError
from mixmix.mixture.budget import Budget
from reproduction.stress_unseen import write_domains
from reproduction.targets.corpus import FILES, JUNK, TARGETS, corpus_for
from reproduction.targets.runs import BATCH, STEPS, fine_tuned, rounded, searched, without_target
from reproduction.trials import Study, spread

SMALL, LARGER, SMOLLM = (
    "EleutherAI/pythia-14m",
    "EleutherAI/pythia-70m",
    "HuggingFaceTB/SmolLM2-135M",
)
RATES = {SMALL: (2e-5, 5e-5, 1e-4, 2e-4), LARGER: (2e-5, 5e-5)}
RANDOM_MIXTURES = 24
NEAREST = {
    "like one source": "maths",
    "like a scarce source": "spanish",
    "a blend of two": "python",
    "a blend of three": "wikipedia",
    "like no source": "wikipedia",
    "half like no source": "medicine",
    "topics": "topics",
}
"""For each target, the single source that a user would pick."""
TWO_TARGETS = ("a blend of three", "like no source")
"""The only targets that the most expensive experiments use."""
STAND_INS = {
    "maths": ("fortunes-ru", "usr/share/games/fortunes/**/*"),
    "wikipedia": ("dict-gcide", "**/*.dz"),
    "python": ("vim-runtime", "**/autoload/*.vim"),
    "law": ("manpages-dev", "usr/share/man/**/*.gz"),
    "medicine": ("fortunes-cs", "usr/share/games/fortunes/cs/*"),
    "spanish": ("fortunes-br", "usr/share/games/fortunes/*"),
    "novels": ("dict-devil", "**/*.dz"),
}
"""The Debian package and file glob that replace each kind of text in the second corpus."""

Outcome = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """Runs and caches the fine-tuning trials of one model."""

    study: Study
    model: str
    judged_on: Sequence[str] | None = None

    @cached_property
    def common(self) -> dict[str, str]:
        if self.study.data is None or not (self.study.data / "text").is_dir():
            raise InputError("Give --data a folder that holds text/.")
        return {"data": str(self.study.data), "model": self.model}

    @cached_property
    def budget(self) -> Budget:
        sources = corpus_for(**self.common).sources()
        sizes = np.array([len(rows) for rows in sources.values()], float)
        return Budget(tuple(sources), BATCH * STEPS, sizes, np.ones(len(sizes)))

    @cached_property
    def rate(self) -> float:
        """Return the learning rate that gives UniMax the lowest validation loss."""

        def loss(rate: float) -> float:
            outcome = self.trained(self.weights("unimax"), 0, rate=rate)
            return float(np.mean(list(outcome["steer"].values())))

        return min(RATES[self.model], key=loss)

    def weights(self, name: str) -> dict[str, float]:
        return rounded(self.budget.named(name).as_dict())

    def trained(self, weights: dict[str, float], seed: int, **overrides: Any) -> Outcome:
        settings: dict[str, Any] = {"judged_on": list(self.judged_on)} if self.judged_on else {}
        settings |= {"weights": weights, "rate": overrides.get("rate") or self.rate, "seed": seed}
        return self.study.once(fine_tuned, **self.common, **settings | overrides)

    def found(self, target: str, seed: int, **overrides: Any) -> dict[str, float]:
        settings = {"target": target, "rate": self.rate, "seed": seed}
        return self.study.once(searched, **self.common, **settings, **overrides)["weights"]

    def by_search(self, target: str, seed: int, **overrides: Any) -> Outcome:
        return self.trained(self.found(target, seed, **overrides), seed, judged_on=[target])

    def best_random(self, target: str, seed: int) -> Outcome:
        names = self.budget.names
        draws = np.random.default_rng(seed).dirichlet(np.ones(len(names)), RANDOM_MIXTURES)
        runs = [
            self.trained(dict(zip(names, d.round(4).tolist(), strict=True)), seed) for d in draws
        ]
        return min(runs, key=lambda outcome: outcome["steer"][target])

    def nearest(self, target: str, seed: int) -> Outcome:
        source = NEAREST[target]
        targets = [name for name, nearest in NEAREST.items() if nearest == source]
        return self.trained({source: 1.0}, seed, judged_on=targets)


def run(study: Study) -> None:
    trial, seeds = Trial(study, SMALL), study.seeds(quick=3, full=5)
    unimax = trial.weights("unimax")
    methods: dict[str, Any] = {
        "UniMax": lambda _, seed: trial.trained(unimax, seed),
        "mixmix": trial.by_search,
        "best of 24": trial.best_random,
        "concatenation": lambda _, seed: trial.trained(trial.weights("natural"), seed),
        "even": lambda _, seed: trial.trained(trial.weights("balanced"), seed),
        "temperature": lambda _, seed: trial.trained(trial.weights("temperature"), seed),
        "UniMax, half as long again": lambda _, s: trial.trained(unimax, s, steps=STEPS * 3 // 2),
        "nearest source": trial.nearest,
        "no training": lambda *_: trial.trained(unimax, 0, steps=0),
    }
    runs = {m: {t: [f(t, seed) for seed in seeds] for t in TARGETS} for m, f in methods.items()}
    losses = {m: np.array([_losses(runs[m][t], t) for t in TARGETS]) for m in methods}
    rows = [
        [m, *(f"{v:.3f}" for v in each.mean((1, 2))), f"{each.mean():.3f}"]
        for m, each in losses.items()
    ]
    study.table("targets", ["test loss", *TARGETS, "mean"], rows)

    ours, best = (losses["UniMax"] - losses[method] for method in ("mixmix", "best of 24"))
    junk: list[Any] = [[_junk_share(trial.found(t, s)) for s in seeds] for t in TARGETS]
    rows = [
        [
            target,
            _interval(gain),
            f"{peer.mean():.3f}",
            f"{gain.mean() / peer.mean():.0%}",
            f"{np.mean(share):.1%}",
        ]
        for target, gain, peer, share in zip(
            [*TARGETS, "all"],
            [*ours, ours.mean(0)],
            [*best, best.mean(0)],
            [*junk, junk],
            strict=True,
        )
    ]
    header = ["target", "mixmix's gain", "best of 24's gain", "ratio of the two", "weight on junk"]
    study.table("targets-gain", header, rows)
    accuracies = [spread(100 * one["accuracy"] for one in runs[m]["topics"]) for m in methods]
    study.table(
        "targets-accuracy", ["method", "accuracy, %"], zip(methods, accuracies, strict=True)
    )


def second_corpus(study: Study) -> None:
    """Repeat the comparison with UniMax on other text. --data holds the `STAND_INS` packages."""
    if study.data is None:
        raise InputError("Give --data the folder of the packages in docs/evidence/fine-tuning.md.")
    folder = study.out / "second-corpus"
    write_domains({FILES[kind]: files for kind, files in STAND_INS.items()}, study.data, folder)
    trial, seeds = Trial(replace(study, data=folder), SMALL), study.seeds(quick=1, full=5)
    rows = []
    for target in TARGETS:
        before = _losses([trial.trained(trial.weights("unimax"), s) for s in seeds], target)
        after = _losses([trial.by_search(target, seed) for seed in seeds], target)
        junk = (_junk_share(trial.found(target, seed)) for seed in seeds)
        rows.append([target, _interval(before - after), ", ".join(f"{j:.1%}" for j in junk)])
    study.table("targets-second-corpus", ["target", "mixmix's gain", "junk, by seed"], rows)


def examples(study: Study) -> None:
    """Measure how the gain over UniMax depends on the number of target examples."""
    trial, seeds, rows = Trial(study, SMALL), study.seeds(quick=3, full=5), []
    for target in TWO_TARGETS:
        before = _losses([trial.trained(trial.weights("unimax"), s) for s in seeds], target)
        sizes: list[dict[str, int]] = [{"count": 10}, {"count": 50}, {}, {"count": 500}]
        after = [_losses([trial.by_search(target, s, **n) for s in seeds], target) for n in sizes]
        rows.append([target, *(spread((before - each).mean(1)) for each in after)])
    study.table("targets-examples", ["target", "10 examples", "50", "200", "500"], rows)


def transfer(study: Study) -> None:
    """Train pythia-70m on the weights from its own search, and on those from pythia-14m's."""
    small, larger, rows = Trial(study, SMALL), Trial(study, LARGER, TWO_TARGETS), []
    seeds = study.seeds(quick=1, full=3)
    for target in TWO_TARGETS:
        before = _losses([larger.trained(larger.weights("unimax"), s) for s in seeds], target)
        gains = []
        for searcher in (larger, small):
            runs = [larger.trained(searcher.found(target, s), s, judged_on=[target]) for s in seeds]
            gains.append(before - _losses(runs, target))
        own, transferred = gains
        share = f"{transferred.mean() / own.mean():.0%}"
        rows.append([target, f"{before.mean():.3f}", _interval(own), _interval(transferred), share])
    header = ["target", "UniMax's loss", "gain, searched on 70m", "searched on 14m", "ratio"]
    study.table("targets-transfer", header, rows)


def smollm(study: Study) -> None:
    """Test the search on SmolLM2, with a shorter run, a smaller target and an untuned rate."""
    target, rate, steps = TWO_TARGETS[0], 1e-4, 32
    trial, seeds = Trial(study, SMOLLM, [target]), study.seeds(quick=1, full=3)
    settings = {"target": target, "rate": rate, "count": 50, "steps": steps}
    found = [study.once(searched, **trial.common, **settings, seed=s)["weights"] for s in seeds]
    unimax = rounded(replace(trial.budget, examples=BATCH * steps).named("unimax").as_dict())
    before, after = (
        _losses(
            [trial.trained(w, s, rate=rate, steps=steps) for w, s in zip(each, seeds, strict=True)],
            target,
        )
        for each in ([unimax] * len(seeds), found)
    )
    junk = np.mean([_junk_share(weights) for weights in found])
    row = [target, f"{before.mean():.3f}", _interval(before - after), f"{junk:.1%}"]
    study.table("targets-smollm", ["target", "UniMax's loss", "mixmix's gain", "junk"], [row])


def default(study: Study) -> None:
    """Train with no target, and report the clean sources' mean test loss and the junk's share."""
    trial, seeds, rows = Trial(study, SMALL), study.seeds(quick=3, full=5), []
    variants: dict[str, Any] = {"the default": {}, "`adapt=True`": {"adapt": True}}
    for name, settings in variants.items():
        with_junk, without = (
            [
                study.once(
                    without_target,
                    **trial.common,
                    with_junk=has_junk,
                    settings=settings,
                    rate=trial.rate,
                    seed=seed,
                )
                for seed in seeds
            ]
            for has_junk in (True, False)
        )
        means = [
            spread(np.mean(list(one["test"].values())) for one in r) for r in (with_junk, without)
        ]
        junk = np.mean([_junk_share(one["shares"]) for one in with_junk])
        rows.append([name, means[0], f"{junk:.0%}", means[1]])
    study.table(
        "targets-default", ["", "loss with junk", "weight on junk", "loss without junk"], rows
    )


def _junk_share(weights: dict[str, float]) -> float:
    return sum(weights[name] for name in JUNK)


def _losses(outcomes: Sequence[Outcome], target: str) -> np.ndarray:
    """Return a target's test losses, with shape (seeds, test examples)."""
    return np.array([outcome["test"][target] for outcome in outcomes])


def _interval(gains: np.ndarray) -> str:
    """Format the mean gain, with a 95% bootstrap interval over seeds and test examples."""
    rng = np.random.default_rng(0)
    means = [
        gains[np.ix_(*(rng.integers(n, size=n) for n in gains.shape))].mean() for _ in range(2000)
    ]
    low, high = np.quantile(means, [0.025, 0.975])
    return f"{gains.mean():.3f} ({low:.3f} to {high:.3f})".replace("-", "−")
