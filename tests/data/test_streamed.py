"""Test iterable groups, and weights that are shares of tokens."""

import copy
import itertools
import pickle

import datasets.distributed
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import Mean, trainer
from mixmix import InputError, MixMaxCallback, MixMaxDataModule, ProxyTrainer
from mixmix.data.groups import GroupedData
from mixmix.data.loaders import TrainingLoader
from mixmix.data.ranks import Ranks
from mixmix.data.stream import MixtureStream


class Numbers:
    def __init__(self, count):
        self.count = count

    def __iter__(self):
        return ({"x": n} for n in range(self.count))


class Cursor(torch.utils.data.IterableDataset):
    """Iterable dataset that resumes where it stopped, and can save its position."""

    def __init__(self, count):
        self.count, self.at, self.reads = count, 0, 0

    def __iter__(self):
        while self.at < self.count:
            self.at, self.reads = self.at + 1, self.reads + 1
            yield {"x": self.at - 1}

    def state_dict(self):
        return {"at": self.at}

    def load_state_dict(self, state):
        self.at = state["at"]


def hugging_face(count):
    return datasets.Dataset.from_dict({"x": range(count)}).to_iterable_dataset(3)


KINDS = {
    "plain": Numbers,
    "stateful": Cursor,
    "hugging face": hugging_face,
    "mapped in batches": lambda n: hugging_face(n).map(dict, batched=True, batch_size=7),
    "shuffled": lambda n: hugging_face(n).shuffle(seed=0, buffer_size=9),
}


def module(source, **settings):
    groups = {"stream": source, "list": [{"x": -n} for n in range(1, 41)]}
    return MixMaxDataModule(groups, batch_size=20, batches_per_epoch=10**6, **settings)


def drawn(loader, batches):
    rows = itertools.islice(loader, batches)
    return [x for batch in rows for x in batch.data["x"][batch.groups == 0].tolist()]


@pytest.mark.parametrize("kind", KINDS)
def test_a_stream_repeats_without_what_is_held_out_and_resumes_anywhere(kind):
    order = [row["x"] for row in KINDS[kind](100)]
    data = module(KINDS[kind](100))
    assert [row["x"] for row in data.validation.datasets["stream"]] == order[:10]
    loader, seen, states = iter(data.train_dataloader()), [], []
    for _ in range(25):
        states.append(copy.deepcopy(data.state_dict()))
        seen += drawn(loader, 1)
    assert seen == (order[10:] * 3)[:250] and data.passes()["stream"] == 250 / 90
    for batches in (0, 7, 9, 14):
        resumed = module(KINDS[kind](100))
        resumed.load_state_dict(states[batches])
        assert drawn(resumed.train_dataloader(), 25 - batches) == seen[10 * batches :]


def test_a_source_that_saves_its_state_is_not_read_again():
    data, source = module(Cursor(10**9)), Cursor(10**9)
    drawn(data.train_dataloader(), 300)
    resumed = module(source)
    resumed.load_state_dict(data.state_dict())
    source.reads = 0
    assert drawn(resumed.train_dataloader(), 1) == list(range(3100, 3110)) and source.reads < 80
    assert len(data.train.streams["stream"]._buffer) == 0
    assert drawn(pickle.loads(pickle.dumps(data)).train_dataloader(), 1) == list(range(3100, 3110))


def test_ranks_share_a_stream_without_overlap_and_workers_lose_nothing():
    def part(rank, workers):
        data = module(Cursor(5000))
        loader = iter(TrainingLoader(data.train, data.stream, 9, workers, Ranks(rank, 3)))
        first = drawn(loader, 3)
        data.mixture = {"stream": 1, "list": 0}
        return first + drawn(loader, 3)

    assert sorted(part(0, 0) + part(1, 1) + part(2, 0)) == list(range(100, 190))


def test_a_generator_serves_until_it_runs_out():
    data = module({"x": n} for n in range(1200))
    assert drawn(data.train_dataloader(), 110) == list(range(100, 1200))
    with pytest.raises(InputError, match="'stream' can be read only once"):
        drawn(data.train_dataloader(), 1)


def test_lightning_adapts_the_weights_of_endless_streams_and_resumes(tmp_path):
    def run(steps, resume=None):
        groups = {name: itertools.repeat(float(x)) for x, name in [(0, "a"), (0, "c"), (1, "b")]}
        data, model = MixMaxDataModule(groups, batch_size=4), Mean()
        fit = trainer(max_steps=steps, callbacks=[MixMaxCallback(every=2)])
        fit.fit(model, datamodule=data, ckpt_path=resume)
        fit.save_checkpoint(tmp_path / f"{steps}.ckpt")
        return model.value.item(), data.mixture.as_dict()

    run(5)
    assert run(9) == run(9, tmp_path / "5.ckpt") and run(9)[1]["b"] > 0.4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: module(Numbers(0)), "'stream' is empty"),
        (lambda: module(Numbers(5000), weights="natural"), "no natural share"),
        (lambda: ProxyTrainer(Mean).fit(module(Numbers(5000))), "needs max_steps"),
        (lambda: module(torch.utils.data.DataLoader([1])), "is a DataLoader"),
        (lambda: module(datasets.distributed.split_dataset_by_node(hugging_face(9), 0, 2)), "node"),
    ],
)
def test_what_a_stream_cannot_do_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 9]), st.sampled_from([1, 16]))
def test_tokens_stay_within_a_few_examples_of_their_targets(seed, count, batch_size):
    rng = np.random.default_rng(seed)
    lengths = [rng.integers(0, rng.choice([3, 300]), 50) for _ in range(count)]
    sizes = dict.fromkeys(map(str, range(count)), 50)
    stream = MixtureStream(sizes, None, batch_size, seed, lambda g, row: lengths[g][row])
    targets, tokens = np.zeros(count), np.zeros(count)
    for _ in range(30):
        stream.weights = rng.dirichlet(np.full(count, 0.5))
        for group, row in zip(*next(stream), strict=True):
            tokens[group] += lengths[group][row]
            targets += lengths[group][row] * stream.weights
        assert np.abs(tokens - targets).max() <= (1 + np.log(count)) * np.max(lengths)
    assert stream.amounts.tolist() == tokens.tolist()


def test_datasets_with_their_own_token_counts_are_weighted_in_tokens():
    class Counted(list):
        def __init__(self, tokens):
            super().__init__({"input_ids": torch.tensor([tokens])} for _ in range(20))
            self.loss_tokens, self.mean_loss_tokens = np.broadcast_to(tokens, 20), tokens

    groups = GroupedData({"a": Counted(1), "b": Counted(3)})
    assert MixMaxDataModule(groups, weights="natural").mixture.as_dict() == {"a": 0.25, "b": 0.75}
    data = MixMaxDataModule(groups, batch_size=8)
    assert next(iter(data.train_dataloader())).groups.bincount().tolist() == [6, 2]
    assert data.shares() == {"a": 0.5, "b": 0.5} and data.passes() == {"a": 6 / 18, "b": 2 / 18}
    assert groups.fingerprint() != GroupedData({"a": Counted(1), "b": Counted(2)}).fingerprint()
