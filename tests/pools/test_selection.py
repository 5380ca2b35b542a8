"""Test the selection and the grouping of rows in memory, against brute force."""

import re
from collections import Counter
from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from made_up_pools import KINDS, texts
from mixmix.corpus import CorpusConfig
from mixmix.pools import selection
from mixmix.pools.grouping import Groups
from mixmix.pools.pool import Pool
from mixmix.pools.selection import select_rows
from mixmix.pools.words import WordTokenizer
from mixmix.readers.record_forms import TokenIds

tokens = Pool.of(CorpusConfig()).tokens


def random_rows(count, lengths, seed):
    rng = np.random.default_rng(seed)
    rows = [rng.integers(6, size=rng.integers(*lengths)) for _ in range(count)]
    return [TokenIds(ids, np.ones(len(ids), bool)) for ids in rows]


def objective(pool, target, count):
    """Return the objective as a function of the chosen rows, computed with plain counters."""

    def pairs(rows):
        return Counter(pair for row in rows for pair in pairwise([None, *row.ids]))

    wanted, everything = pairs(target), pairs(pool)
    scale = selection.PRIOR * count / len(pool)

    def value(chosen):
        covered = pairs(pool[row] for row in chosen)
        gains = {f: np.log1p(covered[f] / scale / (everything[f] + 1)) for f in wanted}
        return sum((wanted[f] - selection.DISCOUNT) * gains[f] for f in wanted)

    return value


@given(st.lists(st.text("ab1é _.\n数ก", max_size=12), max_size=4))
def test_words_are_those_of_a_regular_expression(some):
    words = [[w for w in re.findall(r"[ab1é]+|\s+|.", text) if w != " "] for text in some]
    encoded = WordTokenizer().encode(some)
    assert list(map(len, encoded)) == list(map(len, words))
    pairs = {pair for one in zip(words, encoded, strict=True) for pair in zip(*one, strict=True)}
    assert len(pairs) == len(dict(pairs)) == len({number for _, number in pairs})


def test_the_lazy_greedy_takes_the_rows_of_the_plain_one():
    pool, target = random_rows(80, (15, 40), 0), random_rows(5, (20, 30), 1)
    value, chosen = objective(pool, target, 12), []
    typical = np.median([len(row.ids) for row in target])
    for _ in range(12):
        gains = {
            row: (value([*chosen, row]) - value(chosen)) / (len(pool[row].ids) + typical)
            for row in set(range(80)) - set(chosen)
        }
        chosen.append(max(gains, key=gains.get))
    assert select_rows(pool, {"t": target}, 12).rows.tolist() == chosen


@pytest.mark.parametrize("seed", range(3))
def test_the_selection_is_close_to_the_best_of_all_subsets(seed):
    pool, target = random_rows(12, (12, 13), seed), random_rows(3, (20, 30), 9)
    value = objective(pool, target, 4)
    best = max(map(value, combinations(range(12), 4)))
    assert value(select_rows(pool, {"t": target}, 4).rows) > 0.97 * best


@pytest.fixture(scope="module")
def pool():
    return tokens([text for kind in KINDS for text in texts(kind, 300)])


def shares(found):
    return np.bincount(found.rows // 300, minlength=4) / len(found.rows)


def test_a_blend_gets_each_of_its_parts_in_proportion(pool):
    target = tokens(texts("law", 90, 1) + texts("verse", 30, 1))
    found = select_rows(pool, {"t": target}, 200)
    assert len(found.rows) == 200 and shares(found) == pytest.approx([0.75, 0, 0.25, 0], abs=0.05)
    assert found.closeness["t"] == pytest.approx(1, abs=0.05)


def test_several_targets_are_served_alike_and_a_hopeless_one_takes_nothing(pool):
    sizes = {"law": 200, "code": 20, "absent": 50}
    found = select_rows(pool, {kind: tokens(texts(kind, n, 1)) for kind, n in sizes.items()}, 200)
    assert shares(found) == pytest.approx([0.5, 0.5, 0, 0], abs=0.07)
    assert found.closeness["absent"] == 0


def test_a_budget_of_tokens_is_met_by_the_last_row(pool):
    found = select_rows(pool, {"t": tokens(texts("law", 20, 1))}, 3000, "tokens")
    lengths = [len(pool[row].ids) for row in found.rows]
    assert sum(lengths[:-1]) < 3000 <= sum(lengths)


def test_copies_and_the_targets_own_examples_are_never_chosen():
    target, others = texts("law", 5, 1, words=(30, 40)), texts("law", 6)
    rows = [*others, *others[:2], target[0], f"Quoted: {target[1]} and so on"]
    found = select_rows(tokens(rows), {"t": tokens(target)}, 100)
    assert sorted(found.rows) == list(range(6)) and found.left_out == 4


def test_a_short_answer_has_as_much_say_as_a_long_prompt():
    def chats(topic, answer, seed):
        return [[f"{prompt}\n", answer] for prompt in texts(topic, 50, seed)]

    pool = chats("law", "no", 0) + chats("law", "guilty", 1) + chats("news", "guilty", 2)
    found = select_rows(tokens(pool), {"t": tokens(chats("law", "guilty", 3))}, 30)
    assert set(found.rows // 50) == {1}


def test_a_row_must_match_in_its_prompt_and_in_its_answer():
    """A tiny prompt with the right answer is cheap, and an answer follows any last word."""
    own = [[prompt, "yes"] for prompt in texts("law", 60)]
    tiny = [[prompt, "yes"] for prompt in texts("news", 60, 1, words=(2, 4))]
    others = [[prompt, "guilty"] for prompt in texts("law", 60, 2)]
    target = [[prompt, "yes"] for prompt in texts("law", 10, 3)]
    found = select_rows(tokens(own + tiny + others), {"t": tokens(target)}, 40)
    assert (found.rows < 60).all() and found.closeness["t"] > 0.8
    assert select_rows(tokens(tiny), {"t": tokens(target)}, 40).closeness["t"] < 0.1


def test_groups_are_the_kinds_and_new_rows_join_their_own(pool):
    groups = Groups(pool, 4)
    assert adjusted_rand_score(np.arange(1200) // 300, groups.labels) == 1
    new = tokens([texts(kind, 1, seed=5)[0] for kind in KINDS])
    assert groups.assign(new).tolist() == groups.labels[::300].tolist()
