"""Sums of terms and Saturation, and how the new terms pass through PyTorch's machinery."""

import io
import pickle
from math import inf

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, check_derivatives, f64, normal, uniform
from torch_conrap.terms import (
    Absolute,
    BinaryEntropy,
    Custom,
    Linear,
    Log,
    PiecewiseLinear,
    Power,
    Quadratic,
    Saturation,
    SquaredDistance,
    Term,
)


def solve(*arguments, backend="torch", **options):
    return tc.solve(*arguments, backend=backend, **options)


class Cosh(Term):
    parts: torch.Tensor  # a name that sums use too

    def value(self, x):
        return self.parts * torch.cosh(x)


def test_quadratics_add_up_to_their_closed_form():
    curvature, point, slope = uniform(1, 2, 6), normal(6), normal(6)
    x = solve(sum([Quadratic(curvature), SquaredDistance(point, 2.0), Linear(slope)]), 1.0).x
    give = 1 / (curvature + 2)
    free = (2 * point - slope) * give
    assert_near(x, free + give * (1 - free.sum()) / give.sum())


def test_a_sum_lives_on_the_intersection_of_the_domains():
    objective = BinaryEntropy() + Log(1.0, shift=f64([-0.5, 0.0]))
    x = solve(objective, 0.6).x
    assert 0.5 < x[0] < 0.6
    slopes = torch.logit(x) - 1 / (x - f64([0.5, 0]))
    assert_near(slopes[0], slopes[1])
    for budget in (0.4, 0.5, 2.1):
        with pytest.raises(tc.InfeasibleError):
            solve(objective, budget)


def test_an_elastic_net_is_a_soft_threshold():
    y = f64([2, -0.3, 0.5, -4])
    for lasso in (Power(1.0, 1), Absolute()):
        x = solve(SquaredDistance(y) + lasso, 10.0, sense="<=").x
        assert_near(x, [1, 0, 0, -3])
        assert x.count_nonzero() == 2


def test_slopes_that_cancel_leave_no_residual():
    found = solve(Quadratic(0.0, 0.5) + PiecewiseLinear([-0.5, 1.0], [1.0]), 0.75, lower=f64([0]), upper=2.0)
    assert found.x == 0.75
    assert found.kkt_residual() < 1e-15


def test_a_part_pads_the_sum_and_names_its_faults():
    assert_near(solve(Quadratic(1.0) + Absolute(linear=f64([0, inf, 0])), 1.0).x, [0.5, 0, 0.5])
    with pytest.raises(tc.InvalidProblemError, match=r"parts\[1\].scale must be >= 0, but is -1 at entry 0"):
        solve(Quadratic(f64([1, 1])) + Absolute(-1.0), 1.0)
    with pytest.raises(TypeError, match="unsupported operand"):
        Absolute() + 1


def test_a_class_keeps_its_own_addition():
    class Counted(Cosh):
        def __add__(self, other):
            return "left"

        def __radd__(self, other):
            return "right"

    assert (Counted(1.0) + Absolute(), Absolute() + Counted(1.0)) == ("left", "right")


OWN_PARTS = {
    "subclass": Cosh,
    "custom": lambda scale: Custom(lambda x, scale: scale * x.cosh(), scale),
    "untraceable": lambda scale: Custom(lambda x, scale: scale * torch.stack([x, -x]).exp().mean(0), scale),
}


@pytest.mark.parametrize(("name", "backend"), [*[(name, "torch") for name in OWN_PARTS], ("custom", "numba")])
def test_a_sum_holds_a_term_of_your_own(name, backend):
    center, scale = f64([0.1, 0.5, 0.9]).requires_grad_(), f64([1, 1, 1]).requires_grad_()
    x = solve(OWN_PARTS[name](scale) + Absolute(f64([0, 2, 0]), center), 1.0, backend=backend).x
    assert_near(x, [0.25, 0.5, 0.25])
    assert x[1] == center[1]
    by_center, by_scale = torch.autograd.grad(x[0], (center, scale))
    assert_near(by_center, [0, -0.5, 0])
    assert_near(by_scale, f64([-0.5, 0, 0.5]) * f64(0.25).tanh())


def test_a_part_that_is_not_convex_is_refused():
    with pytest.raises(tc.InvalidProblemError, match="convex"):
        solve(Custom(lambda x: -x * x) + Absolute(0.1, f64([0.2, 0.4])), 1.0, lower=0.0, upper=1.0)


def hill(x, scale, half, exponent):
    return -scale * x**exponent / (x**exponent + half**exponent)


def test_michaelis_menten_has_its_closed_form(backend):
    scale, half = uniform(1, 2, 5), uniform(0.5, 1, 5)
    root = (scale * half).sqrt()
    assert_near(solve(Saturation(scale, half), 9.0, backend=backend).x, root / root.sum() * (9 + half.sum()) - half)


def test_hill_curves_end_with_equal_slopes(backend):
    scale, half, exponent = f64([1, 2, 0.01, 0, 3]), f64([0.5, 2, 1, 1, 0.1]), f64([0.3, 0.9, 1, 0.5, 1])
    found = solve(Saturation(scale, half, exponent), 2.0, backend=backend)
    x = found.x.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(hill(x, scale, half, exponent).sum(), x)
    assert (found.x > 0).tolist() == [True, True, False, False, True]
    assert_near(slopes[found.x > 0], -found.multiplier.expand(3))
    assert_near(found.value, hill(x, scale, half, exponent).sum())
    assert_near(found.x.sum(), 2)


@pytest.mark.parametrize("role", ["objective", "usage"])
def test_saturation_agrees_with_finite_differences(role):
    def results(*parameters):
        if role == "objective":
            found = solve(Saturation(*parameters), 2.0)
        else:  # the least spending that reaches a return
            found = solve(Linear(1.0), -1.5, usage=Saturation(*parameters), sense="<=")
        return torch.cat([found.x, found.multiplier[None], found.value[None]])

    check_derivatives(results, f64([1, 2, 1.5]), f64([0.5, 2, 1]), f64([0.4, 0.9, 0.7]), f64([0.1, 0, 0]), fast=True)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [((1, 0.5, 3), "exponent must be > 0 and <= 1.* but is 3"), ((1, 0), "half must be > 0"), ((-1, 1), "scale must")],
)
def test_saturation_names_a_bad_parameter(parameters, message):
    with pytest.raises(tc.InvalidProblemError, match=message):
        solve(Saturation(*parameters), 1.0, upper=f64([1, 1]))


class Rebalance(torch.nn.Module):
    def __init__(self, has_custom=False):
        super().__init__()
        self.has_custom = has_custom
        self.register_buffer("slopes", f64([-0.4, 0.1, 0.5]))
        self.register_buffer("places", f64([0.1, 0.3]))

    def forward(self, y, held=0.2, **options):
        pull = Custom(lambda x, y: (x - y).cosh(), y) if self.has_custom else SquaredDistance(y)
        cost = sum([pull, PiecewiseLinear(self.slopes, self.places), Absolute(0.1, held)])
        return tc.solve(cost, 1.0, backend="torch", **options).x


def test_a_sum_follows_the_layout_options():
    layer, y = Rebalance(), 0.5 * normal(3, 6)
    x = layer(y)
    assert (x == 0.1).any()
    assert_near(layer(y.T, dim=0).T, x)
    assert_near(torch.vmap(layer)(y), x)
    assert_near(layer(y.flatten(), segments=torch.arange(18) // 6), x.flatten())
    held = 0.2 * (mask := torch.arange(6) < 4).double()
    assert_near(layer(y, held, mask=mask), torch.nn.functional.pad(layer(y[:, :4]), (0, 2)))
    assert_near(torch.func.jacfwd(layer)(y), torch.func.jacrev(layer)(y))


@pytest.mark.parametrize("has_custom", [False, True])
def test_a_sum_compiles_and_exports(has_custom):
    layer, y, weights = Rebalance(has_custom), (0.5 * normal(3, 6)).requires_grad_(), normal(3, 6)
    torch.export.save(torch.export.export(layer, (normal(3, 6),)), file := io.BytesIO())
    file.seek(0)
    x = layer(y)
    (expected,) = torch.autograd.grad(x, y, weights)
    for recorded in (torch.compile(layer, fullgraph=True, backend="aot_eager"), torch.export.load(file).module()):
        assert_near(found := recorded(y), x)
        assert_near(torch.autograd.grad(found, y, weights)[0], expected)


def test_a_module_learns_and_stores_the_parts_of_its_usage():
    slopes, y = torch.nn.Parameter(f64([-1, 2])), f64([1, -1, 0.1])
    usage = PiecewiseLinear(slopes, [0.0]) + Absolute(f64([1, 1, 1]))
    layer = tc.nn.Allocation(SquaredDistance, 1.1, usage=usage, sense="<=", backend="torch")
    assert list(layer.state_dict()) == ["usage.part0.slopes", "usage.part1.scale"]
    layer(y)[0].backward()
    assert slopes.grad.count_nonzero() == 2
    assert_near(pickle.loads(pickle.dumps(layer))(y), [0.1, -0.4, 0])
    found = solve(SquaredDistance(y), 1.1, usage=pickle.loads(pickle.dumps(usage)), sense="<=")
    with torch.no_grad():
        assert_near(found.x, [0.1, -0.4, 0])
        found = solve(SquaredDistance(y), 1.1, usage=usage, sense="<=")
        assert pickle.loads(pickle.dumps(found)).kkt_residual() < 1e-14


def test_the_longest_sum_needs_no_kernel(monkeypatch):
    monkeypatch.setattr("torch_conrap.backends.cpu.launch.kernel_for", None)
    points = normal(2000, 3)
    x = tc.solve(sum(tc.terms.SquaredDistance(point) for point in points), 0.0).x
    assert_near(x, points.mean(0) - points.mean())
