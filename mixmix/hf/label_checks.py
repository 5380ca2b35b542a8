"""Compare the labels of a Trainer's datasets with each other and with the model's head."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from numbers import Real
from typing import Any, NoReturn

import datasets
import numpy as np
import pyarrow as pa
from pyarrow.compute import list_parent_indices, list_value_length
from transformers import Trainer

from mixmix.data.groups import is_map_style
from mixmix.data.streamed import SAMPLE
from mixmix.data.windows import PAD
from mixmix.errors import InputError, listed, warn
from mixmix.hf.named_datasets import subset

LABELS = ("label", "labels", "label_ids")
HEADS = re.compile("Classification|MultipleChoice|Regression")
Report = Callable[[str], None]


class LabelChecks:
    """Checks each dataset's labels in turn, and leaves out rows that have none.

    A user's own model or loss may give any label a meaning, so with those it only warns.
    """

    def __init__(self, trainer: Any) -> None:
        self._trainer, model = trainer, trainer.model
        self._model = model.get_base_model() if hasattr(model, "get_base_model") else model
        self._head = type(self._model).__name__ if _is_stock(self._model) else ""
        has_stock_loss = type(trainer).compute_loss is Trainer.compute_loss
        self._is_stock = bool(self._head) and has_stock_loss and not trainer.compute_loss_func
        self._classes: dict[str, tuple[str, list[str]]] = {}
        """Longest list of class names so far in each column, after the dataset that has it."""

    def check_eval_sets(self, skipped: Collection[str]) -> None:
        """Check and replace the Trainer's evaluation sets, except those named in `skipped`."""
        trainer, sets = self._trainer, self._trainer.eval_dataset
        is_used = trainer.args.eval_strategy != "no"
        if not isinstance(sets, dict):
            trainer.eval_dataset = self.checked("eval_dataset", sets, is_used=is_used)
            return
        for name in [name for name in sets if name not in skipped]:
            sets[name] = self.checked(f"the evaluation set {name!r}", sets[name], is_used=is_used)

    def checked(self, what: str, dataset: Any, sample: Any = None, is_used: bool = True) -> Any:
        """Return `dataset` without its unlabelled rows, after reporting any other fault.

        Args:
            what: how messages name the dataset.
            sample: its first rows, if it is a stream.
            is_used: False if the run may never read the dataset, which is then never refused.
        """
        has_loss_per_source = isinstance(getattr(self._trainer, "loss", None), dict)
        # A language model ignores a class column that is left in its data.
        if has_loss_per_source or (self._head and not HEADS.search(self._head)):
            return dataset
        report: Report = _refuse if self._is_stock and is_used else warn
        features = getattr(dataset, "features", None)
        features = features if isinstance(features, Mapping) else {}
        self._compare_classes(what, features, warn if _has_transform(dataset) else report)
        rows = sample or dataset
        first = rows[0] if is_map_style(rows) and len(rows) else None
        key = next((key for key in LABELS if isinstance(first, Mapping) and key in first), None)
        if first is None or key is None or not self._is_worth_reading(first[key]):
            return dataset
        is_table = isinstance(rows, datasets.Dataset) and not _has_transform(rows)
        if not (is_table or isinstance(rows, list | tuple)):  # it may be slow to read
            rows = [rows[row] for row in range(0, len(rows), len(rows) // SAMPLE + 1)]
        has_names = any(hasattr(features.get(column), "names") for column in LABELS)
        classes = self._class_count(what, rows)
        masks, lowest, highest = [], 0, 0
        for labels in _column(rows, key):
            is_missing, numbers = _read_labels(labels, has_names)
            lowest, highest = numbers.min(initial=lowest), numbers.max(initial=highest)
            masks.append(is_missing)
        if classes and (lowest < 0 or highest >= classes):
            (report if _is_stock(self._trainer.data_collator) else warn)(
                f"There is a label {lowest or highest} in {what}, but the model's classes are 0 to "
                f"{classes - 1}. Renumber the labels, or set the model's num_labels. To ignore a "
                "label, make it -100."
            )
        kept = np.flatnonzero(~np.concatenate(masks))
        if len(kept) == len(rows):
            return dataset
        count = f"{len(rows) - len(kept):,} of {len(rows):,} rows"
        cause = f"have no label ({key!r} is None, not finite, or a ClassLabel of -1)"
        if not self._is_stock or not len(kept) or rows is not dataset:
            report(f"{count} read from {what} {cause}. Remove such rows, or label them.")
            return dataset
        warn(f"{count} of {what} {cause}, and are left out.")
        return subset(dataset, kept)

    def _compare_classes(self, what: str, features: Mapping[str, Any], report: Report) -> None:
        """Report class names that differ from an earlier dataset's at the same number."""
        found = {k: getattr(getattr(f, "feature", f), "names", None) for k, f in features.items()}
        if names := next(filter(None, map(found.get, LABELS)), None):
            found = {"labels": names}
        elif "Classification" in self._head:  # the labels may be made from a column such as tags
            report = warn
        else:
            return
        for column, own in found.items():
            if not own or "MultipleChoice" in self._head:
                continue
            other, theirs = self._classes.setdefault(column, (what, own))
            ours, earlier = ([name.casefold() for name in each] for each in (own, theirs))
            is_renumbered = any(a in earlier and earlier.index(a) != n for n, a in enumerate(ours))
            if ours[: len(earlier)] != earlier[: len(ours)]:
                # Names that merely differ, as "neg" and "negative" do, may mean the same classes.
                (report if is_renumbered else warn)(
                    f"The ClassLabel names of {column!r} are [{listed(theirs, most=20)}] in "
                    f"{other}, but [{listed(own, most=20)}] in {what}. Labels are mixed by number, "
                    "so give each class one number, as Dataset.align_labels_with_mapping does."
                )
            elif len(own) > len(theirs):
                self._classes[column] = what, own

    def _is_worth_reading(self, label: Any) -> bool:
        """Return True for a classifier's labels or single numbers, but not for text or boxes."""
        is_number = isinstance(label, Real) or getattr(label, "ndim", None) == 0
        return is_number or label is None or "Classification" in self._head

    def _class_count(self, what: str, rows: Any) -> int | None:
        """Return the number of classes or choices that the head picks from, if that is known."""
        if "MultipleChoice" in self._head and "input_ids" in rows[0]:
            parts = map(list_value_length, _column(rows, "input_ids"))
            counts = {count for part in parts for count in part.to_pylist()}
            if len(counts) > 1 and _is_stock(self._trainer.data_collator):
                warn(
                    f"The rows of {what} have {min(counts)} to {max(counts)} choices, but a batch "
                    "needs one number of choices. Split it into a dataset for each number."
                )
            return max(counts)
        if "Classification" not in self._head or not self._is_stock:
            return None
        config = self._model.config
        count = max(config.num_labels, getattr(self._model, "num_labels", 0))
        return None if count == 1 or config.problem_type == "regression" else count


def _read_labels(labels: pa.Array, has_names: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the rows whose label is missing, and the class numbers in the others."""
    is_missing, rows = np.array(labels.is_null()), np.arange(len(labels))
    while hasattr(labels.type, "value_field"):  # a label for each token or class
        rows, labels = rows[list_parent_indices(labels).to_numpy()], labels.flatten()
    is_integer = pa.types.is_integer(labels.type)
    if not (is_integer or pa.types.is_floating(labels.type)):
        return is_missing, np.zeros(0, int)
    values = labels.to_numpy(zero_copy_only=False)  # None becomes NaN
    is_missing[rows[~np.isfinite(values) | (has_names & (values == -1))]] = True
    return is_missing, values[is_integer & ~is_missing[rows] & (values != PAD)].astype(int)


def _column(rows: Any, key: str) -> Iterator[pa.Array]:
    """Yield a column of a table or a list of rows, in parts."""
    if isinstance(rows, datasets.Dataset):
        for table in rows.select_columns(key).with_format("arrow").iter(1000):
            yield table[key].combine_chunks()
        return
    for start in range(0, len(rows), 1000):
        values = (row.get(key) for row in rows[start : start + 1000])
        yield pa.array([one.tolist() if hasattr(one, "tolist") else one for one in values])


def _has_transform(dataset: Any) -> bool:
    return isinstance(dataset, datasets.Dataset) and dataset.format["type"] == "custom"


def _is_stock(part: Any) -> bool:
    return getattr(part, "__module__", "").startswith("transformers.")


def _refuse(message: str) -> NoReturn:
    raise InputError(message)
