"""Infer the role of a log's column, such as loss, seed or step count, from its name."""

from __future__ import annotations

import re
from enum import StrEnum
from functools import cache


class Role(StrEnum):
    """Meaning of a column. The value is shown to the user as the reason for leaving it out."""

    ID = "an identifier"
    SIZE = "a model size"
    TOKENS = "a count of tokens"
    STEPS = "a count of steps"
    SEED = "a seed"
    SETTING = "a setting"
    CONFIG = "part of the config"
    BOOKKEEPING = "time, cost or other bookkeeping"
    SPREAD = "an error bar"
    LOWER = "a loss"
    HIGHER = "a score"
    UNKNOWN = "unknown"


METRIC_ROLES = (Role.LOWER, Role.HIGHER, Role.UNKNOWN, Role.ID)
"""Roles with which a numeric column may be a metric. True identifiers are read as text."""

_IDENTIFIER = re.compile(
    r"column 1|unnamed 0|no|((run|trial|exp|experiment|job|mix|mixture|model) ?)?"
    r"(id|uuid|idx|index|name|key|number)?"
)
_COUNTED = (
    r"((n|num|number|of|total|train|trainer|training|trained|global|seen|consumed|current|max|"
    r"target|planned|final|budget|count|input|model|non|embedding|embed|[mb]|[mb]illions?|in) ?)*"
)
_COUNTS = {
    Role.SIZE: re.compile(rf"{_COUNTED}(param(eter)?s?|size) ?{_COUNTED}"),
    Role.TOKENS: re.compile(rf"{_COUNTED}tokens? ?{_COUNTED}"),
    Role.STEPS: re.compile(rf"{_COUNTED}(steps?|iter(ation)?s?|checkpoint|ckpt) ?{_COUNTED}"),
}
_CONFIG = re.compile(r"(?i)(config|cfg|params?|hparams|args|tags)[./]")
_LOGGER = re.compile(r"(?i)(.*[./])?_|(system|optim|optimizer|throughput|perf)[./]")
_SETTING = re.compile(
    r"\b(lr|learning rate|batch size|weight decay|dropout|epochs?|grad(ient)? acc\w*( steps)?)$"
)
_BOOKKEEPING = re.compile(
    r"(sum|total|notes?|comments?|status|state|created.*)|(.* )?"
    r"((run|wall ?)?time(stamp)?|date|duration|elapsed|seconds|minutes|hours|cost|t?flop?s|mfu"
    r"|memory|throughput|(per )?sec(ond)?|(grad|gradient|param|weight) ?norm|(z|aux) loss)"
    r"( (s|ms|h|gb))?"
)
_AFTER_METRIC = {
    Role.SPREAD: re.compile(r"\b(stderr|stdev|stddev|std|sem|variance)\b"),
    Role.SETTING: re.compile(r"^ (scale|weight|coef\w*|multiplier)$"),
}
_METRIC = re.compile(
    r"(?P<lower>loss(es)?\b|ppl\b|perplexity|\b(bpb|bpc|bits|nll|cross ?entropy|xent|ce|wer|mse)\b"
    r"|\berr(or)?( rate)?$)"
    r"|accuracy|exact match|\b(acc|len norm|f1|em|bleu|rouge\w*|auc|reward|win rate|pass at)\b"
)


@cache
def words(name: str) -> str:
    """Split a name into lower-case words: `eval/CrossEntropy` becomes `eval cross entropy`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).replace("@", " at ")
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def leaf(name: str) -> str:
    """Return the words of a name's last component, such as `seed` for `config.trainer.seed`."""
    return words(re.split(r"[./](?=[^\W\d])", name)[-1])


@cache
def role_of(name: str) -> Role:
    """Classify a column by its name alone. Return `Role.UNKNOWN` if the name gives no hint."""
    phrase = words(name)
    if _IDENTIFIER.fullmatch(phrase):
        return Role.ID
    for role, pattern in _COUNTS.items():
        if pattern.fullmatch(leaf(name)) and not has_word(name, "val|eval|test"):
            return role
    if phrase.endswith("seed"):
        return Role.SEED
    if _CONFIG.match(name):
        return Role.SETTING if _SETTING.search(phrase) else Role.CONFIG
    if _LOGGER.match(name):
        return Role.BOOKKEEPING
    metric = _metric_word(name)
    for role, pattern in _AFTER_METRIC.items():
        if pattern.search(phrase[metric.end() if metric else 0 :]):
            return role
    # So that loss/ny_time and val_loss_epoch stay metrics, and aux_loss and grad_acc do not.
    can_be_other = not metric or has_word(name, "z|aux|grad|gradient|runtime|sec|second")
    if can_be_other and _SETTING.search(phrase):
        return Role.SETTING
    if can_be_other and _BOOKKEEPING.fullmatch(phrase):
        return Role.BOOKKEEPING
    if metric and not (_BOOKKEEPING.fullmatch(phrase) and leaf(name) == phrase):  # loss_eval_time
        return Role.LOWER if metric["lower"] else Role.HIGHER
    return Role.UNKNOWN


def _metric_word(name: str) -> re.Match[str] | None:
    """Find the last metric word in a name, which decides its direction: `loss` in `acc_loss`."""
    matches = list(_METRIC.finditer(words(name)))
    return matches[-1] if matches else None


def ends_as_a_metric(name: str) -> bool:
    """Return True if the name ends with a metric word, as `arxiv_loss` does.

    Other names are ambiguous: only their values show that `loss_arxiv` is a loss and `loss_spikes`
    is not.
    """
    metric = _metric_word(name)
    return metric is not None and metric.end() == len(words(name))


def has_word(name: str, alternatives: str) -> bool:
    """Return True if the name has a whole word matching `alternatives`, a regular expression."""
    return bool(re.search(rf"\b({alternatives})\b", words(name)))


def is_held_out(name: str) -> bool:
    return has_word(name, "val|valid|validation|eval|test|dev|held ?out")


def is_on_training_data(name: str) -> bool:
    return has_word(name, "train|training") and not is_held_out(name)
