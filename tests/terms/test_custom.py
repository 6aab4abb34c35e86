from math import inf

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torch_conrap as tc
from tests.support import assert_near, check_derivatives, f64, normal, uniform

T = tc.terms


class Cosh(T.Term):
    scale: torch.Tensor

    def value(self, x):
        return self.scale * torch.cosh(x)

    def requirements(self):
        return {"scale": (self.scale > 0, "> 0")}


class InvertibleCosh(Cosh):
    def inverse(self, slope):
        return torch.asinh(slope / self.scale)


@pytest.mark.parametrize("term", [Cosh, InvertibleCosh])
def test_a_subclass_needs_only_its_value(term):
    scale = uniform(1, 2, 4)
    slopes = scale * tc.solve(term(scale), 3.0).x.sinh()
    assert_near(slopes, slopes[0].expand(4))
    check_derivatives(lambda scale: tc.solve(term(scale), 3.0).x, scale, fast=True)
    with pytest.raises(tc.InvalidProblemError, match="scale must be > 0"):
        tc.solve(term(-scale), 3.0)


@pytest.mark.parametrize(
    ("function", "term", "lower"),
    [
        (lambda x, c: c / x, T.Reciprocal, 0.0),
        (lambda x, c: -c * x.log(), T.Log, 0.0),
        (lambda x, c: x * ((x / c).log() - 1), T.Entropy, 0.0),
        (lambda x, c: c * x**2 / 2, T.Quadratic, -inf),
        (lambda x, c: c * x, T.Linear, 0.0),
        (lambda x, c: c * (-x).exp(), lambda c: T.Exponential(c, 1), -inf),
    ],
)
def test_a_function_gives_what_the_built_in_term_does(function, term, lower):
    c, cotangent = uniform(1, 3, 2, 5).requires_grad_(), normal(2, 5)
    custom, built_in = (tc.solve(objective, 2.0, lower=lower).x for objective in (T.Custom(function, c), term(c)))
    assert_near(custom, built_in)
    assert_near(*(torch.autograd.grad(x, c, cotangent)[0] for x in (custom, built_in)), 1e-10)


@pytest.mark.parametrize("method", ["auto", "chord", "pegging", "breakpoint", "newton", tc.methods.Breakpoint("RUSB")])
def test_the_papers_printed_entropy_works_where_it_is_convex(method):
    a = uniform(1, 3, 12)
    found = tc.solve(T.Custom(lambda x, a: x * (x / a - 1).log(), a), 110.0, lower=2.2 * a, upper=11.0, method=method)
    free = (found.x > 2.2 * a) & (found.x < 11)
    slopes = (found.x / a - 1).log() + found.x / (found.x - a)
    assert free.any() and not free.all()
    assert_near(slopes[free], -found.multiplier.expand(int(free.sum())))
    assert_near(found.x.sum(), 110)


def test_an_entry_follows_the_kink_that_holds_it():
    def solve(centre, linear):
        return tc.solve(T.Custom(lambda x, t, c: (x - t).abs() + x**2 / 2 + c * x, centre, linear), 1.0).x

    centre, linear = f64([0.3, 0, -2, -3]), f64([0.5, 1, 0, 0.1])
    assert_near(solve(centre, linear)[:2], centre[:2])
    assert torch.autograd.gradcheck(solve, (centre.requires_grad_(), linear.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize(
    ("function", "lower", "upper"),
    [
        (lambda x: -(x**2), 0, 1),
        (torch.sin, 0, 6),
        (lambda x: x**4 - x**2, -inf, inf),
        (lambda x: -x.abs(), -1, 1),
        (lambda x: -x.log(), -1, 1),
    ],
)
def test_a_visibly_non_convex_function_is_invalid(function, lower, upper):
    with pytest.raises(tc.InvalidProblemError, match=r"defined and convex.*entry 0"):
        tc.solve(T.Custom(function), 1.0, weights=f64([1, 1]), lower=lower, upper=upper)


def test_a_function_without_a_minimum_is_unbounded():
    with pytest.raises(tc.UnboundedError):
        tc.solve(T.Custom(lambda x: -x.log()), 1.0, weights=f64([1, 1]), sense=">=", lower=0.0)


def test_a_captured_constant_works_and_a_captured_variable_is_refused():
    centre = f64([1, 2, 3])
    term = T.Custom(lambda x: (x - centre) ** 2)
    assert_near(tc.solve(term, 0.0).x, [-1, 0, 1])
    with pytest.raises(ValueError, match="pass it in params"):
        tc.solve(term, 0.0, method="pegging")
    centre.requires_grad_()
    with pytest.raises(ValueError, match="in params"):
        tc.solve(term, 0.0)


def test_a_function_must_be_elementwise():
    with pytest.raises(TypeError, match="one value per entry"):
        tc.solve(T.Custom(lambda x: (x**2).sum()), 1.0, weights=f64([1, 1]))
    with pytest.raises(TypeError, match="fn must be callable"):
        T.Custom(3)


def quartic(scale):
    return tc.solve(T.Custom(lambda x, scale: scale * x**4 + x**2, scale), 3.0).x


def test_it_works_in_every_mode_of_autograd():
    scale = uniform(1, 2, 3).requires_grad_()
    x, jacobian = quartic(scale), torch.autograd.functional.jacobian(quartic, scale)
    with torch.inference_mode():
        assert_near(quartic(scale.clone()), x)
    assert_near(torch.autograd.grad(checkpoint(quartic, scale, use_reentrant=False)[0], scale)[0], jacobian[0])
    assert_near(torch.func.jacrev(quartic)(scale), jacobian)
    assert_near(torch.func.jacfwd(quartic)(scale), jacobian)
    assert_near(torch.vmap(quartic)(scale.expand(2, 3)), x.expand(2, 3))
    assert quartic(scale.to("meta")).is_meta


def test_what_cannot_be_traced_runs_on_tensors_outside_a_graph():
    def untraceable(scale):
        return T.Custom(lambda x, scale: scale * x**2 + x * torch.erf(x) + (-(x**2)).exp() / torch.pi**0.5, scale)

    scale = uniform(1, 2, 3)
    x = torch.compile(lambda scale: tc.solve(untraceable(scale), 3.0).x, backend="eager")(scale)
    slopes = 2 * scale * x + x.erf()
    assert_near(slopes, slopes[0].expand(3))
    with pytest.raises(ValueError, match=r"numba.*cannot be traced \(erf\)"):
        tc.solve(untraceable(scale), 3.0, backend="numba")
    with pytest.raises(Exception, match="Custom"):
        torch.export.export(tc.nn.Allocation(untraceable, 1.0), (scale,), strict=False)
