"""Nonlinear usages at their poles, at their zeros, and where entries cost or use nothing."""

from math import e, exp, expm1, inf, log, sqrt

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, f32, f64

T = tc.terms


def solve(objective, usage, budget, **options):
    return tc.solve(objective, budget, usage=usage, sense="<=", **options)


@pytest.mark.parametrize("lower", [-0.0, f64([-0.0, -0.0])])
@pytest.mark.parametrize(("usage", "budget"), [(T.Reciprocal(1.0), 6.0), (T.Log(1.0, shift=-0.0), 2 * log(3))])
def test_a_negative_zero_is_on_the_same_pole(backend, usage, budget, lower):
    assert_near(solve(T.Linear(f64([1, 1])), usage, budget, lower=lower, backend=backend).x, [1 / 3, 1 / 3])


def test_a_negative_zero_leaves_no_trace_in_later_calls(backend):
    for floor in (-0.0, 0.0):
        x = tc.project_capped_simplex(f64([5, 0, 0, 0, 0, 0, 0]), floor=floor, backend=backend)
    assert not x.signbit().any()


@pytest.mark.parametrize(("make", "tolerance"), [(f32, 1e-6), (f64, 1e-13)])
def test_an_entry_leaves_a_pole_that_rounding_has_made_finite(backend, make, tolerance):
    gain = make(range(1, 100)).unsqueeze(-1) / 10
    x = solve(T.SquaredDistance(make([-40, -40])), T.Log(1.0, gain, 1.0), 1.0, backend=backend).x
    assert_near(x, ((exp(-0.5) - 1) / gain.double()).expand(-1, 2), tolerance)


@pytest.mark.parametrize("make", [f32, f64])
@pytest.mark.parametrize("objective", [T.Linear, lambda cost: T.Quadratic(cost, cost)])
@pytest.mark.parametrize(
    ("usage", "budget", "least", "needed"),
    [
        (T.Exponential(1.0, 1.0), -0.5, 0, log(2)),
        (T.Reciprocal(1.0), 6.0, 1, 0.2),
        (T.Reciprocal(1.0), 1.001, 1, 1000),
        (T.Log(1.0, 1.0, 1.0), -1.0, 0, e - 1),
    ],
)
def test_an_entry_that_costs_nothing_meets_the_budget_alone(backend, make, objective, usage, budget, least, needed):
    found = solve(objective(make([1, 0])), usage, budget, lower=make([least, 0]), backend=backend)
    assert found.x[0] == least and found.multiplier == 0
    assert needed <= found.x[1] <= 10 * (needed + 1) ** 1.5


@pytest.mark.parametrize("make", [f32, f64])
@pytest.mark.parametrize("budget", [0.0, 1.0])
@pytest.mark.parametrize("usage", [T.Quadratic, lambda scale: T.Power(scale, 4.5)])
@pytest.mark.parametrize("objective", [lambda ones: T.Linear(-ones), lambda ones: T.Exponential(ones, 1.0)])
def test_an_entry_that_uses_nothing_and_keeps_gaining_is_unbounded(backend, make, objective, usage, budget):
    with pytest.raises(tc.UnboundedError):
        solve(objective(make([1, 1])), usage(make([1, 0])), budget, lower=0.0, backend=backend)


@pytest.mark.parametrize("budget", [0.1, 1e-4])
def test_a_small_ball_far_from_zero_is_met_as_well_as_floats_can(backend, budget):
    point, centre = f32([0, 0.5]), f32([10, 20])
    found = solve(T.SquaredDistance(point), T.SquaredDistance(centre), budget, backend=backend)
    way = (point - centre).double()
    assert_near(found.x, centre + sqrt(2 * budget) * way / way.norm(), 3e-7)


@pytest.mark.parametrize(
    ("objective", "usage", "budget", "expected"),
    [
        (T.Linear(f64([1, 1.2])), T.Log(1.0, 1.0, 1.0), -1e-4, [expm1(1e-4), 0]),
        (T.Quadratic(f64([3])), T.Reciprocal(3.0, -0.5), 0.0, [sqrt(6)]),
        (T.SquaredDistance(f64([0, 0])), T.Log(1.0), 0.0, [1, 1]),
        (T.Log(f64([1, 1]), linear=-2.0), T.Power(0.5, 1.25, -2.0), 0.0, [256, 256]),
    ],
)
def test_a_usage_near_its_zero_is_solved_and_certified(backend, objective, usage, budget, expected):
    found = solve(objective, usage, budget, lower=0.0, upper=inf, backend=backend)
    torch.testing.assert_close(found.x, f64(expected), rtol=1e-14, atol=0)
    assert found.kkt_residual() < 1e-13


def test_a_solution_at_which_every_usage_is_zero_is_accepted(backend):
    objective, usage = T.Exponential(f64([2, 3, 3]), [-0.5, 0.5, 0.5]), T.Quadratic([2, 3, 1], [2, 0.5, 0.5])
    found = solve(objective, usage, 0.0, lower=[0, 0, -inf], upper=[3, 1, 3], backend=backend)
    assert_near(found.x, [0, 0, 0], 1e-15)
    assert_near(found.multiplier, 3)


def test_a_free_entry_does_not_make_up_for_one_on_a_pole(backend):
    with pytest.raises(tc.UnboundedError):
        solve(T.Linear(f64([1, 0])), T.Reciprocal([3, 1], -2.0), 3.0, lower=[0, 0.25], backend=backend)


def test_the_least_usage_is_certified_without_a_finite_multiplier(backend):
    found = solve(T.Linear(f64([1, -1])), T.Power(1.0, 3.0), 0.0, lower=-1.0, upper=1.0, backend=backend)
    assert found.x.tolist() == [0, 0] and found.multiplier == inf and found.kkt_residual() < 1e-13


def test_a_tie_beside_an_entry_without_curvature_meets_the_budget(backend):
    objective, usage = T.Power(f64([0, 0.5]), [3, 1], [-0.5, 1]), T.Power(*f64([[1, 2], [3, 1], [2, 0]]))
    found = solve(objective, usage, 1.0, lower=[-inf, -1], upper=[1, inf], backend=backend)
    assert_near(found.x, [0, -0.5], 1e-7)  # the first entry moves with the square root of the multiplier
    assert_near(usage.value(found.x).sum(), 1, 1e-13)


def test_a_usage_without_a_least_value_is_still_kept_within_the_budget(backend):
    usage = T.Reciprocal(f64([1, 2, 3]), f64([-2, -1, 2]))
    bounds = {"lower": [0.25, -inf, 0.25], "upper": [inf, 1, 3.25]}
    found = solve(T.Exponential(f64([1, 0.5, 0.5]), [0, 1, 0]), usage, 1.0, **bounds, backend=backend)
    assert found.x[1] == 1 and usage.value(found.x).sum() <= 1
