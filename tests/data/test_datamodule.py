import pickle

import datasets
import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

from mixmix import InputError, MixMaxDataModule, MixmixWarning
from mixmix.data.groups import PADDING, GroupedData
from mixmix.data.ranks import Ranks
from mixmix.data.windows import PAD, TokenWindows
from mixmix.readers.mapped import MappedTokens, Span

NUMBERS = {"a": torch.arange(100), "b": torch.arange(100, 130)}


def everything(groups):
    return torch.cat([batch.data for batch in groups.sweep(16, Ranks())]).tolist()


def test_new_weights_hold_from_the_next_batch_with_or_without_workers():
    streams = []
    for workers in (0, 1):
        data = MixMaxDataModule(NUMBERS, batch_size=4, num_workers=workers, batches_per_epoch=9)
        seen = []
        for step, batch in enumerate(data.train_dataloader()):
            assert batch.groups.tolist() == [[0, 0, 1, 1], [1] * 4, [0, 0, 0, 1]][step // 3]
            seen += batch.data.tolist()
            if step in (2, 5):
                data.mixture = {"a": 0, "b": 1} if step == 2 else {"b": 1, "a": 3}
        streams.append(seen)
    assert streams[0] == streams[1] and len(set(streams[0])) == 36
    assert data.shares() == {"a": 15 / 36, "b": 21 / 36}
    assert data.passes() == {"a": 15 / 90, "b": 21 / 27}


def test_holdout_is_kept_out_of_training_unless_it_is_zero():
    data = MixMaxDataModule(NUMBERS, holdout=0.25)
    assert data.validation.sizes == [25, 8]
    assert sorted(everything(data.train) + everything(data.validation)) == list(range(130))
    reused = MixMaxDataModule(NUMBERS, holdout=0, weights="natural")
    assert everything(reused.validation) == everything(reused.train)
    assert reused.mixture.as_dict() == pytest.approx({"a": 10 / 13, "b": 3 / 13})


@pytest.mark.parametrize("ranks", [2, 3, 7])
def test_a_sweep_counts_each_row_once_and_keeps_ranks_in_step(ranks):
    parts = [list(GroupedData(NUMBERS).sweep(16, Ranks(rank, ranks))) for rank in range(ranks)]
    assert {len(part) for part in parts} == {9}
    real = [batch.data[batch.groups != PADDING] for part in parts for batch in part]
    assert sorted(torch.cat(real).tolist()) == list(range(130))


@pytest.mark.parametrize(
    ("convert", "unpack"),
    [
        (lambda rows: rows.numpy(), lambda data: data),
        (list, lambda data: data),
        (torch.Tensor.tolist, lambda data: data),
        (TensorDataset, lambda data: data[0]),
        (lambda rows: datasets.Dataset.from_dict({"x": rows.tolist()}), lambda data: data["x"]),
    ],
)
def test_every_kind_of_dataset_gives_the_same_batches(convert, unpack):
    rows = {"a": torch.arange(60).view(20, 3), "b": -torch.arange(30).view(10, 3)}
    plain = MixMaxDataModule(rows, batch_size=5).train_dataloader()
    other = MixMaxDataModule({k: convert(v) for k, v in rows.items()}, batch_size=5)
    for expected, batch in zip(plain, other.train_dataloader(), strict=True):
        assert torch.equal(unpack(batch.data), expected.data)


def test_windows_predict_each_token_once_and_pad_a_short_text():
    windows = TokenWindows(np.arange(11, dtype=np.uint16), 3)
    assert windows[np.arange(len(windows))].tolist() == [[0, 1, 2, 3], [3, 4, 5, 6], [6, 7, 8, 9]]
    assert TokenWindows(np.arange(2, dtype=np.uint16), 3)[0].tolist() == [0, 1, PAD, PAD]


def test_mapped_windows_reach_a_worker_without_their_tokens(tmp_path):
    np.arange(50_000, dtype=np.uint16).tofile(tmp_path / "tokens")
    mapped = MappedTokens((Span.of(tmp_path / "tokens", "<u2", 0, 50_000),))
    sent = pickle.dumps(TokenWindows(mapped, 2))
    assert len(sent) < 1000 and pickle.loads(sent)[7].tolist() == [14, 15, 16]


def test_extra_columns_do_no_harm_and_ragged_rows_ask_for_a_collate_fn():
    def first_batch(rows):
        groups = {"a": {"x": [[1, 2]], "url": ["u"]}, "b": {"x": rows, "year": [1]}}
        groups = {name: datasets.Dataset.from_dict(columns) for name, columns in groups.items()}
        return next(iter(MixMaxDataModule(groups, holdout=0, batch_size=2).train_dataloader()))

    assert {k: v.tolist() for k, v in first_batch([[3, 4]]).data.items()} == {"x": [[1, 2], [3, 4]]}
    with pytest.raises(InputError, match="collate_fn"):
        first_batch([[3]])


def test_a_group_of_one_row_works_and_says_so():
    with pytest.warns(MixmixWarning, match="'a' has one example"):
        data = MixMaxDataModule({"a": torch.tensor([7])}, batch_size=3)
    assert next(iter(data.train_dataloader())).data.tolist() == [7, 7, 7]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train": {"a": [1], "b": []}}, "Group 'b' is empty"),
        ({"train": {"a": "data.jsonl"}}, "map-style"),
        ({"train": {}}, "one or more"),
        ({"train": NUMBERS, "validation": {"a": [1]}}, "'b' must be in both"),
        ({"train": NUMBERS, "weights": {"a": 1, "c": 1}}, "no group 'c'"),
        ({"train": NUMBERS, "holdout": 1}, "holdout"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        MixMaxDataModule(**arguments)


def test_a_checkpoint_of_other_data_is_refused():
    state = MixMaxDataModule(NUMBERS).state_dict()
    with pytest.raises(InputError, match="saved with sizes"):
        MixMaxDataModule(NUMBERS | {"b": torch.arange(50)}).load_state_dict(state)
