import pickle

import numpy as np
import pandas as pd
import pytest

from made_up_runs import DOMAINS, grid, losses_at, make_ladder, make_runs, true_losses
from mixmix import InputError, MixingLaw, MixmixWarning
from mixmix.law import checkpoint_rows
from mixmix.law.fitted import Fitted
from mixmix.law.inputs import columns_of
from mixmix.law.law import fitted

pytestmark = pytest.mark.filterwarnings("ignore:The answer lies outside")

RUNGS = [(10, 1e7, 1e9), (4, 1e7, 4e9), (4, 3e7, 1e9), (3, 3e7, 4e9), (3, 1e8, 4e9)]
UNSEEN = make_runs(100, seed=1)[0]


def error(law, *size):
    return abs(law.predict(UNSEEN) / losses_at(UNSEEN, *size) - 1).mean()


@pytest.fixture(scope="module")
def law():
    weights, losses, rows = make_ladder(RUNGS, checkpoints=4)
    return MixingLaw().fit(weights, losses, **rows)


def test_sizes_that_share_no_mixture_predict_a_larger_and_longer_run(law):
    assert error(law, 1e8, 4e9) < 0.01
    assert error(law.at(parameters=1e7, run_tokens=1e9), 1e7, 1e9) < 0.01
    large, truth = law.at(parameters=4e8, run_tokens=1e10), losses_at(UNSEEN, 4e8, 1e10)
    low, high = large.predict_interval(UNSEEN)
    assert error(large, 4e8, 1e10) < 0.02
    assert ((low < truth) & (truth < high)).mean() > 0.85


def test_the_intervals_widen_with_the_distance_from_the_runs(law):
    ends = [law.at(parameters=size).predict_interval(UNSEEN) for size in (1e8, 1e9, 1e10)]
    near, further, furthest = (np.median(high / low - 1) for low, high in ends)
    assert near < 0.04
    assert 1.5 * near < further < furthest / 1.3


def test_the_worst_metric_is_that_of_the_size_asked_for(law):
    for size in (1e7, 1e9):
        worst = losses_at(grid(), size, 4e9).max(axis=1)
        answer = law.at(parameters=size).solve("worst").weights
        assert losses_at(answer, size, 4e9).max() < 1.015 * worst.min()


def test_a_checkpoint_is_not_a_finished_shorter_run(law):
    """Both have trained on 1e9 tokens, and the checkpoint's losses are 7% higher."""
    weights, losses, rows = make_ladder(RUNGS, checkpoints=4)
    as_finished = MixingLaw().fit(
        weights, losses, parameters=rows["parameters"], run_tokens=rows["run_tokens"]
    )
    size = {"parameters": 1e8, "run_tokens": 1e9}
    assert error(law.at(**size), 1e8, 1e9) < 0.012 < 0.03 < error(as_finished.at(**size), 1e8, 1e9)


def test_runs_that_stopped_early_or_diverged_and_spikes_bend_nothing():
    weights, losses, rows = make_ladder([(16, 1e7, 1e9)], checkpoints=10)
    losses[rows["runs"] == "run-3"] *= 4
    losses.iloc[18] *= 3
    losses.iloc[::2, 0] = np.nan
    kept = (weights.web < 0.3).to_numpy() | (rows["run_tokens"] <= 5e8)
    with pytest.warns(MixmixWarning, match="diverged.*: run-3"):
        law = MixingLaw().fit(weights[kept], losses[kept], **{k: v[kept] for k, v in rows.items()})
    assert len(fitted(law).weights) == 15
    assert error(law, 1e7, 1e9) < 0.015


def test_scores_rise_with_size_and_constants_stay():
    weights, losses, rows = make_ladder(RUNGS)
    scores = (1 - losses / 5).assign(fixed=7.0)
    with pytest.warns(MixmixWarning, match="metrics are the same in every run"):
        law = MixingLaw(higher_is_better=True).fit(weights, scores, **rows)
    predicted = law.at(parameters=3e8).predict(UNSEEN)
    assert abs(predicted[:, :4] - (1 - losses_at(UNSEEN, 3e8, 4e9) / 5)).mean() < 0.012
    assert predicted[:, 4] == pytest.approx(7)


def test_a_longer_run_repeats_a_scarce_domain_more():
    def memorising(weights, tokens):
        passes = weights[:, 2:3] * tokens / 1e7
        harm = [0, 0, 0.25, 0] * np.logaddexp(0, np.log1p(passes) - 3) ** 2
        return true_losses(weights) + harm

    weights, tokens = make_runs(24)[0], np.repeat([3e8, 1.2e9], 12)
    tried = weights.to_numpy()
    losses = pd.DataFrame(memorising(tried, tokens[:, None]), columns=DOMAINS)
    law = MixingLaw(tokens={"maths": 1e7}).fit(weights, losses, run_tokens=tokens)
    for length in (3e8, 3e9):
        moved, truth = law.at(run_tokens=length), memorising(grid(), length)[:, 2]
        best, expected = grid()[[truth.argmin(), moved.predict(grid())[:, 2].argmin()]]
        assert expected[2] == pytest.approx(best[2], abs=0.15)
        answer = moved.solve(metrics="maths")
        assert memorising(answer.weights[None], length)[0, 2] < 1.02 * truth.min()
        seen = np.array([list(answer.notes["best_run"]["weights"].values())])
        assert memorising(seen, length)[0, 2] < 1.01 * memorising(tried, length)[:, 2].min()


def test_one_size_is_fitted_as_if_none_were_given_and_another_is_called_a_guess():
    weights, losses = make_runs(8)
    plain, sized = MixingLaw().fit(weights, losses), MixingLaw(run_tokens=1e9)
    sized.fit(weights, losses, parameters=[1e7] * 8)
    for same in (sized, sized.at(parameters=1e7, run_tokens=1e9)):
        assert np.array_equal(same.predict_interval(UNSEEN), plain.predict_interval(UNSEEN))
    with pytest.warns(MixmixWarning, match="same size.*only a guess"):
        low, high = sized.at(parameters=1e9).predict_interval(UNSEEN)
    ratio = losses_at(UNSEEN, 1e9, 1e9) / losses_at(UNSEEN, 1e7, 1e9)
    assert ((low < ratio * true_losses(UNSEEN)) & (ratio * true_losses(UNSEEN) < high)).all()
    with pytest.raises(InputError, match="without the runs' parameters"):
        plain.at(parameters=1e9)


def test_a_moved_law_is_stored_whole_and_can_be_calibrated(law):
    large = law.at(parameters=1e9)
    stored = Fitted.model_validate_json(fitted(large).model_dump_json(exclude_none=True))
    assert stored.mean(UNSEEN.to_numpy()) == pytest.approx(large.predict(UNSEEN))
    back = pickle.loads(pickle.dumps(large)).at(parameters=1e8)
    assert back.predict(UNSEEN) == pytest.approx(law.predict(UNSEEN))
    calibrated = large.calibrate(UNSEEN[:4], losses_at(UNSEEN[:4], 1e10, 1e11))
    assert error(calibrated, 1e10, 1e11) < 0.01
    with pytest.raises(InputError, match="calibrated"):
        calibrated.at(parameters=1e8)


def test_a_log_is_read_alike_in_any_order_and_thinned_when_huge(monkeypatch):
    def read(weights, losses, rows):
        return checkpoint_rows.read_log(
            columns_of(weights, "weights"), columns_of(losses, "losses"), **rows
        )

    weights, losses, rows = make_ladder(RUNGS, checkpoints=20)
    order = np.random.default_rng(0).permutation(len(weights))
    whole = read(weights, losses, rows)
    shuffled = read(weights.iloc[order], losses.iloc[order], {k: v[order] for k, v in rows.items()})
    assert all(map(np.array_equal, whole, shuffled))
    assert np.array_equal(read(weights, losses, rows | {"runs": None}).run, whole.run)
    with pytest.warns(
        MixmixWarning, match="about 20 different token counts.*checkpoints of one run"
    ):
        unnamed = read(weights, losses, rows | {"runs": None, "final_tokens": None})
    assert np.array_equal(unnamed.places, whole.places)
    monkeypatch.setattr(checkpoint_rows, "MAX_VALUES", 1000)
    thinned = read(weights, losses, rows)
    assert len(thinned.run) <= 125 < len(whole.run)
    assert np.array_equal(thinned.losses[thinned.last_rows()], whole.losses[whole.last_rows()])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"parameters": [1e7] * 7}, "one value for each of 8 rows"),
        ({"parameters": ["410M"] * 8}, "must be numbers"),
        ({"parameters": [1e7] * 7 + [np.nan]}, "Row 7 has parameters nan"),
        ({"run_tokens": -1}, "run_tokens -1"),
        ({"run_tokens": 0}, "after it began"),
        ({"run_tokens": pd.Series(range(1, 9))[::-1]}, "different orders"),
        ({"runs": list("aabcdefg"), "run_tokens": range(1, 9)}, "run a have different weights"),
    ],
)
def test_bad_sizes_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        MixingLaw().fit(*make_runs(8), **rows)


@pytest.mark.parametrize("size", [0, np.inf, np.nan, "7B"])
def test_a_bad_size_to_predict_is_refused(law, size):
    with pytest.raises(InputError, match="number above 0"):
        law.at(parameters=size)


@pytest.mark.parametrize("name", ["parameters", "run_tokens"])
def test_a_size_without_its_unit_is_refused(law, name):
    with pytest.raises(InputError, match=f"`{name}` is 13, too far from the runs'"):
        law.at(**{name: 13})
