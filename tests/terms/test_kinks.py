"""Absolute and PiecewiseLinear are exact at their kinks, as objective and as usage."""

from math import inf

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, check_derivatives, f32, f64, normal, uniform
from torch_conrap.terms import Absolute, Entropy, Exponential, Linear, PiecewiseLinear, Quadratic, SquaredDistance

N = 8


def solve(*arguments, backend="torch", **options):
    return tc.solve(*arguments, backend=backend, **options)


def absolute(x):
    scale, center, linear = uniform(0.2, 1, N), uniform(0.2, 1.5, N), uniform(-0.1, 0.1, N)
    return Absolute(scale, center, linear), scale.numpy() @ cp.abs(x - center.numpy()) + linear.numpy() @ x


def pieces(x):
    slopes, places = normal(N, 4).sort().values, uniform(-0.5, 2, N, 3).sort().values
    jumps, at = slopes.diff().numpy().T, places.numpy().T
    bends = sum(jump @ (cp.pos(x - place) - np.maximum(-place, 0)) for jump, place in zip(jumps, at, strict=True))
    return PiecewiseLinear(slopes, places), slopes[:, 0].numpy() @ x + bends


def linear(x):
    slope = uniform(0.5, 2, N)
    return Linear(slope), slope.numpy() @ x


def distance(x):
    point = uniform(-1, 3, N)
    return SquaredDistance(point), cp.sum_squares(x - point.numpy()) / 2


def entropy(x):
    return Entropy(), -cp.sum(cp.entr(x) + x)


def decay(x):
    rate = uniform(0.5, 2, N)
    return Exponential(1.0, rate), cp.sum(cp.exp(-cp.multiply(rate.numpy(), x)) - 1)


PAIRS = [
    ([absolute], [linear]),
    ([pieces], [linear]),
    ([absolute, pieces, linear], [linear]),
    ([distance, distance, pieces, absolute], [linear]),
    ([entropy, pieces], [linear]),
    ([entropy, decay, absolute], [linear]),
    ([distance], [absolute]),
    ([linear], [pieces, absolute]),
    ([pieces], [absolute]),
    ([pieces], [distance]),
    ([decay, absolute], [pieces]),
    ([distance, pieces], [distance, absolute]),
]


@pytest.mark.parametrize(("costs", "uses"), PAIRS, ids=lambda parts: "+".join(part.__name__ for part in parts))
def test_a_pair_agrees_with_cvxpy(costs, uses):
    x = cp.Variable(N)
    (objective, cost), (usage, use) = (
        map(sum, zip(*[part(x) for part in side], strict=True)) for side in (costs, uses)
    )
    box = [x >= 0, x <= 2]
    least = cp.Problem(cp.Minimize(use), box).solve("CLARABEL")
    cp.Problem(cp.Minimize(cost), box).solve("CLARABEL")
    budget, sense = (6.0, "==") if uses == [linear] else (0.6 * least + 0.4 * float(use.value), "<=")
    value = cp.Problem(cp.Minimize(cost), [*box, use == budget if sense == "==" else use <= budget]).solve("CLARABEL")

    found = solve(objective, budget, usage=usage, sense=sense, lower=0.0, upper=2.0)
    assert_near(found.value, value, 1e-7)
    assert_near(found.x, x.value, 1e-3)
    assert found.kkt_residual() < 1e-13
    places = torch.stack([kink.place for kink in objective._kinks() + usage._kinks()])
    gaps = (found.x - places).abs()
    assert (gaps == 0).any()
    assert not ((gaps > 0) & (gaps < 1e-9)).any()


def test_a_trading_cost_holds_a_position_and_moves_it(backend):
    held = f32([0.3, 0.3, 0.4]).requires_grad_()
    x = solve(SquaredDistance(f32([0.6, 0.35, 0.05])) + Absolute(0.1, held), 1.0, lower=0.0, backend=backend).x
    assert_near(x, [0.525, 0.3, 0.175], 1e-6)
    assert x[1] == held[1]
    assert_near(torch.autograd.grad(x @ f32([1, 5, 3]), held)[0], [0, 3, 0], 1e-6)


def test_a_kink_given_as_a_number_holds_in_float32(backend):
    point = f32([0.9, 0.35, -0.5]).requires_grad_()
    x = solve(SquaredDistance(point) + Absolute(0.1, 0.3), 0.7, backend=backend).x
    assert x[1] == f32(0.3)
    assert_near(torch.autograd.grad(x @ f32([1, 5, 3]), point)[0], [-1, 0, 1], 1e-6)


@pytest.mark.parametrize("curved", [SquaredDistance, lambda point: Entropy(linear=point)], ids=["distance", "entropy"])
def test_fees_that_stop_all_trades_leave_every_position_as_it_is(curved):
    held = uniform(0.1, 1, 200, 6)
    assert torch.equal(solve(curved(0.3 * normal(200, 6)) + Absolute(3.0, held), held.sum(-1)).x, held)


def test_the_merit_order_sets_the_price(backend):
    slopes, places = f64([[20, 40], [25, 30], [10, 50]]).requires_grad_(), f64([[50], [60], [30]]).requires_grad_()
    found = solve(PiecewiseLinear(slopes, places), 160.0, lower=0.0, upper=100.0, backend=backend)
    assert found.x.tolist() == [50, 80, 30]
    assert_near(found.multiplier, -30)
    by_slopes, by_places = torch.autograd.grad(found.value, (slopes, places))
    assert_near(by_slopes, [[50, 0], [60, 20], [30, 0]])
    assert_near(by_places, [[-10], [-5], [-20]])


def test_the_first_try_climbs_pieces_under_weights_of_any_sign():
    objective = PiecewiseLinear(normal(50, N, 4).sort().values, uniform(-0.5, 2, 50, N, 3).sort().values)
    weights = f64([1, 2, -1, 0.5, 0, 1, 3, -0.3])
    options = {"weights": weights, "lower": 0.0, "upper": 2.0}
    found = solve(objective, 4.0, **options)
    assert found.iterations.max() < 16
    assert found.kkt_residual().max() < 1e-14
    assert_near(found.x, solve(objective, 4.0, method="chord", **options).x)


def test_pieces_may_be_endless_empty_or_the_only_one():
    assert solve(PiecewiseLinear([[-1, 1, 1], [-2, 0, 3]], [[2, 2], [1, 4]]), 10.0).x.tolist() == [6, 4]
    assert solve(PiecewiseLinear(np.array([[1.0], [2.0]]), []), 1.5, lower=0.0, upper=1.0).x.tolist() == [1, 0.5]
    with pytest.raises(tc.UnboundedError):
        solve(Absolute(1.0, 0.0, f64([2, -2])), 0.0)


def test_a_budget_of_no_turnover_has_a_finite_price():
    held = f64([0.2, 0.8])
    found = solve(SquaredDistance(f64([1, 0.3])), 0.0, usage=Absolute(2.0, held), sense="<=")
    assert torch.equal(found.x, held)
    assert_near(found.multiplier, 0.4)


@pytest.mark.parametrize("bend", [0.0, Quadratic(0.0)], ids=["alone", "with a flat parabola"])
def test_a_usage_with_a_flat_bottom_leaves_the_choice_to_the_objective(bend):
    band = PiecewiseLinear([-1.0, 0.0, 1.0], [-1.0, 1.0])
    found = solve(SquaredDistance(f64([3, 0.5, -2])), 0.0, usage=band + bend if bend else band, sense="<=")
    assert found.x.tolist() == [1, 0.5, -1]
    assert_near(found.multiplier, 2)


def test_a_kink_without_a_jump_holds_nothing():
    point = f64([0.25, 0.75]).requires_grad_()
    x = solve(SquaredDistance(point) + Absolute(0.0, point.detach()), 1.0).x
    assert_near(torch.autograd.grad(x[0], point)[0], [0.5, -0.5])


def results(found):
    return torch.cat([found.x, found.multiplier[None], found.value[None]])


POINT, HELD, FEE = f64([0.9, 0.35, 0.05, 0.6]), f64([0.3, 0.31, 0.4, 0.1]), f64([0.1, 0.3, 0.05, 0.1])
SLOPES, PLACES = (
    f64([[-0.3, 0.1, 0.2], [-0.5, 0.4, 0.6], [-0.1, 0, 0.3], [-0.2, 0.1, 0.9]]),
    HELD[:, None] + f64([0, 0.35]),
)
DIFFERENTIATED = {
    "fee": (lambda y, s, c, w: solve(SquaredDistance(y) + Absolute(s, c), 1.5, weights=w), POINT, FEE, HELD, 1 + FEE),
    "turnover": (lambda y, s, c: solve(Entropy(y), 0.04, usage=Absolute(s, c), sense="<="), POINT, FEE, HELD),
    "shared kink": (
        lambda y, c: solve(SquaredDistance(y) + Absolute(FEE, c), 0.5, usage=Absolute(1.0, c), sense="<="),
        *(POINT, HELD),
    ),
    "tariff": (lambda y, s, b: solve(Entropy(y) + PiecewiseLinear(s, b), 1.5), POINT, SLOPES, PLACES),
    "tariff as usage": (
        lambda y, s, b: solve(SquaredDistance(y), -0.25, usage=PiecewiseLinear(s, b), sense="<="),
        *(POINT, SLOPES, PLACES),
    ),
}


@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_derivatives_agree_with_finite_differences(name):
    function, *inputs = DIFFERENTIATED[name]
    found = function(*inputs)
    assert (found.x[:, None] == PLACES).any()
    assert found.multiplier != 0
    check_derivatives(lambda *inputs: results(function(*inputs)), *inputs, fast=True)


@pytest.mark.parametrize("method", ["chord", "newton", "pegging", "breakpoint"])
def test_a_named_method_finds_the_same_kinks(method):
    objective = SquaredDistance(normal(5, N)) + Absolute(0.5, f64([0, 1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]))
    expected = solve(objective, 3.0, lower=0.0, upper=1.0).x
    assert_near(solve(objective, 3.0, lower=0.0, upper=1.0, method=method).x, expected)
    bids = PiecewiseLinear(f64([[20, 40], [25, 30], [10, 50]]), f64([[50], [60], [30]]))
    if method in ("chord", "newton"):
        assert_near(solve(bids, 160.0, lower=0.0, upper=100.0, method=method).x, [50, 80, 30])
    else:
        with pytest.raises(ValueError, match="strictly convex"):
            solve(bids, 160.0, lower=0.0, upper=100.0, method=method)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Absolute(f64([1, -2])), tc.InvalidProblemError, "scale must be >= 0, but is -2 at entry 1"),
        (lambda: PiecewiseLinear([[1, 2], [3, 2]], [0]), tc.InvalidProblemError, r"slopes\[1\] must be >= slopes\[0\]"),
        (lambda: PiecewiseLinear([[1, 2, 3]], [1, 0]), tc.InvalidProblemError, r"breakpoints\[1\] must be >= break"),
        (lambda: PiecewiseLinear([1, 2], [0, 1]), ValueError, "one value more than breakpoints .* got 2 and 2"),
        (lambda: PiecewiseLinear([1, 2], 0.5), TypeError, "breakpoints must be .* with a last axis, got 0.5"),
        (lambda: PiecewiseLinear([[1, 2], [1]], [0]), ValueError, "slopes must have rows of one length"),
        (lambda: type("Mine", (PiecewiseLinear,), {}), TypeError, "cannot be subclassed"),
    ],
)
def test_a_bad_parameter_is_named(make, error, message):
    with pytest.raises(error, match=message):
        solve(make(), 1.0, lower=0.0, upper=inf)
