"""The first try, in float32, against the careful search in float64."""

from functools import partial

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, budget_error

# name: the call, and its budget if the entries add up to that
CALLS = {
    "sparsemax": (tc.sparsemax, 1),
    "entmax 1.5": (tc.entmax, 1),
    "entmax 1.3": (partial(tc.entmax, alpha=1.3), 1),
    "capped softmax": (partial(tc.capped_softmax, cap=0.3), 1),
    "soft top-k": (partial(tc.soft_topk, k=3), 3),
    "capped simplex": (partial(tc.project_capped_simplex, budget=3.0), 3),
    "knapsack": (lambda y, **o: tc.solve(tc.terms.Linear(y), 2.5, lower=0.0, upper=1.0, **o).x, 2.5),
    "l1 ball": (tc.project_l1_ball, None),
    "l2 ball": (partial(tc.project_lp_ball, p=2), None),
}


def awkward_rows(n):
    scales, offsets = torch.logspace(-4, 3, 8).view(-1, 1, 1, 1), torch.tensor([0, 3, -100, 1e4, 1e6]).view(-1, 1, 1)
    y = torch.randn(8, 5, 4, n)
    y[:, :, 1], y[:, :, 2] = (2 * y[:, :, 1]).round() / 2, y[:, :, 2] / torch.randn(8, 5, n)
    return (scales * y + offsets).view(-1, n)


@pytest.mark.parametrize("n", [9, 200])
@pytest.mark.parametrize("name", CALLS)
def test_float32_is_exact_at_any_scale_and_offset(backend, name, n):
    (call, budget), y = CALLS[name], awkward_rows(n)
    x = call(y, backend=backend)
    assert_near(x, call(y.double(), method="newton"), 2e-6)
    assert budget is None or max(budget_error(row, budget) for row in x) <= 1e-6


def test_a_vertex_is_hit_bit_for_bit(backend):
    y = 100 * torch.stack([torch.randperm(12) for _ in range(500)]) + torch.rand(500, 12)
    assert torch.equal(tc.project_capped_simplex(y / 37, 5.0, backend=backend), (y > 700).float())


@pytest.mark.parametrize("name", ["sparsemax", "entmax 1.3", "capped softmax"])
@pytest.mark.parametrize("n", [9, 200])
def test_one_nan_among_low_scores_is_seen(backend, name, n):
    y = torch.randn(2, n)
    y[0, 5], y[0, 0] = torch.nan, 50
    x = CALLS[name][0](y, backend=backend)
    assert x[0].isnan().all() and x[1].isfinite().all()


@pytest.mark.parametrize("score", [0.0, 1.0, 0.5, -7.0])
def test_equal_scores_end_the_search_at_once(backend, score):
    found = tc.solve(tc.terms.SquaredDistance(torch.full((2, 32000), score)), 1.0, lower=0.0, backend=backend)
    assert found.iterations.max() <= 3
    assert budget_error(found.x[0], 1) <= 1e-6
