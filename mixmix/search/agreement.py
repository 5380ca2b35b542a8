"""Weigh sources for a target whose answers are classes, by whether their answers agree with it.

A short fine-tune learns such a task's format long before it learns the task, so it cannot tell a
source from a copy with wrong labels. A linear classifier learns much of the task at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixmix.mixture import Vector
from mixmix.runs.target_results import CLEAR_AGREEMENT
from mixmix.search.answers import Question, Tokens

RIDGE = 0.3
"""Penalty of the linear classifiers, whose features have a mean squared length of 1."""
RESAMPLES = 200
MIN_ROWS = 8
"""Fewest rows with the target's answers for which a source's classifier is fitted."""


class Agreement(NamedTuple):
    """Evidence about K sources, from one target."""

    shares: NDArray
    """(B, K) shares of examples, for each resample of the target's and the sources' rows."""
    z: dict[int, float]
    """Agreement in standard errors, for each source that gives the target's answers."""


def compare_answers(
    target: Sequence[Question],
    sources: Sequence[Sequence[Question]],
    embed: Callable[[Sequence[Tokens]], NDArray],
    rng: np.random.Generator,
) -> Agreement:
    """Share out the target's examples among the sources.

    Each example goes to the sources that give its answer, in proportion to (likeness × agreement)².
    Likeness is the cosine between its prompt's n-grams and a source's mean. Agreement is how well a
    linear classifier fitted on the source predicts the target's answers. An example whose answer no
    source gives is shared by likeness alone. A source that contradicts the target gets nothing.

    Args:
        sources: a sample of each source's rows. A row without a right answer has an empty one.
    """
    classes = {answer: n for n, answer in enumerate(dict.fromkeys(one.answer for one in target))}
    parts = [target, *sources]
    ends = np.cumsum([len(part) for part in parts])
    words = _ngram_features([one.prompt for part in parts for one in part])
    own_words, *source_words = (
        words[end - len(p) : end] for p, end in zip(parts, ends, strict=True)
    )
    labels = np.array([classes[one.answer] for one in target])
    own_states = None
    likeness = np.zeros((len(target), len(sources)))
    gives = np.zeros_like(likeness, bool)
    trust, z = np.zeros((RESAMPLES, len(sources))), {}
    counts, luck = _resampled(rng, len(target)), np.ones_like(trust)
    for group, (rows, features) in enumerate(zip(sources, source_words, strict=True)):
        centre = features.sum(axis=0)
        likeness[:, group] = own_words @ centre / max(np.linalg.norm(centre), 1e-12)
        by_row = features @ own_words.sum(axis=0) + 1e-12
        luck[:, group] = _resampled(rng, len(rows)) @ by_row / by_row.sum() if rows else 1
        theirs = np.array([classes.get(one.answer, -1) for one in rows], int)
        if len(shared := np.flatnonzero(theirs >= 0)) < min(MIN_ROWS, max(len(rows), 1)):
            continue
        if own_states is None:
            own_states = embed([one.prompt for one in target])
        states = np.vstack([embed([rows[n].prompt for n in shared.tolist()]), own_states])
        kernel = _kernel(sparse.vstack([features[shared], own_words]), states)
        z[group], trust[:, group] = _agreement(kernel, theirs[shared], labels, counts, rng)
        gives[:, group] = np.isin(labels, theirs)
        likeness[:, group] *= np.sqrt(len(shared) / len(rows))
    is_allowed = np.array([z.get(group, 0) > -CLEAR_AGREEMENT for group in range(len(sources))])
    is_allowed &= [len(rows) > 0 for rows in sources]
    gives &= is_allowed
    shares = []
    for count, agreement, factor in zip(counts, trust, luck, strict=True):
        claims = np.where(gives.any(1, keepdims=True), gives * agreement.clip(1e-6), is_allowed)
        claims = (claims * (factor * likeness + 1e-6)) ** 2
        shares.append(count @ (claims / claims.sum(1, keepdims=True).clip(1e-300)) / count.sum())
    return Agreement(np.array(shares), z)


def _agreement(
    kernel: NDArray, theirs: NDArray, ours: NDArray, counts: NDArray, rng: np.random.Generator
) -> tuple[float, Vector]:
    """Return a source's agreement in standard errors, and its (B,) value in each resample.

    `kernel` covers the source's rows and then the target's. `counts` resamples the target.
    """
    size, half = len(theirs), len(theirs) // 2
    effects, error = _covariances(kernel[:size, :size], kernel[size:, :size], theirs, ours)
    draws = np.einsum("bt,tb->b", counts, effects @ _resampled(rng, size).T)
    # A classifier that fails on its own source, as on minimal pairs, proves nothing either way.
    own, own_error = _covariances(
        kernel[:half, :half], kernel[half:size, :half], theirs[:half], theirs[half:]
    )
    if not (own.sum() > own_error > 0 and error > 0):
        return 0.0, draws - effects.sum()
    return float(effects.sum() / error), draws


def _covariances(
    train: NDArray, test: NDArray, train_labels: NDArray, test_labels: NDArray
) -> tuple[NDArray, float]:
    """Fit ridge regression to some labels, and compare its predictions with the test labels.

    Returns:
        The (test, train) terms whose sum is the covariance of predictions and labels, and the
        standard deviation of that sum if the test labels were shuffled. Centring both makes it
        blind to how common each label is.
    """
    if min(len(train_labels), len(test_labels)) < 2:
        return np.zeros(test.shape), 0.0
    one_hot = np.eye(max(train_labels.max(), test_labels.max()) + 1)
    fitted, tested = (one_hot[y] - one_hot[y].mean(0) for y in (train_labels, test_labels))
    smoother = np.linalg.solve(train + RIDGE * np.eye(len(train)), test.T).T
    smoother -= smoother.mean(0)
    predicted = smoother @ fitted
    variance = ((predicted.T @ predicted) * (tested.T @ tested)).sum() / (len(test) - 1)
    return smoother * (tested @ fitted.T) / len(test), float(np.sqrt(variance) / len(test))


def _resampled(rng: np.random.Generator, size: int) -> NDArray:
    """Return (B, size) weights with mean 1, for a Bayesian bootstrap."""
    return rng.dirichlet(np.ones(size), RESAMPLES) * size


def _ngram_features(prompts: Sequence[Tokens]) -> sparse.csr_array:
    """Return unit-length TF-IDF rows of the prompts' tokens and pairs of tokens."""
    columns: dict[object, int] = {}
    rows = [
        [columns.setdefault(gram, len(columns)) for gram in {*one, *pairwise(one)}]
        for one in prompts
    ]
    found = np.array([column for row in rows for column in row], int)
    owners = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    values = np.log(len(rows) / np.bincount(found))[found]
    values /= np.sqrt(np.bincount(owners, values**2)).clip(1e-12)[owners]
    return sparse.csr_array((values, (owners, found)), (len(rows), len(columns)))


def _kernel(words: sparse.csr_array, states: NDArray) -> NDArray:
    """Return the rows' inner products, to which n-grams and hidden states contribute equally."""
    states = np.nan_to_num(states)
    states = (states - states.mean(0)) / states.std(0).clip(1e-6)
    total = np.zeros((len(states), len(states)))
    for products in ((words @ words.T).toarray(), states @ states.T):
        centred = products - products.mean(0) - products.mean(1)[:, None] + products.mean()
        total += centred / max(2 * np.diag(centred).mean(), 1e-9)
    return total
