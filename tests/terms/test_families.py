"""Every term, as the objective and as the usage."""

from math import inf

import pytest
import torch

import torch_conrap as tc
from tests import families
from tests.families import FAMILIES
from tests.support import assert_near, budget_error, check_derivatives, f64, normal, uniform

T = tc.terms
CURVED = [name for name in FAMILIES if name != "Linear"]
PAIRS = [("SquaredDistance", name) for name in CURVED]
PAIRS += [
    ("Quadratic", "Quadratic"),
    ("Linear", "Entropy"),
    ("Linear", "Power"),
    ("Log", "Power"),
    ("Reciprocal", "Quadratic"),
    ("Custom", "Log"),
]


@pytest.mark.parametrize("sense", ["==", "<=", ">="])
@pytest.mark.parametrize("name", FAMILIES)
def test_an_objective_agrees_with_cvxpy(backend, name, sense):
    values, (lower, upper), weights = (
        families.parameters(name, 9),
        families.box(9),
        f64([1, 2, -1, 0.5, 0, 1, 3, -0.3, 1]),
    )
    for fraction in (0.25, 0.75):
        budget = weights @ torch.lerp(lower, upper, torch.where(weights > 0, f64(fraction), 1 - fraction))
        found = tc.solve(
            families.make(name, values), budget, weights=weights, sense=sense, lower=lower, upper=upper, backend=backend
        )
        x, value = families.by_cvxpy((name, values), ("Linear", [weights]), budget, sense, lower, upper)
        assert_near(found.x, x, 1e-4)
        assert_near(found.value, value, 1e-8)
        assert found.kkt_residual() < 1e-14


@pytest.mark.parametrize(("objective", "usage"), PAIRS)
def test_a_nonlinear_budget_agrees_with_cvxpy(backend, objective, usage):
    own, used, (lower, upper) = families.parameters(objective, 9), families.parameters(usage, 9), families.box(9)
    terms = families.make(objective, own), families.make(usage, used)
    for budget, binds in ((families.binding_budget(*terms, lower, upper), True), (1e3, False)):
        found = tc.solve(terms[0], budget, usage=terms[1], sense="<=", lower=lower, upper=upper, backend=backend)
        x, value = families.by_cvxpy((objective, own), (usage, used), budget, "<=", lower, upper)
        assert (found.multiplier > 0) == binds
        assert_near(found.x, x, 1e-4)
        assert_near(found.value, value, 1e-8)
        assert found.kkt_residual() < 1e-13


@pytest.mark.parametrize("name", CURVED)
def test_every_parameter_of_an_objective_has_its_derivatives(backend, name):
    lower, upper = families.box(4)

    def solve(budget, *values):
        found = tc.solve(
            families.make(name, values), budget, weights=[1, 2, 1, 0.5], lower=lower, upper=upper, backend=backend
        )
        return found.x, found.multiplier, found.value

    check_derivatives(solve, f64(2.1), *families.parameters(name, 4), fast=backend == "torch")


@pytest.mark.parametrize("name", CURVED)
def test_every_parameter_of_a_usage_has_its_derivatives(backend, name):
    values, point, (lower, upper) = families.parameters(name, 3), f64([0.4, 0.55, 5]), families.box(3)

    def solve(budget, point, upper, *values):
        usage = families.make(name, values)
        found = tc.solve(
            T.SquaredDistance(point, upper**0),
            budget,
            usage=usage,
            sense="<=",
            lower=lower,
            upper=upper,
            backend=backend,
        )
        return found.x, found.multiplier

    budget = families.binding_budget(T.SquaredDistance(point), families.make(name, values), lower, upper)
    check_derivatives(solve, budget, point, upper, *values, fast=backend == "torch")


def spread(*shape):
    return 10 ** uniform(-6, 6, *shape)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", ["Quadratic", "Reciprocal", "Exponential", "Log", "Power", "Entropy"])
def test_parameters_may_span_twelve_orders_and_be_zero(backend, name, dtype):
    scale, other = spread(20, 30), uniform(0.5, 2, 20, 30)
    scale[10:, :3] = 0
    scale, other, weights = (value.to(dtype).requires_grad_() for value in (scale, other, spread(20, 30) ** 0.25))
    term = {
        "Exponential": T.Exponential(scale, other),
        "Power": T.Power(scale, 1 + other),
        "Log": T.Log(scale, other),
    }.get(name)
    budget = (10 ** uniform(-3, 1, 20)).to(dtype)
    found = tc.solve(term or getattr(T, name)(scale), budget, weights=weights, lower=0.0, backend=backend)
    promise = 1e-13 if dtype == torch.float64 else 1e-6
    assert found.kkt_residual().max() < 4 * promise
    assert max(budget_error(row, float(b)) for row, b in zip(weights.double() * found.x, budget, strict=True)) < promise
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(found.x.square().sum(), (scale, weights)))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_closed_forms_hold_at_any_scale(backend, dtype, scale):
    c, tolerance = uniform(1, 9, 7).to(dtype), 1e-13 if dtype == torch.float64 else 1e-6
    shares = {
        T.Reciprocal(c * scale): c.sqrt(),
        T.Log(c * scale): c,
        T.Entropy(c * scale): c,
        T.Power(c * scale, 3): c**-0.5,
    }
    for term, share in shares.items():
        for budget in (scale, 1 / scale):
            assert_near(tc.solve(term, budget, lower=0.0, backend=backend).x / budget, share / share.sum(), tolerance)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("budget", [300.0, 1e5])
def test_a_search_budget_so_large_that_the_multiplier_underflows(backend, dtype, budget):
    scale, rate = f64([1, 2, 3]), f64([1, 2, 0.5])
    offsets = (scale * rate).log() / rate
    expected = offsets + (budget - offsets.sum()) / rate / (1 / rate).sum()
    assert_near(
        tc.solve(T.Exponential(scale.to(dtype), rate.to(dtype)), budget, backend=backend).x,
        expected,
        1e-6 if dtype == torch.float32 else 1e-12,
    )


def test_negative_rates_and_gains_mirror_the_problem(backend):
    scale, gain = uniform(1, 2, 5), uniform(1, 2, 5)
    for make in (lambda sign: T.Exponential(scale, sign * gain), lambda sign: T.Log(scale, sign * gain, 0.5)):
        assert_near(tc.solve(make(-1), -2, backend=backend).x, -tc.solve(make(1), 2, backend=backend).x)


def test_an_absolute_value_has_a_kink_that_holds_entries_at_zero(backend):
    def solve(scale, linear, budget):
        return tc.solve(T.Power(scale, 1, linear), budget, lower=-1, upper=1, backend=backend).x

    inputs = f64([1, 2, 3, 0.5]), f64([0.1, 0, 0, 0]), f64(1.5)
    assert solve(*inputs).tolist() == [0.5, 0, 0, 1]
    check_derivatives(solve, *inputs)


def test_a_linear_objective_spends_an_l1_budget_on_the_best_entries(backend):
    assert_near(tc.solve(T.Linear(f64([1, -3, 3])), 2, usage=T.Power(1, 1), sense="<=", backend=backend).x, [0, 1, -1])


def test_a_flat_objective_stays_within_a_curved_budget(backend):
    found = tc.solve(T.Linear(f64([0, 0])), 1, usage=T.SquaredDistance(f64([3, -3])), sense="<=", backend=backend)
    assert ((found.x - f64([3, -3])) ** 2).sum() / 2 <= 1
    assert found.multiplier == 0


def test_logarithms_under_a_power_have_a_closed_form(backend):
    scale, weights = uniform(1, 2, 6), uniform(1, 2, 6)
    found = tc.solve(T.Log(scale, 2.0), 5.0, usage=T.Power(weights, 3.0), sense="<=", backend=backend)
    assert_near(found.x, (5 * scale / scale.sum() / weights) ** (1 / 3))


def test_a_budget_at_the_least_usage_gives_its_minimiser(backend):
    centre, point = normal(5), normal(5).requires_grad_()
    found = tc.solve(T.SquaredDistance(point), 0.0, usage=T.SquaredDistance(centre), sense="<=", backend=backend)
    assert torch.equal(found.x, centre)
    assert found.multiplier == inf
    assert found.kkt_residual() == 0
    assert (torch.autograd.grad(found.x.sum(), point)[0] == 0).all()
