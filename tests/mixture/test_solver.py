import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from mixmix import InputError, MixmixWarning, Scores, solve, solve_paper, solve_target
from mixmix.mixture.objectives import GroupLosses
from reproduction.toy_problems import TOYS

pytestmark = pytest.mark.filterwarnings("ignore:The weights have collapsed")

GRID = np.array([(a, b, 200 - a - b) for a in range(201) for b in range(201 - a)]) / 200
KINDS = list(itertools.product(["cross-entropy", "squared"], [False, True]))


def enumerable(seed, loss, shift):
    """Build three groups over 4 inputs and 3 outcomes. Return exact Scores and a function L(λ)."""
    rng = np.random.default_rng(seed)
    p_x = rng.dirichlet(np.ones(4), 3) if shift else np.tile(rng.dirichlet(np.ones(4)), (3, 1))
    p_y = rng.dirichlet(np.ones(3), (3, 4))
    joint, values = p_x[..., None] * p_y, np.array([-1.0, 0.5, 2.0])
    g, x, y = np.indices(joint.shape).reshape(3, -1)
    shared = {"row_weights": joint.ravel(), "log_density": np.log(p_x.T[x]) if shift else None}
    if loss == "squared":
        scores = Scores((p_y @ values).T[x], g, targets=values[y], **shared)
    else:
        scores = Scores(np.log(p_y[:, x, y].T), g, **shared)

    def group_losses(weights):
        mixed = np.einsum("mk,kxy->mxy", np.atleast_2d(weights), joint)
        best = mixed / mixed.sum(axis=2, keepdims=True)
        each = ((best @ values)[..., None] - values) ** 2 if loss == "squared" else -np.log(best)
        return np.einsum("mxy,kxy->mk", each, joint)

    return scores, group_losses


def separated(entropies, rows=5, apart=-np.inf):
    """Build scores in which only a group's own proxy fits its rows, so λ = softmax(entropies)."""
    groups = np.repeat(np.arange(len(entropies)), rows)
    is_own_proxy = np.eye(len(entropies), dtype=bool)[groups]
    return np.where(is_own_proxy, 0, apart) - np.asarray(entropies)[groups, None], groups


@pytest.mark.parametrize(("loss", "shift"), KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_no_mixture_on_a_grid_has_a_better_worst_group(seed, loss, shift):
    scores, group_losses = enumerable(seed, loss, shift)
    found = solve(scores)
    assert found.converged and found.gap <= 1e-6
    np.testing.assert_allclose(found.group_losses, group_losses(found.weights)[0], atol=1e-10)
    assert found.group_losses.max() <= group_losses(GRID).max(axis=1).min() + 1e-6


@pytest.mark.parametrize(("loss", "shift"), KINDS)
def test_bounded_answer_is_the_hardest_allowed_mixture(loss, shift):
    scores, group_losses = enumerable(7, loss, shift)
    found = solve(scores, floors=0.2, caps={"0": 0.3, "1": 0.45})
    allowed = GRID[(GRID >= 0.2).all(axis=1) & (GRID[:, 0] <= 0.3) & (GRID[:, 1] <= 0.45)]
    assert (found.weights >= 0.2).all() and (found.weights <= [0.3, 0.45, 1]).all()
    hardest = (allowed * group_losses(allowed)).sum(axis=1).max()
    assert found.weights @ found.group_losses >= hardest - 1e-6


@pytest.mark.parametrize(("loss", "shift"), KINDS)
def test_algorithm_1_follows_autograd(loss, shift):
    rng = np.random.default_rng(0)
    groups = rng.integers(3, size=60)
    values, log_density, targets = (
        rng.normal(size=(60, 3)),
        rng.normal(size=(60, 3)),
        rng.random(60),
    )
    scores = Scores(
        values,
        groups,
        targets=targets if loss == "squared" else None,
        log_density=log_density if shift else None,
    )
    density = torch.tensor(log_density * shift).exp()
    outputs = torch.tensor(values if loss == "squared" else np.exp(values))
    weights = torch.full((3,), 1 / 3, dtype=torch.float64)
    for step in range(1, 5):
        weights = weights.detach().requires_grad_()
        mixed = (density * outputs) @ weights / (density @ weights)
        each = (mixed - torch.tensor(targets)) ** 2 if loss == "squared" else -mixed.log()
        sum(weights[g] * each[groups == g].mean() for g in range(3)).backward()
        losses, jacobian = GroupLosses.of(scores, np.zeros(3)).evaluate(weights.detach().numpy())
        np.testing.assert_allclose(losses + weights.detach().numpy() @ jacobian, weights.grad)
        weights = (weights.log() + 0.7 * weights.grad).softmax(0)
        ours = solve_paper(scores, step_size=0.7, steps=step)
        np.testing.assert_allclose(ours.weights, weights.detach())


def test_mini_batches_are_seeded_and_end_near_the_full_answer():
    scores = TOYS["shifted classes"].scores(5000, np.random.default_rng(0))
    full = solve_paper(scores, step_size=0.5, steps=60)
    first, again = (solve_paper(scores, step_size=0.5, steps=60, batch_size=500) for _ in "12")
    assert first.weights.tolist() == again.weights.tolist() != full.weights.tolist()
    np.testing.assert_allclose(first.weights, full.weights, atol=0.03)


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("mirrored classes", [0.5, 0.5]),
        ("regression, third curve inside", [0.5, 0.5, 0]),
        ("regression, third curve outside", [0, 0.5, 0.5]),
    ],
)
def test_toy_problems_split_the_weight_between_their_extreme_groups(name, answer):
    found = solve(TOYS[name].scores(10_000, np.random.default_rng(0)))
    np.testing.assert_allclose(found.weights, answer, atol=0.01)


def test_shifted_toy_has_the_highest_entropy_in_the_span():
    toy, shares = TOYS["shifted classes"], np.linspace(0.01, 0.99, 981)
    p = toy.predictions(np.linspace(0, 1, 2001)) @ np.stack([shares, 1 - shares])
    entropy = -(p * np.log(p) + (1 - p) * np.log1p(-p)).mean(axis=0)
    found = solve(toy.scores(10_000, np.random.default_rng(0)))
    assert found.weights[0] == pytest.approx(shares[entropy.argmax()], abs=0.01)


@pytest.mark.parametrize("apart", [-np.inf, -5000.0])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_stable_far_below_zero_and_at_minus_infinity(apart, dtype):
    entropies = 10_000 + np.array([0.0, 1.0, 2.0, -3000.0])
    values, groups = separated(entropies, apart=apart)
    found = solve(values.astype(dtype), groups)
    assert found.converged
    np.testing.assert_allclose(found.weights, torch.tensor(entropies).softmax(0), atol=1e-5)
    assert np.isfinite(solve_paper(values.astype(dtype), groups, step_size=2, steps=10).gap)


@given(st.integers(0, 10_000), st.integers(1, 12), st.sampled_from([0.3, 1.0, 4.0]))
def test_converges_on_sampled_gaussians_in_any_order_of_rows(seed, count, spread):
    rng = np.random.default_rng(seed)
    means, groups = spread * rng.normal(size=(count, 2)), np.repeat(np.arange(count), 100)
    points = means[groups] + rng.normal(size=(len(groups), 2))
    values, order = -0.5 * ((points[:, None] - means) ** 2).sum(2), rng.permutation(len(groups))
    found = solve(values, groups)
    assert found.converged and found.weights.sum() == pytest.approx(1)
    assert found.group_losses.max() - found.weights @ found.group_losses <= 1.01e-6
    np.testing.assert_allclose(
        solve(values[order], groups[order]).weights, found.weights, atol=1e-4
    )


@pytest.mark.parametrize("seed", range(12))
def test_converges_on_separated_groups_with_a_few_overlapping_rows(seed):
    rng = np.random.default_rng(seed)
    values, groups = separated(rng.uniform(0, 10, 8), rows=20, apart=-20.0)
    assert solve(values + rng.normal(0, 8, values.shape), groups, max_steps=50).converged


def test_squared_error_has_the_same_answer_in_any_unit():
    scores = TOYS["regression, third curve outside"].scores(500, np.random.default_rng(0))
    for unit in (1e-5, 1e6):
        found = solve(Scores(scores.values * unit, scores.groups, targets=scores.targets * unit))
        assert found.converged
        np.testing.assert_allclose(found.weights, [0, 0.5, 0.5], atol=1e-4)


def test_reference_equalises_excess_losses_and_lengths_give_losses_per_token():
    values, groups = separated([1.0, 3.0])
    np.testing.assert_allclose(solve(values, groups, reference=[1, 3]).weights, 0.5, atol=1e-5)
    per_token = solve(Scores(values, groups, lengths=np.where(groups, 2, 1)))
    first, second = per_token.weights
    assert 1 - np.log(first) == pytest.approx((3 - np.log(second)) / 2, abs=1e-5)


def test_target_objective_agrees_with_a_general_optimiser():
    values = np.random.default_rng(0).normal(size=(300, 4)) * 2
    best = minimize(
        lambda w: -np.log(np.exp(values) @ w).mean(),
        np.full(4, 0.25),
        bounds=[(0, 0.26)] + [(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(solve_target(values, caps={"0": 0.26}).weights, best.x, atol=1e-3)


def test_bootstrap_interval_holds_the_answer_and_narrows_with_data():
    widths = []
    for rows in (100, 6400):
        found = solve(TOYS["shifted classes"].scores(rows, np.random.default_rng(1)), bootstrap=60)
        low, high = found.interval[0]
        assert low < found.weights[0] < high
        widths.append(high - low)
    assert 4 < widths[0] / widths[1] < 16


def test_a_memory_map_gives_the_same_answer(tmp_path):
    values, groups = separated([1.0, 2.0, 1.5], rows=30_000, apart=-2.0)
    np.save(tmp_path / "scores.npy", values.astype(np.float32))
    mapped = solve(np.load(tmp_path / "scores.npy", mmap_mode="r"), groups)
    np.testing.assert_allclose(mapped.weights, solve(values, groups).weights, atol=1e-5)


def test_says_when_it_has_not_converged():
    with pytest.warns(MixmixWarning, match="not converged"):
        assert not solve(*separated([1.0, 2.0, 4.0]), max_steps=1).converged


def test_warns_of_collapse_but_not_for_one_group(recwarn):
    assert solve([[-1.0], [-2.0]], [0, 0]).weights.tolist() == [1.0]
    assert not recwarn
    with pytest.warns(MixmixWarning, match="collapsed onto group '1'.*floors"):
        solve(*separated([1.0, 30.0]))


def test_bounds_that_leave_one_mixture():
    assert solve(*separated([1.0, 2.0]), floors=[0.3, 0.7]).weights.tolist() == [0.3, 0.7]
    pinned = solve(*separated([1.0, 2.0, 2.0]), floors={"0": 0.5}, caps={"0": 0.5})
    np.testing.assert_allclose(pinned.weights, [0.5, 0.25, 0.25])


@pytest.mark.parametrize(
    ("values", "groups", "settings", "message"),
    [
        ([[0, np.nan], [0, 0]], [0, 1], {}, "row 0 is NaN for group '1'"),
        ([[0, 0], [np.inf, 0]], [0, 1], {}, r"row 1 is \+inf"),
        ([[0, 0], [-np.inf, -np.inf]], [0, 1], {}, "row 1 is -inf for every group"),
        ([[0, 0], [0, 0]], [0, 0], {}, "Group '1' is empty"),
        ([[0, 0], [0, 0]], [0, 2], {}, "Row 1 is in group '2'"),
        ([[0, 0], [0, 0]], [0], {}, "groups has shape"),
        ([0, 0], [0, 1], {}, "a column per group"),
        ([[0, 0], [0, 0]], [0, 1], {"floors": 0.6}, "floors add up to 1.2"),
        ([[0, 0], [0, 0]], [0, 1], {"caps": 0.4}, "caps add up to 0.8"),
        ([[0, 0], [0, 0]], [0, 1], {"floors": [0.5, 0], "caps": [0.4, 1]}, "above its cap"),
        ([[0, 0], [0, 0]], [0, 1], {"caps": {"x": 0.5}}, "no group 'x'"),
    ],
)
def test_bad_input_is_refused_by_name(values, groups, settings, message):
    with pytest.raises(InputError, match=message):
        solve(values, groups, **settings)
