"""Tokenise a corpus and compare the methods on its domains."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mixmix.data.corpus import TokenStore, prepare, prepare_target
from mixmix.data.groups import GroupedData
from mixmix.data.windows import TokenWindows
from mixmix.engine.data import LanguageData
from mixmix.engine.experiment import Experiment
from mixmix.errors import InputError, warn
from mixmix.files import default_cache
from mixmix.methods.mixmax_text import searches_on_proxy
from mixmix.mixture import Vector
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.runs.folder import RunFolder
from mixmix.runs.log import RunLog
from mixmix.runs.results import Result
from mixmix.tracks.language import compare
from mixmix.tracks.text.config import TextConfig


def run(config: TextConfig, folder: RunFolder, log: RunLog) -> Result:
    cache = config.cache or default_cache()
    store = prepare(config.data, cache)
    data = data_of(store, config, cache)
    methods = compare(Experiment(config, data, folder, log, cache=cache / "proxies"))
    for name, method in methods.items():
        explained = method.useful_passes or {}
        passes = {g: n for g, n in (method.passes or {}).items() if g not in explained}
        if repeated := [f"{g} ({n:.1f})" for g, n in passes.items() if n > SAFE_PASSES]:
            warn(
                f"{name} went through these domains more than {SAFE_PASSES:g} times: "
                f"{', '.join(repeated)}. mixmax.max_passes caps that for mixmax."
            )
    domains = store.domains
    return Result(
        track="text",
        unit="tokens",
        loss_unit=f"nats per {config.loss_per}",
        group_sizes={name: domain.lengths["train"] for name, domain in domains.items()},
        methods=methods,
        objective=config.mixmax.objective,
        provenance={
            "mean_document_tokens": {n: d.mean_document_tokens for n, d in domains.items()},
            "tokenizer": store.tokenizer_name,
            "tokenizer_fingerprint": store.tokenizer_fingerprint,
            "vocab_size": store.vocab_size,
            "context": config.context,
            "found_on": config.training(proxy=searches_on_proxy(config.mixmax, config.proxy)),
            "domain_fingerprints": data.fingerprints,
        },
    )


def data_of(store: TokenStore, config: TextConfig, cache: Path) -> LanguageData:
    def windows(split: str) -> GroupedData:
        for name, domain in store.domains.items():
            if domain.lengths[split] < 2:
                raise InputError(f"The domain {name!r} has too little text for a {split} split.")
        domains = store.domains.items()
        return GroupedData(
            {name: TokenWindows(d.tokens(split), config.context) for name, d in domains}
        )

    def tokens_per_unit(split: str) -> Vector:
        if config.loss_per == "token":
            return np.ones(len(store.domains))
        return np.array([d.lengths[split] / max(d.bytes[split], 1) for d in store.domains.values()])

    target, target_test = _target(config, cache) if config.mixmax.target else (None, None)
    return LanguageData(
        train=windows("train"),
        validation=windows("validation").thinned(config.max_held_out),
        test=windows("test").thinned(config.max_held_out),
        fingerprints={name: domain.fingerprint for name, domain in store.domains.items()},
        vocab_size=store.vocab_size,
        context=config.context,
        target=target,
        target_test=target_test,
        curve_points=config.curve_points,
        eos_id=store.eos_id,
        loss_scale=tokens_per_unit("validation"),
        test_sizes=lambda tokens, groups: tokens / tokens_per_unit("test")[groups],
        save_tokenizer=store.save_tokenizer,
    )


def _target(config: TextConfig, cache: Path) -> tuple[GroupedData, GroupedData]:
    """The target set's sequences to choose weights on, and every fifth one to report on."""
    tokens = prepare_target(config.data, str(config.mixmax.target), cache)
    whole = GroupedData({"target": TokenWindows(tokens, config.context)})
    rows = np.arange(whole.sizes[0])
    if len(rows) < 2:
        raise InputError(f"The target set {config.mixmax.target} is shorter than two sequences.")
    fit, test = (whole.select({"target": part}) for part in (rows[rows % 5 > 0], rows[::5]))
    return fit.thinned(config.max_held_out), test.thinned(config.max_held_out)
