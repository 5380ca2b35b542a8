"""Compare the methods on the domains of a tokenised corpus."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np

from mixmix.corpus import TokenStore
from mixmix.data.groups import GroupedData
from mixmix.errors import InputError, listed, warn
from mixmix.experiments.language_comparison import compare
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.language_models.model_building import is_pretrained
from mixmix.experiments.language_models.run_data import LanguageData
from mixmix.experiments.methods.mixmax_text.settings import SEARCHES, STAGE_SETTINGS
from mixmix.experiments.text.text_config import TextConfig
from mixmix.experiments.text.text_kept_sets import keeper_of
from mixmix.experiments.text.text_rows import AnswerRows, documents_of, rows_of
from mixmix.experiments.text.text_targets import read_targets
from mixmix.mixture import Vector
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.runs.folder import RunFolder
from mixmix.runs.log import RunLog
from mixmix.runs.results import Result

_MOST_TOO_LONG = 0.1


def compare_on(
    store: TokenStore, cache: Path, config: TextConfig, folder: RunFolder, log: RunLog
) -> Result:
    if folder.writes and "mixmax" in config.methods:
        _name_the_search(config)
    data = data_of(store, config, cache)
    experiment = Experiment(config, data, folder, log, cache=cache / "proxies")
    methods = compare(experiment, config.weights_only)
    for name, method in methods.items():
        explained = method.useful_passes or {}
        passes = {g: n for g, n in (method.passes or {}).items() if g not in explained}
        if method.search or name == "unimax":  # their passes are by design
            continue
        if repeated := [f"{g} ({n:.1f})" for g, n in passes.items() if n > SAFE_PASSES]:
            warn(
                f"{name} went through these domains more than {SAFE_PASSES:g} times: "
                f"{', '.join(repeated)}. mixmax.max_passes caps that for mixmax."
            )
    splits = {name: domain.split("train") for name, domain in store.domains.items()}
    in_loss = {name: split.loss_tokens / len(split.tokens) for name, split in splits.items()}
    return Result(
        track="text",
        unit="tokens",
        loss_unit=f"nats per {config.loss_per}",
        group_sizes={name: split.loss_tokens for name, split in splits.items()},
        methods=methods,
        objective=config.mixmax.objective,
        provenance={
            # These turn shares of the tokens that count into shares of documents, or of all tokens.
            "mean_document_tokens": {
                name: domain.mean_document_tokens * in_loss[name]
                for name, domain in store.domains.items()
            },
            **({"share_in_loss": in_loss} if min(in_loss.values()) < 1 else {}),
            "tokenizer": store.tokenizer_name,
            "tokenizer_fingerprint": store.tokenizer_fingerprint,
            "vocab_size": store.vocab_size,
            "context": config.context,
            "found_on": _found_on(config),
            **({"search": config.search} if "mixmax" in methods else {}),
            "domain_fingerprints": data.fingerprints,
        },
    )


def _found_on(config: TextConfig) -> dict[str, Any]:
    training = config.training(proxy=config.search != "final")
    if training["model"].get("checkpoint"):  # the type and the sizes are then unused defaults
        named = ("checkpoint", "pretrained", "config")
        training["model"] = {key: one for key, one in training["model"].items() if key in named}
    return training


def _name_the_search(config: TextConfig) -> None:
    print(f"mixmax {SEARCHES[config.search]} (mixmax.search: {config.search}).", file=sys.stderr)
    is_by_raw_loss = config.mixmax.objective == "worst" and is_pretrained(config.model)
    if is_by_raw_loss:
        warn(
            "The objective `worst` steers a pretrained model to what it finds hardest, which may "
            "be junk. To fine-tune, start from finetune.yaml."
        )
    idle = config.mixmax.model_dump(include=STAGE_SETTINGS, exclude_defaults=True)
    if idle and config.search == "law":
        warn(f"mixmax.{min(idle)} has no effect on a law. For stages, set mixmax.search to stages.")


def data_of(store: TokenStore, config: TextConfig, cache: Path) -> LanguageData:
    def windows(split: str) -> GroupedData:
        for name, domain in store.domains.items():
            if domain.lengths[split] < 2:
                raise InputError(f"The domain {name!r} has too little text for a {split} split.")
        return rows_of(store.domains, split, config.context)

    def tokens_per_unit(split: str) -> Vector:
        if config.loss_per == "token":
            return np.ones(len(store.domains))
        if not store.reading.has_tokenizer:
            raise InputError("loss_per: byte needs the tokenizer of the ids. Set data.tokenizer.")
        splits = [domain.split(split) for domain in store.domains.values()]
        return np.array([one.loss_tokens / max(one.bytes, 1) for one in splits])

    train = windows("train")
    _warn_of_long_conversations(train, config.context)
    # With no tokenizer, the other domains have a say in the size of a proxy's vocabulary.
    vocabulary = "" if store.reading.has_tokenizer else f" of {store.tokenizer_fingerprint}"
    targets = read_targets(config, store, cache)
    test = windows("test").thinned(config.max_held_out)
    test_splits = {name: domain.split("test") for name, domain in store.domains.items()}
    return LanguageData(
        train=train,
        validation=windows("validation").thinned(config.max_held_out),
        test=test,
        fingerprints={name: one.fingerprint + vocabulary for name, one in store.domains.items()},
        vocab_size=store.vocab_size,
        context=config.context,
        target=targets.steering,
        target_test=targets.test,
        keeper=keeper_of(config, store, targets.steering, cache),
        test_documents=documents_of(test, test_splits, config.context, store.reading.has_tokenizer),
        target_documents=targets.test_documents,
        curve_points=config.curve_points,
        eos_id=store.eos_id,
        loss_scale=tokens_per_unit("validation"),
        test_sizes=lambda tokens, groups: tokens / tokens_per_unit("test")[groups],
        save_tokenizer=store.save_tokenizer,
    )


def _warn_of_long_conversations(train: GroupedData, context: int) -> None:
    shares = {n: r.share_too_long for n, r in train.datasets.items() if isinstance(r, AnswerRows)}
    if long := [
        f"{name} ({share:.0%})" for name, share in shares.items() if share > _MOST_TOO_LONG
    ]:
        warn(
            f"Many conversations are longer than the context of {context} tokens, so answers are "
            f"predicted from a part of their prompt: {listed(long)}. Raise context."
        )
