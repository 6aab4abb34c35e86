"""Users' terms, written as people write them. Each answer is planted: the KKT conditions hold in closed form."""

from math import inf

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, f64, slow_but, uniform

T = tc.terms


def hill(x, k):
    return -k / (1 + (x / k) ** -1.0)


def bandwidth(x, k):
    return -x * torch.log(1 + k / x)


# name: the cost, and its slope as a function of t = x / k. A slope of -inf at 0 keeps every entry off that bound.
SPELLINGS = {
    "hill": (hill, lambda t: -1 / (1 + t) ** 2),
    "root hill": (lambda x, k: -k * x**0.8 / (x**0.8 + k**0.8), lambda t: -0.8 * t**-0.2 / (1 + t**0.8) ** 2),
    "sqrt": (lambda x, k: -(k * x).sqrt(), lambda t: -0.5 / t.sqrt()),
    "bandwidth": (bandwidth, lambda t: 1 / (1 + t) - torch.log1p(1 / t)),
    "xlogy": (lambda x, k: torch.xlogy(x, x / k) - 4 * x, lambda t: t.log() - 3),
    "relu": (lambda x, k: -k * torch.log1p(x.relu() / k), lambda t: -1 / (1 + t)),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", slow_but(SPELLINGS, "hill", "sqrt", "relu"))
def test_planted_answers_at_every_scale(name, dtype):
    function, slope = SPELLINGS[name]
    scale = 10.0 ** torch.arange(-9, 10, 3, dtype=torch.float64).repeat(8)[:, None]
    row = torch.arange(len(scale))[:, None] // 7
    side, origin, is_open = 1.0 - 2 * (row % 2), scale * (row // 2 % 2), row >= 4
    k, t, weights = scale * uniform(0.5, 2, len(scale), 4), uniform(0.2, 2, len(scale), 4), uniform(1, 2, len(scale), 4)
    can_rest = bool(slope(f64(0.0)).isfinite())
    if can_rest:
        t[:, 0] = 0
    gain = -weights / slope(t) * torch.where(t == 0, 0.5, 1.0)  # which makes the multiplier 1
    expected, far = origin + side * k * t, origin + side * torch.where(is_open, inf, 8 * scale)
    budget = (side * weights * expected).sum(-1)
    gain, k, origin, side, weights, far, budget = (v.to(dtype) for v in (gain, k, origin, side, weights, far, budget))

    term = T.Custom(lambda x, b, k, o, s: b * function(s * (x - o), k), gain.requires_grad_(), k, origin, side)
    lower, upper = torch.minimum(origin, far), torch.maximum(origin, far)
    found = tc.solve(term, budget.requires_grad_(), weights=side * weights, lower=lower, upper=upper, sense="<=")
    tolerance = 1e-11 if dtype == torch.float64 else 1e-4
    assert_near(found.x / scale, expected / scale, tolerance)
    assert not can_rest or torch.equal(found.x[:, 0], origin[:, 0])
    assert found.kkt_residual().max() < tolerance

    by_gain, by_budget = torch.autograd.grad(found.value.sum(), (gain, budget), retain_graph=True)
    assert_near(by_gain / scale, torch.where(t == 0, 0.0, function(k * t, k.double())) / scale, tolerance)
    assert_near(by_budget, -torch.ones(len(scale)), tolerance)
    # More budget goes to the free entries in proportion to weights / curvature.
    bend = gain.detach() * torch.func.grad(lambda t: slope(t).sum())(t) / k
    pace = torch.where(t == 0, 0.0, weights / bend)
    (moved,) = torch.autograd.grad(found.x[:, 1].sum(), budget)
    assert_near(moved, side[:, 0] * pace[:, 1] / (weights * pace).sum(-1), 10 * tolerance)


def test_known_answers():
    term = T.Custom(lambda x, b, k: b * hill(x, k) / k, f64([0.4, 0.9]), f64([0.01, 0.03]))
    assert_near(tc.solve(term, 0.02, lower=0).x, [0.006675578, 0.013324422], 1e-9)
    assert_near(tc.solve(T.Custom(bandwidth, f64([0.01, 0.03])), 0.004, lower=0).x, [0.001, 0.003])
    half, lower = f64(1.0).requires_grad_(), f64([0, 0]).requires_grad_()
    value = tc.solve(T.Custom(lambda x, b, k: b * hill(x, k) / k, f64([1, 9]), half), 1.0, lower=lower).value
    by_half, by_lower = torch.autograd.grad(value, (half, lower))
    assert_near(by_half, 2.25)
    assert_near(by_lower, [2.25 - 1, 0])


def test_a_usage_whose_slope_is_nan_on_the_bound():
    budget = f64(-0.5).requires_grad_()
    found = tc.solve(T.Linear(f64([1, 9])), budget, usage=T.Custom(hill, f64([1, 1])), lower=0, sense="<=")
    assert_near(found.x, [1, 0])
    assert found.x[1] == 0
    assert_near(torch.autograd.grad(found.value, budget)[0], -4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "function", [lambda x, k: -((x / k) ** 3) / ((x / k) ** 3 + 1), lambda x, k: -torch.sigmoid(4 * (x / k - 1))]
)
def test_an_s_shape_is_invalid_at_every_scale(function, dtype):
    scale = 10.0 ** torch.arange(-9, 10, 6, dtype=dtype).repeat(3)
    budget = scale * torch.tensor([0.5, 2, 1e4], dtype=dtype).repeat_interleave(4)
    term = T.Custom(function, scale[:, None] * torch.tensor([1, 1.2], dtype=dtype))
    assert (tc.solve(term, budget, lower=0, on_failure="nan").status == tc.Status.INVALID).all()


def test_the_error_says_which_entry_curves_the_wrong_way_and_where():
    term = T.Custom(lambda x, n: -(x**n) / (x**n + 0.05**n), f64([1, 3]))
    with pytest.raises(tc.InvalidProblemError, match=r"entry 1 curves the wrong way: its slope falls from .* at x = 0"):
        tc.solve(term, 0.1, lower=0)


@pytest.mark.parametrize(
    ("function", "top"), [(bandwidth, 2), (lambda x, k: -x / (x + k), 5), (lambda x, k: -torch.log(1 + x / k), 9)]
)
def test_rounding_noise_is_not_taken_for_a_fault(function, top):
    budget = torch.logspace(-9, top, 10, dtype=torch.float64)
    found = tc.solve(T.Custom(function, f64([1, 3]).expand(10, 2)), budget, lower=0, upper=1e18)
    assert_near(found.x.sum(-1) / budget, torch.ones(10))


@pytest.mark.parametrize("function", [lambda x, k: (-x / k).exp(), lambda x, k: -x / (x + k), hill, bandwidth])
def test_a_cost_that_fades_has_no_minimum(function):
    k = f64([[1e-9], [1], [1e9]]) * f64([1, 3])
    found = tc.solve(T.Custom(function, k), k[:, 0], sense=">=", lower=0, on_failure="nan")
    assert (found.status == tc.Status.UNBOUNDED).all()


def test_a_cost_that_turns_flat_has_a_minimum():
    found = tc.solve(T.Custom(lambda x, k: (k - x).relu() ** 2, f64([1, 3])), 1.0, sense=">=", lower=0)
    assert found.value < 1e-24


def test_a_wrong_inverse_is_not_optimal():
    class Mistaken(T.Term):
        scale: torch.Tensor

        def value(self, x):
            return self.scale * torch.cosh(x)

        def inverse(self, slope):
            return slope / self.scale

    with pytest.raises(tc.ConvergenceError):
        tc.solve(Mistaken(f64([1, 2])), 3.0)
