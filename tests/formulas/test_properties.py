"""Seeded properties of quadratic problems, with every kind of degeneracy mixed in."""

from math import inf

import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_conrap as tc
from tests import families
from tests.support import assert_near, budget_error, f64

SENSES = st.sampled_from(["==", "<=", ">="])
SCALES = st.integers(-12, 12).map(lambda power: 10.0**power)
# Coarse values make ties, vertices and zeros common.
NUMBERS = st.one_of(st.integers(-3, 3).map(float), st.integers(-3000, 3000).map(lambda k: k / 997))


@st.composite
def knapsacks(draw, *, bounded=False):
    """Return point, curvature, weights, lower, upper and a feasible budget."""
    n = draw(st.integers(1, 11))
    point, curvature, weights, inside = (f64(draw(st.lists(NUMBERS, min_size=n, max_size=n))) for _ in range(4))
    gaps = st.lists(st.sampled_from([0, 0.3, 1, 2.5] + [inf] * (not bounded)), min_size=n, max_size=n)
    return point, curvature.abs(), weights, inside - f64(draw(gaps)), inside + f64(draw(gaps)), float(weights @ inside)


def assert_optimal(x, gradient, size, multiplier, weights, lower, upper, budget, sense):
    assert ((x >= lower) & (x <= upper)).all()
    reduced, tolerance = gradient + multiplier * weights, 1e-13 * (size + (multiplier * weights).abs().max()) + 1e-280
    assert (reduced[x > lower] <= tolerance).all()
    assert (reduced[x < upper] >= -tolerance).all()
    side = {"==": 0, "<=": 1, ">=": -1}[sense]
    assert side * multiplier >= 0
    is_slack = multiplier == 0 and side * (weights @ x - budget) < 0
    assert is_slack or budget_error(weights * x, budget) <= 1e-13


@given(knapsacks(), SENSES, SCALES)
def test_projections_meet_the_kkt_conditions_at_any_scale(backend, knapsack, sense, scale):
    point, _, weights, lower, upper, budget = knapsack
    point, lower, upper, budget = point * scale, lower * scale, upper * scale, budget * scale
    found = tc.solve(
        tc.terms.SquaredDistance(point), budget, weights=weights, sense=sense, lower=lower, upper=upper, backend=backend
    )
    assert_optimal(found.x, found.x - point, 10 * scale, found.multiplier, weights, lower, upper, budget, sense)
    assert found.kkt_residual() < 1e-13


@given(knapsacks(bounded=True), SENSES, SCALES)
def test_flat_and_curved_entries_mix(backend, knapsack, sense, scale):
    linear, curvature, weights, lower, upper, budget = knapsack
    objective = tc.terms.Quadratic(curvature * scale, linear * scale)
    found = tc.solve(objective, budget, weights=weights, sense=sense, lower=lower, upper=upper, backend=backend)
    assert_optimal(
        found.x,
        scale * (curvature * found.x + linear),
        20 * scale,
        found.multiplier,
        weights,
        lower,
        upper,
        budget,
        sense,
    )
    assert found.kkt_residual() < 1e-13


@given(knapsacks(), SENSES)
def test_the_backends_agree_on_status_and_value(knapsack, sense):
    linear, curvature, weights, lower, upper, budget = knapsack
    arguments = {"weights": weights, "sense": sense, "lower": lower, "upper": upper, "on_failure": "nan"}
    first, second = (
        tc.solve(tc.terms.Quadratic(curvature, linear), budget, backend=name, **arguments)
        for name in ("numba", "torch")
    )
    assert first.status == second.status
    assert first.status in (tc.Status.OPTIMAL, tc.Status.UNBOUNDED)
    assert_near(first.value, second.value, 1e-10)


@given(knapsacks(), SENSES)
def test_cvxpy_agrees_on_the_minimum_or_that_there_is_none(knapsack, sense):
    linear, curvature, weights, lower, upper, budget = knapsack
    found = tc.solve(
        tc.terms.Quadratic(curvature, linear),
        budget,
        weights=weights,
        sense=sense,
        lower=lower,
        upper=upper,
        on_failure="nan",
    )

    def minimum_within(reach):
        box = lower.clamp(min=-reach), upper.clamp(max=reach)
        return families.by_cvxpy(("Quadratic", [curvature, linear]), ("Linear", [weights]), budget, sense, *box)[1]

    if found.status == tc.Status.UNBOUNDED:
        assert minimum_within(2e3) < minimum_within(1e3) - 1e-4
    else:
        assert_near(found.value, minimum_within(10 + 2 * float(found.x.abs().max())), 1e-6)


@given(knapsacks(), SENSES, SCALES, st.randoms(use_true_random=False))
def test_projections_are_idempotent_and_follow_a_permutation(backend, knapsack, sense, scale, random):
    point, _, weights, lower, upper, budget = knapsack

    def project(y, order=slice(None)):
        bounds = {"lower": lower[order] * scale, "upper": upper[order] * scale}
        return (
            tc.project_knapsack(
                y[order] * scale, weights[order], budget * scale, sense=sense, backend=backend, **bounds
            )
            / scale
        )

    x, order = project(point), random.sample(range(len(point)), len(point))
    assert_near(project(x), x, 1e-10)
    assert_near(project(point, order), x[order], 1e-10)


@given(knapsacks(bounded=True), SENSES, st.floats())
def test_a_warm_start_never_changes_the_minimum(backend, knapsack, sense, guess):
    linear, curvature, weights, lower, upper, budget = knapsack
    arguments = {"weights": weights, "sense": sense, "lower": lower, "upper": upper, "backend": backend}
    cold, warm = (
        tc.solve(tc.terms.Quadratic(curvature, linear), budget, warm_start=start, **arguments)
        for start in (None, guess)
    )
    assert_near(warm.value, cold.value, 1e-11)
    assert_near(warm.x[curvature > 0], cold.x[curvature > 0], 1e-10)


@given(
    st.lists(NUMBERS, min_size=1, max_size=70),
    st.sampled_from([0.0, 0.01, 1.0, 7.5]),
    st.sampled_from([0.5, 1.0, inf]),
    SENSES,
)
def test_float32_is_the_float64_answer_rounded(backend, values, budget, cap, sense):
    y = torch.tensor(values)
    budget = min(budget, cap * len(values))
    expected = tc.project_capped_simplex(y.double(), budget, cap, sense=sense, backend="torch")
    assert_near(
        tc.project_capped_simplex(y, budget, cap, sense=sense, backend=backend),
        expected,
        1e-7 if backend == "numba" else 4e-6,
    )
