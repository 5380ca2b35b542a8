"""Export a run's weights in another trainer's config syntax."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

from mixmix.errors import InputError, listed, suggest, warn
from mixmix.export.formats import FORMATS, Format
from mixmix.export.snippets import DECIMALS, Blend, Entry
from mixmix.mixture import Mixture
from mixmix.mixture.budget import within_useful_passes
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.runs.weights import WeightsFile, read_weights, without_affix

__all__ = ["FORMATS", "export", "parse_paths"]

_PLACEHOLDER = "{domain}"
_TOKENIZER_MARGIN = 1.25
_NEGLIGIBLE_WEIGHT = 0.001
_LONG_EPOCH = 100
"""Length of an epoch, as a multiple of all the data, beyond which it is impractical to build."""


def export(
    run: Path,
    format: str,
    paths: Mapping[str, str] | None = None,
    samples: str | None = None,
    token_budget: float | None = None,
    steps: int | None = None,
) -> str:
    """Format a run's weights as a snippet to paste into another trainer's config.

    Args:
        run: The output folder of a run or a fit, or a weights.json.
        format: A key of `FORMATS`, such as "megatron" or "hf".
        paths: The trainer's path or name for each domain. Domains left out keep their own names.
        samples: "documents" or "packed": whether the trainer samples whole documents or packed
            sequences. Only for trainers that can do either.
        token_budget: The number of tokens that you will train on. Domains that the run found to be
            short of data get lower weights, so that they are not repeated too often.
        steps: The number of steps that you will train for, if the run followed a `Schedule`.

    Returns:
        The snippet: YAML, JSON, Python or command-line flags, depending on the format.

    Raises:
        InputError: for an unknown format or domain, a path that the trainer cannot parse, or a
            schedule that it cannot follow.
    """
    trainer = _find_format(format)
    weights = read_weights(Path(run))
    paths = {  # a fit's domain may be named as its column is
        name if name in weights.weights else without_affix(name): path
        for name, path in (paths or {}).items()
    }
    _check_paths(paths, weights.weights)
    if token_budget is not None and not weights.phases:
        weights = _limit_repetition(run, weights, token_budget)
    if weights.target_training:
        warn(
            "These weights cover the sources only. The run's model was trained on its target for "
            f"{weights.target_training}, so do the same in your trainer."
        )
    blend = partial(_blend, run, trainer, paths, samples, token_budget)
    if len(weights.phases or ()) < 2:
        return trainer.write(blend(weights))
    if trainer.write_phases is None:
        able = listed(name for name, one in FORMATS.items() if one.write_phases)
        raise InputError(
            f"The run followed a schedule, and {format} has no phases. Export to {able}, or write "
            "the phases in order with `mixmix build`."
        )
    firsts = {round(start * (steps or 0)): one for start, one in (weights.phases or {}).items()}
    if token_budget is not None or len(firsts) < len(weights.phases or ()):
        raise InputError(
            "The run followed a schedule. Give --steps, with enough for a step in every phase, and "
            "no --token-budget."
        )
    return trainer.write_phases(
        {step: blend(weights.model_copy(update={"weights": one})) for step, one in firsts.items()}
    )


def _blend(
    run: Path,
    trainer: Format,
    paths: Mapping[str, str],
    samples: str | None,
    token_budget: float | None,
    weights: WeightsFile,
) -> Blend:
    """Convert the weights to the rates at which the trainer must sample."""
    is_packed = _is_packed(weights, trainer, samples)
    per_sample = _units_per_sample(run, weights, is_packed)
    units, files = weights.group_sizes or {}, weights.files or {}
    sizes = {name: units.get(name, 0) / per_sample[name] for name in per_sample}
    rates = {name: weight / per_sample[name] for name, weight in weights.weights.items()}
    if trainer.exhausts_all:
        rates = _without_negligible(rates, weights.weights, sizes)
    passes = {name: _max_passes(weights, name, token_budget) for name in rates}
    entries = [
        Entry(name, paths.get(name), share, passes[name], sizes[name], files.get(name, []))
        for name, share in _rounded_shares(rates).items()
    ]
    unused = [entry.domain for entry in entries if not entry.share]
    if unused and not trainer.takes_zero:
        warn(f"These domains were left out because their weight is 0: {', '.join(unused)}.")
        entries = [entry for entry in entries if entry.share]
    sample_budget = None if token_budget is None else token_budget * sum(rates.values())
    is_chat = bool(weights.share_in_loss)
    return Blend(entries, weights.unit, is_packed, is_chat, sample_budget)


def _find_format(name: str) -> Format:
    """Look up a format, ignoring case, hyphens and underscores (OLMo-core, llamafactory)."""
    for known, trainer in FORMATS.items():
        if known.replace("-", "") == re.sub(r"[-_]", "", name.lower()):
            return trainer
    raise InputError(f"There is no format {name!r}. {suggest(name, FORMATS)}")


def _without_negligible(
    rates: dict[str, float], weights: Mapping[str, float], sizes: Mapping[str, float]
) -> dict[str, float]:
    """Drop the domains of negligible weight that would take a very long epoch to read in full."""
    if not all(sizes.values()):
        sizes = dict.fromkeys(rates, 1)
    least_rate = sum(rates.values()) / (_LONG_EPOCH * sum(sizes.values()))  # per sample of a domain
    slow = [name for name, rate in rates.items() if 0 < rate < least_rate * sizes[name]]
    dropped = [name for name in slow if weights[name] < _NEGLIGIBLE_WEIGHT]
    cost = f"would make an epoch over {_LONG_EPOCH} times as long as the data"
    if dropped:
        warn(f"These domains were left out, since their tiny weights {cost}: {listed(dropped)}.")
    if kept := [name for name in slow if name not in dropped]:
        warn(f"Reading all of {listed(kept)} {cost}. Stream the data, or use only part of it.")
    return {name: rate for name, rate in rates.items() if name not in dropped}


def _max_passes(weights: WeightsFile, domain: str, budget: float | None) -> float:
    """Return how many passes over `domain` the trainer should allow.

    With a token budget, that is the passes it needs, plus a margin for a different tokenizer.
    Without one, it is the number of passes that the run found useful, or a safe default.
    """
    if budget is None or weights.group_sizes is None:
        passes = (weights.useful_passes or {}).get(domain, SAFE_PASSES)
    else:
        passes = _TOKENIZER_MARGIN * weights.weights[domain] * budget / weights.group_sizes[domain]
    return float(max(1, math.ceil(passes)))


def _limit_repetition(run: Path, weights: WeightsFile, tokens: float) -> WeightsFile:
    """Lower the weights of scarce domains that a run of `tokens` would repeat too often."""
    if not 0 < tokens < math.inf:
        raise InputError(f"The token budget is {tokens:g}; it must be above 0.")
    sizes, useful = weights.group_sizes or {}, weights.useful_passes or {}
    if weights.unit != "tokens" or not all(sizes.get(name, 0) > 0 for name in weights.weights):
        raise InputError(
            f"{run} does not record each domain's tokens, so a token budget cannot be applied. "
            "Leave out --token-budget, or give `mixmix fit` the domains' sizes as --tokens."
        )
    shares = within_useful_passes(Mixture(weights.weights), useful, sizes, tokens).as_dict()
    passes = {name: share * tokens / sizes[name] for name, share in shares.items()}
    many = [f"{name} ({count:,.0f})" for name, count in passes.items() if count > SAFE_PASSES]
    if many and not useful:
        warn(
            f"That budget makes many passes over {', '.join(many)}. No domain was memorised in "
            "the run, so the safe number of passes is unknown. To limit the passes, set "
            "mixmax.max_passes."
        )
    return weights.model_copy(update={"weights": shares})


def parse_paths(run: Path, arguments: Iterable[str]) -> dict[str, str]:
    """Parse `--path` arguments into a path for each domain.

    `DOMAIN=PATH` sets one domain's path. A path containing `{domain}` covers all the others.
    """
    domains = read_weights(run).weights
    named: dict[str, str] = {}
    patterned: dict[str, str] = {}
    for argument in arguments:
        # A domain's own name may hold "=", as the folders of a partitioned dataset do.
        if matches := [name for name in domains if argument.startswith(f"{name}=")]:
            name = max(matches, key=len)
            if name in named:
                raise InputError(f"--path gives {name!r} two paths. Give each domain one.")
            named[name] = argument[len(name) + 1 :].replace(_PLACEHOLDER, name)
        elif _PLACEHOLDER in argument:
            patterned = {name: argument.replace(_PLACEHOLDER, name) for name in domains}
        elif "=" in argument:
            unknown, _, path = argument.partition("=")
            named[unknown] = path  # `export` refuses it and names the nearest domain
        else:
            raise InputError(
                f"--path {argument}: write DOMAIN=PATH, or one path with {_PLACEHOLDER} in it."
            )
    return patterned | named


def _check_paths(paths: Mapping[str, str], domains: Mapping[str, float]) -> None:
    for name, path in paths.items():
        if name not in domains:
            raise InputError(f"The run has no domain {name!r}. {suggest(name, domains)}")
        if not path.strip():
            raise InputError(f"The path of {name!r} is empty. Write --path DOMAIN=PATH.")
    owners: dict[str, str] = {}  # path -> first domain that has it
    for name in domains:
        path = paths.get(name, name)
        if owners.setdefault(path, name) != name:
            raise InputError(
                f"{owners[path]!r} and {name!r} both have the path {path!r}. Give each its own "
                "path."
            )


def _is_packed(weights: WeightsFile, trainer: Format, samples: str | None) -> bool:
    """Return True if the trainer samples packed sequences, and False if whole documents."""
    if samples not in (None, "documents", "packed"):
        raise InputError(f"--samples must be 'documents' or 'packed', not {samples!r}.")
    if samples == "documents" and trainer.samples is None:
        raise InputError("This trainer packs the documents itself. Leave --samples out.")
    if weights.unit != "tokens" and trainer.samples is None:
        warn(
            f"These weights are shares of {weights.unit}, and this trainer mixes tokens. "
            f"The two agree only if the groups' {weights.unit} are equally long."
        )
    return (samples or trainer.samples) != "documents"


def _units_per_sample(run: Path, weights: WeightsFile, is_packed: bool) -> Mapping[str, float]:
    """Return each domain's units (e.g. tokens) per sample, to turn weights into sample rates.

    For packed samples, the values are known only up to a factor that all domains share.
    """
    key = "share_in_loss" if is_packed else "mean_document_tokens"
    per_sample = getattr(weights, key) or {}
    ones = dict.fromkeys(weights.weights, 1.0)
    if weights.unit != "tokens" or (is_packed and not per_sample):
        return ones
    used = [name for name, weight in weights.weights.items() if weight]
    for name in used:
        if not 0 < per_sample.get(name, 0) < math.inf:
            fix = "Add it." if is_packed else "Add it, or pass --samples packed."
            raise InputError(
                f'{run} has no "{key}" for {name!r}, so shares of tokens cannot become shares of '
                f"{'sequences' if is_packed else 'documents'}. {fix}"
            )
    return ones | {name: per_sample[name] for name in used}


def _rounded_shares(rates: Mapping[str, float]) -> dict[str, float]:
    """Normalise rates to shares with DECIMALS decimal places.

    The largest share absorbs the rounding error, because samplers check that shares sum to 1.
    """
    whole, total = 10**DECIMALS, sum(rates.values())
    counts = {name: round(rate / total * whole) for name, rate in rates.items()}
    counts[max(counts, key=counts.__getitem__)] += whole - sum(counts.values())
    return {name: count / whole for name, count in counts.items()}
