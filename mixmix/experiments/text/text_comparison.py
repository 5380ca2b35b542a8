"""Compare the methods on the domains of a tokenised corpus."""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mixmix.corpus import TokenStore
from mixmix.corpus.account import leaked_test_documents
from mixmix.corpus.rendering import Renderer
from mixmix.corpus.tokenizer import Tokenizer
from mixmix.data.groups import GroupedData
from mixmix.errors import InputError, listed, warn
from mixmix.experiments.language_comparison import compare
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.language_models.model_building import is_pretrained
from mixmix.experiments.language_models.run_data import LanguageData
from mixmix.experiments.methods.mixmax_text.settings import SEARCHES, STAGE_SETTINGS
from mixmix.experiments.methods.mixmax_text.target_run import score_table
from mixmix.experiments.text.text_config import TextConfig
from mixmix.experiments.text.text_kept_sets import new_keeper
from mixmix.experiments.text.text_overlap import HeldOut, read_held_out
from mixmix.experiments.text.text_rows import AnswerRows, documents_of, rows_of, without_spans
from mixmix.experiments.text.text_targets import read_targets
from mixmix.files import as_path
from mixmix.mixture import Vector
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.runs.folder import RunFolder, digest
from mixmix.runs.log import RunLog
from mixmix.runs.results import MethodResult, Result

_MAX_SHARE_TOO_LONG = 0.1
"""Share of a domain's conversations that may exceed the context without a warning."""


def compare_on(
    store: TokenStore,
    held_out: HeldOut,
    cache: Path,
    config: TextConfig,
    folder: RunFolder,
    log: RunLog,
) -> Result:
    """Train and test each method on the corpus in `store`, and return the run's result."""
    if folder.writes and "mixmax" in config.methods:
        _announce_search(config)
    data = data_of(store, config, cache, held_out)
    experiment = Experiment(config, data, folder, log, cache=cache / "proxies")
    scores = []

    def score(methods: dict[str, MethodResult]) -> None:
        if config.mixmax.scores_target and not experiment.is_sharded:
            scores.append(score_table(experiment, config.mixmax, methods))

    methods = compare(experiment, config.weights_only, score)
    for name, method in methods.items():
        _warn_of_repeated_domains(name, method)
    splits = {name: domain.split("train") for name, domain in store.domains.items()}
    in_loss = {name: split.loss_tokens / len(split.tokens) for name, split in splits.items()}
    # Only the examples that the verdict is on can make it wrong.
    judged = "the target" if config.mixmax.objective == "target" else "the test"
    leaks = leaked_test_documents(store) | {what: len(one) for what, one in held_out.leaks.items()}
    if data.target_test and data.target_documents is not None:
        tested = np.split(data.target_documents, np.cumsum(data.target_test.sizes)[:-1])
        for path, documents in zip(config.target_paths.values(), tested, strict=True):
            what = f"the target {path}"
            leaks[what] = len(np.intersect1d(held_out.leaks.get(what, ()), documents))
    trained_on = {name: count for name, count in leaks.items() if count and name.startswith(judged)}
    result = Result(
        track="text",
        unit="tokens",
        loss_unit=f"nats per {config.loss_per}",
        group_sizes={name: split.loss_tokens for name, split in splits.items()},
        methods=methods,
        objective=config.mixmax.objective,
        trained_on=trained_on or None,
        provenance={
            # Exports need these to convert shares of loss tokens to documents or to all tokens.
            "mean_document_tokens": {
                name: domain.mean_document_tokens * in_loss[name]
                for name, domain in store.domains.items()
            },
            **({"share_in_loss": in_loss} if min(in_loss.values()) < 1 else {}),
            "files": _record_files(store),
            "tokenizer": store.tokenizer_name,
            "tokenizer_fingerprint": store.tokenizer_fingerprint,
            "vocab_size": store.vocab_size,
            "context": config.context,
            "found_on": _search_model_settings(config),
            **({"search": config.search} if "mixmax" in methods else {}),
            "domain_fingerprints": data.fingerprints,
        },
    )
    result.scores = scores[0].if_it_has(result.lead) if scores else None
    return result


def _record_files(store: TokenStore) -> dict[str, list[str]]:
    """Return, for exports, the training files of each domain that is at most 100 record files."""
    return {
        name: [str(as_path(str(file)).absolute()) for file in files]
        for name, files in store.reading.layout.sources["train"].items()
        if name and len(files) <= 100
        if all(getattr(file, "format", None) in ("json", "array", "table") for file in files)
    }


def _warn_of_repeated_domains(name: str, result: MethodResult) -> None:
    if result.search or name in ("unimax", "nearest_source"):  # these limit repetition themselves
        return
    already_reported = result.useful_passes or {}
    repeated = [
        f"{domain} ({passes:.1f})"
        for domain, passes in (result.passes or {}).items()
        if passes > SAFE_PASSES and domain in result.weights and domain not in already_reported
    ]
    if repeated:
        warn(
            f"{name} went through these domains more than {SAFE_PASSES:g} times: "
            f"{', '.join(repeated)}. To limit the passes that the method mixmax makes, set "
            "mixmax.max_passes."
        )


def _search_model_settings(config: TextConfig) -> dict[str, Any]:
    """Return the training settings of the model that the weights are found on."""
    training = config.training(proxy=config.search != "final")
    if training["model"].get("checkpoint"):  # the type and the sizes are then unused defaults
        used = ("checkpoint", "pretrained", "config", "lora")
        training["model"] = {key: value for key, value in training["model"].items() if key in used}
    return training


def _announce_search(config: TextConfig) -> None:
    """Print which search mixmax uses, and warn of settings that do not suit the run."""
    print(f"mixmax {SEARCHES[config.search]} (mixmax.search: {config.search}).", file=sys.stderr)
    if config.mixmax.objective == "worst" and is_pretrained(config.model):
        warn(
            "The objective `worst` steers a pretrained model towards the data on which its loss is "
            "highest, which may be junk. To fine-tune, start from finetune.yaml."
        )
    stage_settings = config.mixmax.model_dump(include=STAGE_SETTINGS, exclude_defaults=True)
    if stage_settings and config.search == "law":
        warn(
            f"mixmax.{min(stage_settings)} has no effect with the search `law`. To use it, set "
            "mixmax.search to stages."
        )


def data_of(
    store: TokenStore, config: TextConfig, cache: Path, held_out: HeldOut | None = None
) -> LanguageData:
    """Build a run's training, validation, test and target rows from a tokenised corpus."""

    def windows(split: str) -> GroupedData:
        for name, domain in store.domains.items():
            if domain.lengths[split] < 2:
                raise InputError(
                    f"The domain {name!r} has too little text for a {split} split. Add text or "
                    "leave it out."
                )
        return rows_of(store.domains, split, config.context, trains_on_chats)

    def tokens_per_unit(split: str) -> Vector:
        if config.loss_per == "token":
            return np.ones(len(store.domains))
        if not store.reading.has_tokenizer:
            raise InputError(
                "`loss_per: byte` needs the tokenizer that produced the token ids, to count their "
                "bytes. Set data.tokenizer."
            )
        splits = [domain.split(split) for domain in store.domains.values()]
        return np.array([one.loss_tokens / max(one.bytes, 1) for one in splits])

    held_out = held_out or read_held_out(config, store, cache)
    trains_on_chats = config.mixmax.train_on_target and any(
        target.domains["target"].answers for target in held_out.targets.values()
    )
    train = without_spans(windows("train"), held_out.left_out, config.context)
    _warn_of_long_conversations(train, config.context)
    # With no tokenizer, a proxy's vocabulary size depends on all domains, so its cache key must.
    vocabulary = "" if store.reading.has_tokenizer else f" of {store.tokenizer_fingerprint}"
    fingerprints = {name: one.fingerprint + vocabulary for name, one in store.domains.items()}
    for name, spans in held_out.left_out.items():
        fingerprints[name] += f" without {digest(spans.tolist())}"
    has_chats = store.reading.manifest.template is not None
    targets = read_targets(config, store, held_out.targets)
    test = windows("test").thinned(config.max_held_out)
    test_splits = {name: domain.split("test") for name, domain in store.domains.items()}
    return LanguageData(
        train=train,
        validation=windows("validation").thinned(config.max_held_out),
        test=test,
        fingerprints=fingerprints,
        vocab_size=store.vocab_size,
        context=config.context,
        target=targets.steering,
        target_train=targets.train,
        target_test=targets.test,
        keeper=new_keeper(config, store, targets.steering, cache),
        test_documents=documents_of(test, test_splits, config.context, store.reading.has_tokenizer),
        target_documents=targets.test_documents,
        curve_points=config.curve_points,
        eos_id=store.eos_id,
        end_of_turn_id=Renderer(store.reading.tokenizer).end_of_turn() if has_chats else None,
        decode=partial(_decode, store.reading.tokenizer) if store.reading.has_tokenizer else None,
        loss_scale=tokens_per_unit("validation"),
        test_sizes=lambda tokens, groups: tokens / tokens_per_unit("test")[groups],
        save_tokenizer=store.save_tokenizer,
    )


def _decode(tokenizer: Tokenizer, tokens: tuple[int, ...]) -> str:
    return tokenizer.decode(np.array([one for one in tokens if one < tokenizer.vocab_size], int))


def _warn_of_long_conversations(train: GroupedData, context: int) -> None:
    long = [
        f"{name} ({rows.share_too_long:.0%})"
        for name, rows in train.datasets.items()
        if isinstance(rows, AnswerRows) and rows.share_too_long > _MAX_SHARE_TOO_LONG
    ]
    if long:
        warn(
            f"Many conversations are longer than the context of {context} tokens, so answers are "
            f"predicted from only part of their prompt: {listed(long)}. Raise context."
        )
