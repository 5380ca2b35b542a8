"""Offer MixMaxHead: the paper's Algorithm 1 under covariate shift, on frozen features."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_softmax, logsumexp
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from mixmix.data.row_labels import from_tensor, number_groups
from mixmix.errors import InputError, listed, warn
from mixmix.head.pair_regression import PairFit, PairRegression
from mixmix.mixture import Mixture, Scores, solve
from mixmix.mixture.mixture import group_names
from mixmix.tabular.group_labels import ROUTING_HINT, check_group_count

if TYPE_CHECKING:
    from mixmix.head.layer import MixtureLayer

PENALTIES = 10 ** np.arange(-1, -7.5, -0.5)
"""Strengths of the L2 penalty to try, in this order."""
OVERFIT_RATIO = 1.2
"""Multiple of the lowest out-of-fold loss beyond which no weaker penalty is tried.

A small rise is no reason to stop: features of a small scale are only used under a weak penalty.
"""
PRIOR_ROWS = 50
"""Size of the smallest group at which the weights are half the solver's and half even.

Weights solved on few rows fit their noise. The even part also keeps every class in the model.
"""


class Pairs(NamedTuple):
    """The combinations of group and class that occur in the data."""

    groups: NDArray[np.intp]
    classes: NDArray[np.intp]


class MixMaxHead(ClassifierMixin, BaseEstimator):
    """Fits the last layer that is best for the worst group, on a network's frozen features.

    One multinomial regression predicts each row's pair of group and label, with the groups weighted
    evenly. The classifier is f(y|x) ∝ Σ_g λ_g p(g, y|x), and the weights λ minimise the worst
    group's cross-entropy on out-of-fold predictions. They are moved towards even weights when a
    group has few rows. Fit the head on rows that the network was not trained on, such as the
    validation set. Predicting needs no groups.

    Args:
        penalty: strength of the L2 penalty, relative to the features' total variance. By default
            the out-of-fold loss chooses it.
        folds: number of cross-validation folds.
        random_state: seed for assigning rows to folds.

    Attributes:
        classes_: the labels, in the order of the predicted probabilities.
        weights_: each group's weight λ, by its label.
        group_losses_: each group's out-of-fold cross-entropy at those weights, by its label.
        penalty_: strength of the penalty that was used.

    >>> rng = np.random.default_rng(0)
    >>> label, cue = rng.integers(2, size=(2, 400))
    >>> features = np.c_[label, 3 * cue] + 0.3 * rng.normal(size=(400, 2))
    >>> head = MixMaxHead().fit(features, label, groups=np.c_[label, cue])
    >>> head.predict([[1, 0], [0, 3]])
    array([1, 0])
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        penalty: float | None = None,
        *,
        folds: int = 5,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.penalty = penalty
        self.folds = folds
        self.random_state = random_state

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit the regression and solve for the groups' weights.

        Args:
            X: (N, D) features, as an array, a data frame or a tensor.
            y: (N,) each row's class.
            groups: (N,) each row's group, or several columns whose combinations are the groups.
                Without it, each class is a group.

        Returns:
            The head, fitted.

        Raises:
            InputError: if a setting is out of range, there is only one class, a row has no group,
                or there are more than 200 groups.
        """
        self._check_settings()
        X, y = validate_data(self, from_tensor(X), from_tensor(y), dtype=np.float32)
        check_classification_targets(y)
        classes, class_of_row = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError("The labels have only one class, so there is nothing to classify.")
        if groups is None:
            warn(f"No groups were given, so each class is treated as a group. {ROUTING_HINT}")
        group_of_row, labels = number_groups(y if groups is None else groups, len(X))
        names, sizes = group_names(labels, len(labels)), np.bincount(group_of_row)
        self._check_groups(names, sizes)

        rows = np.stack([group_of_row, class_of_row])
        distinct, pair_of_row = np.unique(rows, axis=1, return_inverse=True)
        pairs, row_weights = Pairs(*distinct), 1 / (len(sizes) * sizes[group_of_row])
        regression = PairRegression(X, pair_of_row, row_weights, self._assign_folds(pair_of_row))

        def row_losses(fit: PairFit, log_weights: NDArray | float = 0.0) -> NDArray:
            log_p = _sum_pairs(log_softmax(fit.out_of_fold + log_weights, axis=1), pairs.classes)
            return -log_p[np.arange(len(X)), class_of_row]

        self.penalty_, fit = self._best_fit(regression, lambda fit: row_weights @ row_losses(fit))
        best = _solve(fit.out_of_fold, pairs, group_of_row, class_of_row, names).weights
        even_share = PRIOR_ROWS / (PRIOR_ROWS + sizes.min())
        weights = (1 - even_share) * best + even_share / len(names)
        log_weights = np.log(weights[pairs.groups])
        group_losses = np.bincount(group_of_row, row_losses(fit, log_weights)) / sizes

        self.classes_ = classes
        self.weights_ = dict(zip(labels, weights.tolist(), strict=True))
        self.group_losses_ = dict(zip(labels, group_losses.tolist(), strict=True))
        self._pair_classes, self._coef = pairs.classes, fit.coef.astype(float)
        self._intercept = fit.intercept + log_weights
        return self

    def predict_log_proba(self, X: Any) -> NDArray:
        """Predict the log-probability of each class.

        Args:
            X: (N, D) features, as in `fit`.

        Returns:
            An (N, classes) array.
        """
        check_is_fitted(self)
        X = validate_data(self, from_tensor(X), dtype=np.float32, reset=False)
        log_pairs = log_softmax(X @ self._coef.T + self._intercept, axis=1)
        return _sum_pairs(log_pairs, self._pair_classes)

    def predict_proba(self, X: Any) -> NDArray:
        """Predict the probability of each class.

        Args:
            X: (N, D) features, as in `fit`.

        Returns:
            An (N, classes) array.
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> NDArray:
        """Predict each row's most probable class.

        Args:
            X: (N, D) features, as in `fit`.

        Returns:
            An (N,) array of labels.
        """
        positions = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[positions]

    def to_torch(self) -> MixtureLayer:
        """Build a torch module to put in place of the network's last layer.

        Returns:
            A module, on the CPU, from (..., D) features to the log-probabilities of `classes_`.
            They can be used wherever logits are.
        """
        from mixmix.head.layer import MixtureLayer

        check_is_fitted(self)
        if self.classes_.dtype.kind in "iu" and any(self.classes_ != range(len(self.classes_))):
            warn(
                f"The labels are not the numbers 0 to {len(self.classes_) - 1}, so the layer's "
                "output i stands for `classes_[i]`. If a class is missing, add rows of it."
            )
        return MixtureLayer(self._coef, self._intercept, self._pair_classes)

    def _check_settings(self) -> None:
        if self.penalty is not None and not 0 < self.penalty < np.inf:
            raise InputError(f"penalty is {self.penalty}; it must be above 0, or None.")
        if not isinstance(self.folds, int | np.integer) or self.folds < 2:
            raise InputError(f"folds is {self.folds}; it must be a whole number, 2 or more.")

    def _check_groups(self, names: tuple[str, ...], sizes: NDArray) -> None:
        check_group_count(len(names))
        if (is_small := sizes < self.folds).any():
            warn(
                f"Group {listed(map(repr, names), is_small)} has fewer rows than the {self.folds} "
                "folds, so its loss and its weight are unreliable. Add rows, or merge groups."
            )

    def _assign_folds(self, pair_of_row: NDArray) -> NDArray:
        """Deal the rows of each pair into the folds in turn, in a random order."""
        shuffled = check_random_state(self.random_state).permutation(len(pair_of_row))
        order = shuffled[np.argsort(pair_of_row[shuffled], kind="stable")]
        folds = np.empty_like(order)
        folds[order] = np.arange(len(order)) % self.folds
        return folds

    def _best_fit(
        self, regression: PairRegression, loss_of: Callable[[PairFit], float]
    ) -> tuple[float, PairFit]:
        """Weaken the penalty until the fit overfits, and return the best penalty with its fit."""
        first, *weaker = PENALTIES.tolist() if self.penalty is None else [self.penalty]
        best_penalty, best = first, regression.fit(first)
        lowest = loss_of(best)
        for penalty in weaker:
            fit = regression.fit(penalty)
            if (loss := loss_of(fit)) < lowest:
                best_penalty, best, lowest = penalty, fit, loss
            elif loss > OVERFIT_RATIO * lowest:
                break
        return best_penalty, best


def _solve(
    log_pairs: NDArray, pairs: Pairs, groups: NDArray, classes: NDArray, names: tuple[str, ...]
) -> Mixture:
    """Find the groups' weights at which the worst group's loss is lowest.

    `log_pairs` holds log p(g, y|x), with a row for each example and a column for each pair.
    """
    log_density = _sum_pairs(log_pairs, pairs.groups)
    with_own_class = np.where(pairs.classes == classes[:, None], log_pairs, -np.inf)
    log_likelihood = _sum_pairs(with_own_class, pairs.groups) - log_density
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The weights have collapsed")  # `fit` evens them out
        return solve(Scores(log_likelihood, groups, names=names, log_density=log_density))


def _sum_pairs(log_pairs: NDArray, owners: NDArray) -> NDArray:
    """Add up the probabilities of the pairs that share a group, or a class, in logarithms."""
    columns = [logsumexp(log_pairs[:, owners == k], axis=1) for k in range(owners.max() + 1)]
    return np.stack(columns, axis=1)
