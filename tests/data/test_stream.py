import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mixmix.data.shuffle import Shuffle
from mixmix.data.stream import MixtureStream


def random_weights(rng, count):
    weights = rng.dirichlet(np.full(count, rng.choice([0.1, 1, 30])))
    weights[rng.random(count) < 0.15] = 1e-6
    weights[rng.random(count) < rng.choice([0, 0.2, 0.9])] = 0
    weights[rng.integers(count)] += 0.05
    return weights / weights.sum()


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3, 7, 40]), st.sampled_from([1, 5, 64]))
@example(0, 1000, 64)
@example(1, 1000, 700)
def test_counts_track_targets_and_no_row_repeats_early(seed, count, batch_size):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 2, 17, 300], count)
    stream = MixtureStream({str(g): int(n) for g, n in enumerate(sizes)}, None, batch_size, seed)
    targets, draws = np.zeros(count), []
    for _ in range(12):
        stream.weights = random_weights(rng, count)
        for _ in range(rng.integers(1, 8)):
            draws.append(next(stream))
            targets += batch_size * stream.weights
            assert len(draws[-1].rows) == batch_size
            assert (stream.weights[draws[-1].groups] > 0).all()
            assert np.abs(stream.counts - targets).max() < 2 + np.log(count)
    groups, rows = np.concatenate(draws, axis=1)
    for group, size in enumerate(sizes):
        group_rows = rows[groups == group]
        assert ((group_rows >= 0) & (group_rows < size)).all()
        passes = np.arange(len(group_rows)) // size
        assert len(set(zip(passes, group_rows, strict=True))) == len(group_rows)


def test_a_weight_of_one_in_a_million_is_honoured():
    stream = MixtureStream({"big": 10, "rare": 10}, np.array([1 - 1e-6, 1e-6]), 4096, seed=0)
    for _ in range(2442):
        stream.advance()
    assert stream.counts[1] == 10


def test_a_restored_stream_continues_identically_and_another_seed_differs():
    def new(seed):
        return MixtureStream({"a": 50, "b": 9}, np.array([0.37, 0.63]), 8, seed)

    first, restored, other = new(0), new(0), new(1)
    for _ in range(11):
        next(first), next(other)
    restored.load_state_dict(first.state_dict())
    drawn = [np.concatenate([next(s) for _ in range(9)], axis=1) for s in (first, restored, other)]
    assert (drawn[0] == drawn[1]).all() and (drawn[0] != drawn[2]).any()


@pytest.mark.parametrize("size", [3, 10])
def test_every_row_is_equally_likely_at_every_place(size):
    passes = Shuffle(size, 0).rows(0, 5000 * size).reshape(-1, size)
    shares = np.stack([(passes == row).mean(axis=0) for row in range(size)])
    np.testing.assert_allclose(shares, 1 / size, atol=0.03)


def test_a_group_of_a_trillion_rows_is_shuffled_without_listing_them():
    rows = Shuffle(10**12, 0).rows(10**11, 500)
    assert len(set(rows)) == 500 and rows.min() < 10**11 < 9 * 10**11 < rows.max() < 10**12


def test_the_order_stays_as_it_is_so_that_old_checkpoints_resume():
    stream = MixtureStream({"a": 50, "b": 9}, np.array([0.37, 0.63]), 8, seed=0)
    stream.load_state_dict(
        {"position": 1, "counts": [3, 5], "owed": [-0.040000000000000036, 0.040000000000000036]}
    )
    assert next(stream).rows.tolist() == [11, 13, 41, 3, 2, 1, 0, 3]
