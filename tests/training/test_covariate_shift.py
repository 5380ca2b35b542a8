import warnings

import pytest
import torch
from torch.utils.data import TensorDataset

from mixmix import MixMaxDataModule, MixMaxModule, MixmixWarning, ProxyTrainer
from mixmix.data.groups import GroupedData
from mixmix.training.covariate_shift import warn_of_covariate_shift


class Logistic(MixMaxModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Linear(4, 2)

    def losses(self, data):
        return torch.nn.functional.cross_entropy(self.net(data[0]), data[1], reduction="none")


def group(label_of, shift=0.0):
    x = torch.randn(150, 4) + shift
    return TensorDataset(x, label_of(x).long())


def positive(x):
    return x[:, 0] > x[:, 1]


def test_proxies_of_groups_with_one_label_each_warn_and_name_the_remedy():
    torch.manual_seed(0)
    groups = {f"class {y}": group(lambda x, y=y: torch.full((len(x),), y)) for y in (0, 1)}
    data = MixMaxDataModule(groups)
    proxies = ProxyTrainer(Logistic, max_steps=1, accelerator="cpu", enable_progress_bar=False)
    with pytest.warns(MixmixWarning, match="Each group has only one label.*MixMaxHead"):
        proxies.fit(data).scores(data)


def test_groups_with_different_inputs_warn():
    torch.manual_seed(0)
    with pytest.warns(MixmixWarning, match="told apart by their inputs"):
        warn_of_covariate_shift(GroupedData({"a": group(positive), "b": group(positive, 1.5)}))


def test_text_with_one_label_per_group_warns():
    groups = {f"{y}": [{"input_ids": [5, 6], "labels": y}] * 9 for y in (0, 1)}
    with pytest.warns(MixmixWarning, match="only one label"):
        warn_of_covariate_shift(GroupedData(groups))


@pytest.mark.parametrize("count", [2, 3, 12])
def test_groups_that_differ_only_in_their_labels_do_not_warn(count):
    torch.manual_seed(0)
    with warnings.catch_warnings(action="error"):
        for _ in range(20):
            groups = {f"{k}": group(lambda x, k=k: x[:, k % 4] > 0) for k in range(count)}
            warn_of_covariate_shift(GroupedData(groups))


@pytest.mark.parametrize("reshape", [torch.Tensor.to_sparse, lambda x: x.flatten()[1:]])
def test_inputs_that_are_not_dense_rows_are_not_judged(reshape):
    def collate(rows):
        x, y = torch.utils.data.default_collate(rows)
        return reshape(x), y

    with warnings.catch_warnings(action="error"):
        groups = {"a": group(positive), "b": group(positive, 1.5)}
        warn_of_covariate_shift(GroupedData(groups, collate))
