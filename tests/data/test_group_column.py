import datasets
import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import TensorDataset

from mixmix import InputError, MixMaxDataModule

SITES = np.array(["south", "north", "north", "west"] * 10)
ROWS = torch.arange(len(SITES))


def batches(data, count=6):
    loader = iter(data.train_dataloader())
    return [next(loader) for _ in range(count)]


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.array,
        pd.Series,
        pd.Categorical,
        lambda sites: datasets.Dataset.from_dict({"s": sites})["s"],
    ],
)
def test_labels_give_the_batches_of_one_dataset_per_group(convert):
    by_name = {name: TensorDataset(ROWS[name == SITES]) for name in ("north", "south", "west")}
    ours = MixMaxDataModule(TensorDataset(ROWS), groups=convert(SITES), batch_size=4)
    theirs = MixMaxDataModule(by_name, batch_size=4)
    assert ours.names == theirs.names
    for one, other in zip(batches(ours), batches(theirs), strict=True):
        assert one.data[0].tolist() == other.data[0].tolist()
        assert one.groups.tolist() == other.groups.tolist()


@pytest.mark.parametrize("make", [datasets.Dataset.from_list, list])
def test_a_column_gives_the_groups_of_every_split(make):
    rows = [{"row": row, "site": str(site)} for row, site in enumerate(SITES)]
    data = MixMaxDataModule(make(rows[:20]), make(rows[20:32]), make(rows[32:]), groups="site")
    loaders = {
        range(20): data.train_dataloader(),
        range(20, 32): data.val_dataloader(),
        range(32, 40): data.test_dataloader(),
    }
    for allowed, loader in loaders.items():
        batch, groups = next(iter(loader))
        assert set(batch["row"].tolist()) == set(allowed)
        assert [data.names[group] for group in groups] == SITES[batch["row"]].tolist()


def test_a_column_is_read_without_transforming_the_rows():
    table = datasets.Dataset.from_dict({"row": ROWS.tolist(), "site": SITES.tolist()})
    doubled = table.with_transform(lambda rows: {"double": [2 * row for row in rows["row"]]})
    data = MixMaxDataModule(doubled.select(range(39, -1, -1)), groups="site")
    batch, groups = batches(data, 1)[0]
    assert [data.names[group] for group in groups] == SITES[batch["double"] // 2].tolist()


def test_class_labels_keep_their_names_and_scalar_tensors_are_numbers():
    table = datasets.Dataset.from_dict({"site": SITES}).class_encode_column("site")
    assert MixMaxDataModule(table, groups="site").names == ("north", "south", "west")
    assert MixMaxDataModule(ROWS, groups=list(ROWS % 2)).names == ("0", "1")


def test_several_columns_make_a_group_of_each_combination():
    pairs = torch.stack([ROWS % 2, ROWS // 30], dim=1)
    groups = {"train": pairs, "validation": pairs[28:32]}
    data = MixMaxDataModule(ROWS, ROWS[28:32], groups=groups)
    assert data.names == ("0 & 0", "0 & 1", "1 & 0", "1 & 1")
    assert (data.train.sizes, data.validation.sizes) == ([15, 5, 15, 5], [1, 1, 1, 1])


@pytest.mark.parametrize(
    ("arguments", "groups", "message"),
    [
        ([ROWS], None, "groups="),
        ([ROWS], SITES[:5], "each of the 40 rows"),
        ([ROWS], [None, *SITES[1:]], "missing in 1 rows, first in row 0"),
        ([ROWS], "site", "no column 'site'"),
        ([ROWS, ROWS], SITES, "'train': ..., 'validation': ..."),
        ([ROWS, ROWS[:3]], {"train": SITES, "validation": SITES[:3]}, "'west' must be in both"),
        ([{"a": ROWS}], SITES, "leave `groups` out"),
        ([iter(ROWS)], SITES, "__getitem__"),
        ([pd.DataFrame({"site": SITES})], "site", "is a DataFrame"),
        ([[]], "site", "empty"),
    ],
)
def test_bad_groups_are_refused_by_cause(arguments, groups, message):
    with pytest.raises(InputError, match=message):
        MixMaxDataModule(*arguments, groups=groups)
