"""Problems that share a vector, rows that do not fill one, and processors with narrower ones."""

import os
import platform
import subprocess
import sys
from functools import partial
from math import inf, nan
from pathlib import Path

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near
from torch_conrap.backends.cpu import target

FUNCTIONS = [tc.sparsemax, tc.entmax, partial(tc.project_capped_simplex, budget=0.9, sense="<="), tc.project_l1_ball]


def unlike_rows(n, dtype):
    """Rows that take different numbers of steps, and different ways out of the search."""
    y = torch.randn(21, n, dtype=dtype) * torch.logspace(-6, 4, 21, dtype=dtype)[torch.randperm(21), None]
    y[2], y[5], y[7, -1], y[11, 1:], y[12] = 1.0, -inf, nan, -inf, -y[12].abs()
    return y


def both_passes(function, y, cotangent, **options):
    x = function(y := y.detach().requires_grad_(), **options)
    return torch.stack([x.detach(), *torch.autograd.grad(x, y, cotangent)], -1)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("n", [3, 50, 700])
def test_neighbours_change_no_bit(function, n):
    y, cotangent = unlike_rows(n, torch.float64), torch.randn(21, n, dtype=torch.float64)
    alone = torch.stack([both_passes(function, *row) for row in zip(y, cotangent, strict=True)])
    torch.testing.assert_close(both_passes(function, y, cotangent), alone, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("function", FUNCTIONS[:2])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-6), (torch.float64, 1e-12)])
def test_every_length_of_the_last_vector(function, dtype, tolerance):
    for n in [*range(2, 70), 127, 129, 2049]:
        y = unlike_rows(n, dtype)
        expected = function(y.double(), backend="torch")
        torch.testing.assert_close(function(y).double(), expected, rtol=0, atol=tolerance, equal_nan=True)


def test_a_sampled_segment_among_short_ones():
    ids = torch.arange(2000).repeat_interleave(torch.tensor([3, 4, 300_000, *[2] * 1997]))
    y, weights = torch.randn(len(ids), dtype=torch.float64), 0.5 + torch.rand(len(ids), dtype=torch.float64)
    project = partial(tc.project_knapsack, y, weights, 0.2 * ids.bincount().double(), segments=ids)
    assert_near(project(), project(backend="torch"))


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 features")
@pytest.mark.parametrize("features", ["+avx2,+fma", ""])
@pytest.mark.slow
def test_narrower_processors(features):
    if features and not target.HAS_AVX2:
        pytest.skip("needs AVX2")
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "every_length or sampled"]
    environment = os.environ | {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features, "OMP_NUM_THREADS": "1"}
    result = subprocess.run(command, cwd=Path(__file__).parents[3], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
