"""Small tensors, and checks that share no code with the solver."""

import math
from importlib import metadata

import pytest
import torch
from packaging.version import Version


def slow_but(names, *quick):
    """Return the parameters of a test, of which only the quick ones run without ``--slow``."""
    assert set(quick) <= set(names)
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def needs_recent(package, version):
    """Return the mark for a test of what older releases of a package lack."""
    return pytest.mark.skipif(
        Version(metadata.version(package)) < Version(version), reason=f"needs {package} {version}"
    )


def f32(values):
    return torch.tensor(values, dtype=torch.float32)


def f64(values):
    return torch.tensor(values, dtype=torch.float64)


def uniform(low, high, *shape):
    return low + (high - low) * torch.rand(shape, dtype=torch.float64)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def assert_near(actual, expected, tolerance=1e-12):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    torch.testing.assert_close(
        actual.detach().double(), expected.detach(), atol=tolerance, rtol=tolerance, equal_nan=True
    )


def budget_error(usage, budget):
    """The relative miss of one problem's budget, summed exactly."""
    values = usage.detach().double().flatten().tolist()
    return abs(math.fsum([*values, -budget])) / (math.fsum(map(abs, values)) + abs(budget) or 1)


def sorted_simplex(y, budget=1.0):
    """The textbook projection onto the simplex."""
    y = y.double() - y.double().amax(-1, keepdim=True)
    ordered = y.sort(-1, descending=True).values
    thresholds = (ordered.cumsum(-1) - budget) / torch.arange(1, y.shape[-1] + 1)
    return (y - thresholds.amax(-1, keepdim=True)).clamp(min=0)


def check_derivatives(function, *inputs, forward=True, fast=False):
    """Compare both modes and second derivatives with finite differences, if ``fast`` along random directions."""
    inputs = [value.detach().clone().requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(
        function, inputs, check_forward_ad=forward, check_batched_grad=forward, fast_mode=fast
    )
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)
