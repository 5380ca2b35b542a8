"""Test the scan for held-out questions on planted copies."""

import numpy as np
import pytest

from mixmix.data import overlap
from mixmix.data.overlap import Questions, Rows, split_keeping_copies
from mixmix.readers.record_forms import TokenIds

TURN = 1


def example(*parts, answer=(9,)):
    prompt = np.concatenate([[TURN], *parts, [TURN, 2]]).astype(int)
    return TokenIds(np.r_[prompt, answer], np.arange(len(prompt) + len(answer)) >= len(prompt))


def found_in(questions, examples):
    copies = questions.find(Rows.of([one.ids for one in examples]))
    return set(zip(copies.row.tolist(), copies.example.tolist(), strict=True))


@pytest.mark.parametrize("block", [64, 2**17])
@pytest.mark.parametrize("seed", range(3))
def test_exactly_the_planted_questions_are_found(seed, block, monkeypatch):
    monkeypatch.setattr(overlap, "_BLOCK", block)
    rng = np.random.default_rng(seed)

    def words(least, most):
        return rng.integers(10, 5000, rng.integers(least, most))

    instruction, asked = words(20, 21), [words(2, 40) for _ in range(300)]
    system = words(9, 10)
    held_out = [example(system, [TURN], instruction, question) for question in asked[:60]]
    order = rng.permutation(np.arange(30, 300))
    source = [
        example(words(1, 9), [TURN], instruction, asked[n], answer=words(1, 9)) for n in order
    ]
    questions = Questions({"a": held_out[:40], "b": held_out[40:]}, [TURN])
    assert found_in(questions, source) == {(row, n) for row, n in enumerate(order) if n < 60}
    assert {n: len(one) for n, one in questions.leaks([np.arange(30, 60)]).items()} == {
        "a": 10,
        "b": 20,
    }


def test_a_prompt_that_all_examples_share_is_not_a_question():
    poems = [example(range(10, 30), answer=range(n, n + 20)) for n in range(100, 900, 50)]
    assert found_in(Questions({"poems": poems[:8]}), poems[7:]) == {(0, 7)}


def test_a_short_example_must_be_a_whole_row():
    rows = [
        TokenIds(np.array(ids), np.ones(len(ids), bool)) for ids in ([5, 6], [4, 5, 6], [5], [6])
    ]
    assert found_in(Questions({"short": rows[:1]}), rows) == {(0, 0)}


@pytest.mark.parametrize("seed", range(5))
def test_a_split_keeps_copies_together_and_is_otherwise_by_position(seed):
    rng = np.random.default_rng(seed)
    order, keys = rng.permutation(200), rng.integers(0, 80, 200)
    is_held = split_keeping_copies(order, keys, 20)
    assert 12 <= is_held.sum() <= 20 and not set(keys[is_held]) & set(keys[~is_held])
    assert set(np.flatnonzero(split_keeping_copies(order, np.arange(200), 20))) == set(order[:20])
    assert not split_keeping_copies(order, np.zeros(200), 20).any()
