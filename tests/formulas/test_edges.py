"""Answers and gradients at a vertex, at the end of a domain, and where slopes leave the range of floats."""

from math import inf

import pytest
import torch
from torch.nn import functional

import torch_conrap as tc
from tests.support import assert_near, f32, f64, slow_but

T = tc.terms
jacobian = torch.autograd.functional.jacobian


def shared_by_logarithms(scale, rate, weights, budget):
    """The minimiser of an exponential cost without bounds."""
    offsets = (scale * rate / weights).log() / rate
    return offsets + (budget - (weights * offsets).sum()) / rate / (weights / rate).sum()


@pytest.mark.parametrize("backend", slow_but(["numba", "torch"], "torch"))
@pytest.mark.parametrize(("budget", "linear"), [(6000, 0.0), (-6000, 0.0), (600, 1.0)])
def test_an_exponential_cost_is_exact_beyond_the_digits_of_the_multiplier(backend, budget, linear):
    scale, rate = f64([1, 5, 2]), f64([1, 2, 0.5])
    term = T.Exponential(scale, rate, linear)
    x = tc.solve(term, budget, lower=-abs(budget) / 2, upper=abs(budget) / 2, backend=backend).x
    assert x[2] == budget / 2
    assert_near(x[:2], shared_by_logarithms(scale[:2], rate[:2], 1, budget / 2))


@pytest.mark.parametrize("backend", slow_but(["numba", "torch"], "torch"))
@pytest.mark.parametrize(("budget", "dtype"), [(300, torch.float32), (1e4, torch.float32), (1e4, torch.float64)])
def test_a_faded_exponential_cost_has_its_gradients(backend, budget, dtype):
    def solve(scale, rate, weights, budget):
        return tc.solve(T.Exponential(scale, rate), budget, weights=weights, backend=backend).x

    inputs = f64([1, 5, 2]), f64([1, 2, 0.5]), f64([1, 2, 1.5]), f64(budget)
    found = jacobian(solve, tuple(value.to(dtype) for value in inputs))
    for own, expected in zip(found, jacobian(shared_by_logarithms, inputs), strict=True):
        assert_near(own, expected, 1e-3 if dtype == torch.float32 else 1e-9)


def test_what_has_faded_beyond_telling_is_an_error():
    scale, rate = f64([1, 5, 2]), f64([1, 2, 0.5])
    own = T.Custom(lambda x, scale, rate: scale * torch.exp(-rate * x), scale, rate)
    with pytest.raises(tc.ConvergenceError):
        tc.solve(own, 6000, lower=0, upper=5000, backend="torch")
    with pytest.raises(tc.ConvergenceError):
        tc.solve_integer(T.Exponential(scale, rate), 6000, backend="torch")


FADING = {
    "together": (lambda x, s: functional.softplus(s * x), "=="),
    "together on a slope": (lambda x, s: torch.exp(s * x) + x, "=="),
    "together as values cancel": (lambda x, s: torch.sqrt(1 + x * x) + s * x, "=="),
    "suddenly": (lambda x, s: functional.softplus(5000 + s - x), ">="),
}


@pytest.mark.parametrize("name", slow_but(FADING, "together as values cancel"))
def test_a_cost_that_only_fades_has_no_minimum(name):
    cost, sense = FADING[name]
    with pytest.raises(tc.UnboundedError):
        tc.solve(T.Custom(cost, f64([1, -1])), 1, sense=sense, backend="torch")


def test_x_follows_the_budget_from_a_vertex(backend):
    def solve(budget):
        term = T.SquaredDistance(f64([3, 3, -1, -1, -9]), f64([1, 1, 2, 2, 1]))
        return tc.solve(term, budget, lower=0, upper=1, backend=backend).x

    for budget in f64([0, 2, 4, 5]):
        assert ((solve(budget) == 0) | (solve(budget) == 1)).all()
        sides = [(solve(budget + step) - solve(budget)) / step for step in (-0.125, 0.125) if 0 < budget + step < 5]
        for found in (jacobian(solve, budget), torch.func.jacfwd(solve)(budget)):
            assert any(torch.allclose(found, side) for side in sides)


def test_the_budget_still_holds_as_a_bound_moves_a_vertex():
    def solve(upper):
        return tc.solve(T.Linear(f64([1, 2, 3])), 1, lower=0, upper=upper, backend="torch").x

    found = jacobian(solve, f64([1, 1, 1]))
    assert_near(found.sum(0), [0, 0, 0])


def test_the_value_falls_by_the_multiplier_where_a_kink_holds_an_entry():
    for kinked in (T.Absolute(2.0), T.Power(2.0, 1)):
        budget = f64(1.0).requires_grad_()
        found = tc.solve(T.SquaredDistance(f64([9, 1])) + kinked, budget, lower=-1, upper=1, backend="torch")
        assert_near(found.x, [1, 0])
        assert_near(torch.autograd.grad(found.value, budget)[0], -found.multiplier)


class Shifted(T.Term):
    scale: torch.Tensor
    shift: torch.Tensor

    def value(self, x):
        return (x - self.scale) ** 2

    def domain(self):
        return -self.shift, inf


class UntracedShifted(Shifted):
    def value(self, x):
        return super().value(x) + 0 * x.atan()


ENDS = {
    "Log": lambda shift: T.Log(f64([0, 1, 2]), shift.flip(0), shift),
    "a sum": lambda shift: T.Linear(0.5) + T.Log(f64([0, 1, 2]), 1, shift),
    "a subclass": lambda shift: Shifted(f64([-9, 1, 2]), shift),
    "untraced": lambda shift: UntracedShifted(f64([-9, 1, 2]), shift),
}


@pytest.mark.parametrize("cap", slow_but([None, 1], None))
@pytest.mark.parametrize("name", slow_but(ENDS, "Log", "a sum"))
def test_an_entry_follows_the_end_of_its_domain(name, cap):
    def solve(shift):
        options = {"backend": "torch"} if cap is None else {"limits": [tc.Limit([0, 0.5, 0], at_most=cap)]}
        return tc.solve(ENDS[name](shift), 3, **options).x

    shift = f64([1, 2, 4]).requires_grad_()
    assert solve(shift)[0] == (-0.25 if name == "Log" else -1)
    assert torch.autograd.gradcheck(solve, shift, check_forward_ad=True)


@pytest.mark.parametrize("budget", [1e-14, 1e14])
def test_a_curvature_beyond_float32_leaves_the_gradient_right(backend, budget):
    def solve(scale):
        return tc.solve(T.Reciprocal(scale), budget, backend=backend).x / budget

    assert_near(jacobian(solve, f32([1, 4])), jacobian(lambda s: s.sqrt() / s.sqrt().sum(), f64([1, 4])), 1e-6)
