"""Users' functions as graphs."""

import io

import pytest
import torch
from torch.nn import functional as F

import torch_conrap as tc
from tests.integration.test_contract import assert_acts_like
from tests.support import assert_near, check_derivatives, f64, normal, uniform
from torch_conrap.backends.cpu import kernels
from torch_conrap.terms.traced import traced_if_possible

T, ONE = tc.terms, torch.ones((), dtype=torch.float64)
SPELLINGS = [
    lambda x, c: (2 - x) / c + 1 / x - x * c + (-x) ** 3 + 1.7**x + x**c + x.pow(-1.5) + torch.div(x, 3) + x.square(),
    lambda x, c: (
        torch.exp(x) + x.expm1() + x.log() + torch.log1p(c * x) + x.log2() + torch.log10(x) + x.sqrt() + x.rsqrt()
    ),
    lambda x, c: (
        abs(x - c) * x + F.relu(x - 1) ** 2 + x.clamp(0.5, 1.5) ** 2 + torch.clamp(x, min=c) ** 2 + x.clip(max=1) ** 2
    ),
    lambda x, c: (
        torch.where(x > c, x**2, c * x) + x.where(x <= 1, x**3) + ONE.where(x < 1, x) + (x >= 1) * x + (x < 1).double()
    ),
    lambda x, c: torch.minimum(x, c) ** 2 + torch.maximum(x**2, ONE) + torch.max(x, c) * x + x.minimum(ONE) * c,
    lambda x, c: F.softplus(c * x) + F.softplus(x, 30) + torch.sigmoid(x) + F.logsigmoid(x - c) + torch.logaddexp(x, c),
    lambda x, c: (
        x.tanh()
        + torch.cosh(x - c)
        + x.sinh()
        + torch.hypot(x, c)
        + torch.xlogy(x, x / c)
        + torch.special.xlogy(2.0, x)
    ),
]


@pytest.mark.parametrize("function", SPELLINGS)
def test_a_traced_function_has_pytorchs_values_and_derivatives(function):
    x, custom = uniform(0.1, 2, 200), T.Custom(function, uniform(0.5, 1.5, 200))
    traced, obstacle = traced_if_possible(custom, torch.float64)
    assert not obstacle
    traced = traced.maker()(*(torch.as_tensor(value, dtype=torch.float64) for value in traced.parameters().values()))
    for formula in ("value", "derivative", "second_derivative"):
        assert_near(getattr(traced, formula)(x), getattr(custom, formula)(x), 1e-10)
    for formula in ("value_partial", "derivative_partial"):
        assert_near(getattr(traced, formula)("params[0]", x), getattr(custom, formula)("params[0]", x), 1e-10)


def quartic(y, steepness, **options):
    return tc.solve(T.Custom(lambda x, y: steepness * (x - y) ** 4 + x**2, y), 3.0, **options).x


def test_a_new_lambda_compiles_nothing_and_a_changed_capture_counts():
    y = normal(2, 5)
    quartic(y, 3.0, backend="numba")
    compiled = len(kernels._kernels)
    for steepness in (0.3, 1.0, 2, 7.5):
        x = quartic(y, steepness, backend="numba")
        slopes = 4 * steepness * (x - y) ** 3 + 2 * x
        assert_near(slopes, slopes[:, :1].expand(2, 5), 1e-11)
    assert len(kernels._kernels) == compiled


def test_the_kernels_differentiate_a_traced_term():
    check_derivatives(lambda y: quartic(y, 3.0, backend="numba"), normal(2, 5), fast=True)


def test_a_captured_tensor_follows_dim_and_changes_in_place():
    centre = f64([[1], [2], [3]])
    term = T.Custom(lambda x: (x - centre) ** 2)
    for expected in ([[-1], [0], [1]], [[-2], [0], [2]]):
        assert_near(tc.solve(term, 0.0, dim=0, backend="torch").x, expected)
        centre *= 2


class Quartic(torch.nn.Module):
    def forward(self, y):
        return quartic(y, 3.0)


class Priced(T.Term):
    point: torch.Tensor

    def value(self, x):
        return (x - self.point).cosh()

    def inverse(self, slope):
        return self.point + torch.log(slope + (slope * slope + 1).sqrt())

    def requirements(self):
        return {"point": (self.point < 100, "< 100")}


@pytest.mark.parametrize("make", [Quartic, lambda: tc.nn.Allocation(Priced, 1.0)])
def test_it_compiles_to_one_graph_and_is_exported(make):
    torch.compiler.reset()
    layer, y = make(), normal(2, 5)
    assert_acts_like(torch.compile(layer, fullgraph=True, backend="aot_eager"), layer, y)
    for strict in (False, True):
        torch.export.save(torch.export.export(layer, (normal(2, 5),), strict=strict), file := io.BytesIO())
        file.seek(0)
        assert_acts_like(torch.export.load(file).module(), layer, y)
