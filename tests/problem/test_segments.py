from math import inf

import pytest
import torch

import torch_conrap as tc
from tests import families
from tests.support import assert_near, budget_error, check_derivatives, f64, normal, uniform

# Each takes a value per entry and a value between 1 and 2 per problem.
FUNCTIONS = {
    "simplex": tc.project_simplex,
    "capped": lambda y, b, **o: tc.project_capped_simplex(y, b, 0.7, sense="<=", **o),
    "knapsack": lambda y, b, **o: tc.project_knapsack(y, y.cos() + 2, b, **o),
    "l1": tc.project_l1_ball,
    "l3": lambda y, b, **o: tc.project_lp_ball(y, b, p=3, **o),
    "box": lambda y, b, **o: tc.project_lp_ball(y, b, p=inf, **o),
    "sparsemax": lambda y, b, **o: tc.sparsemax(y + 0 * b.sum(), **o),
    "entmax": tc.entmax,
    "normmax": tc.normmax,
    "capped softmax": lambda y, b, **o: tc.capped_softmax(y + 0 * b.sum(), 1.0, floor=0.01, **o),
    "top-k": lambda y, b, **o: tc.soft_topk(y, b / 2, temperature=b, **o),
    "hard top-k": lambda y, b, **o: tc.soft_topk(y, 1, temperature=b, hard=True, **o),
}
SIZES = torch.tensor([3, 0, 1, 41, 6, 0])


def shuffled_ids():
    ids = torch.repeat_interleave(SIZES)
    return ids[torch.randperm(len(ids))]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("ordered", [False, True])
def test_values_and_gradients_equal_a_loop(backend, name, ordered):
    ids, function = torch.repeat_interleave(SIZES) if ordered else shuffled_ids(), FUNCTIONS[name]
    y, each, cotangent = (
        normal(2, len(ids)).requires_grad_(),
        uniform(1.1, 2, 2, 6).requires_grad_(),
        normal(2, len(ids)),
    )
    found, expected = function(y, each, segments=ids, num_segments=6, backend=backend), torch.zeros_like(y)
    for segment in range(6):
        expected[:, ids == segment] = function(y[:, ids == segment], each[:, segment], backend="torch")
    assert_near(found, expected)
    for a, b in zip(*(torch.autograd.grad(x, (y, each), cotangent) for x in (found, expected)), strict=True):
        assert_near(a, b, 1e-10)


@pytest.mark.parametrize("name", families.FAMILIES)
def test_every_term_works(backend, name):
    ids = shuffled_ids()
    values, (lower, upper) = families.parameters(name, len(ids)), families.box(len(ids))
    found = tc.solve(
        families.make(name, values),
        0.45 * SIZES,
        lower=lower,
        upper=upper,
        segments=ids,
        num_segments=6,
        backend="auto" if backend == "numba" else backend,
    )
    assert found.status.tolist() == [0, tc.Status.EMPTY, 0, 0, 0, tc.Status.EMPTY]
    assert found.kkt_residual().max() < 1e-14
    own = ids == 3
    alone = tc.solve(
        families.make(name, [value[own] for value in values]),
        (0.45 * SIZES)[3],
        lower=lower[own],
        upper=upper[own],
        backend="torch",
    )
    assert_near(found.x[own], alone.x)
    assert_near(found.value[3], alone.value)


def test_edges_by_heads_have_their_derivatives(backend):
    def solve(y, budget):
        found = tc.solve(
            tc.terms.SquaredDistance(y), budget, lower=0.0, dim=0, segments=[2, 0, 2, 0, 0], backend=backend
        )
        assert found.multiplier.shape == (3, 2)
        return found.x, found.multiplier, found.value

    check_derivatives(solve, normal(5, 2), uniform(1, 2, 3, 1))


@pytest.mark.parametrize(("dtype", "promise"), [(torch.float32, 1e-6), (torch.float64, 1e-13)])
def test_a_huge_segment_meets_its_budget(backend, dtype, promise):
    ids = (torch.rand(400_000) < 0.01).long()
    x = tc.sparsemax(torch.zeros(400_000, dtype=dtype), segments=ids, backend=backend)
    assert budget_error(x[ids == 0], 1.0) < promise


def test_a_small_segment_gives_top_k_all_its_entries(backend):
    assert_near(tc.soft_topk(f64([1, 2, 3, 9]), 2, sparse=True, segments=[0, 0, 0, 1], backend=backend), [0, 1, 1, 1])


def test_no_entries_at_all(backend):
    assert tc.sparsemax(torch.zeros(0), segments=torch.zeros(0).long(), backend=backend).shape == (0,)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"segments": [0, 2, 1], "num_segments": 2}, ValueError, "segments.*0 to num_segments - 1 = 1, got 2"),
        ({"segments": [0, -1, 1]}, ValueError, "got -1"),
        ({"segments": [0, 1]}, ValueError, "each of the 3 entries along dim, got 2"),
        ({"segments": [[0, 1, 1]]}, ValueError, "1-D"),
        ({"segments": [0.0, 1.0, 1.0]}, TypeError, "integer ids"),
        ({"segments": [0, 1, 1], "num_segments": 2.0}, TypeError, "num_segments"),
        ({"num_segments": 2}, ValueError, "num_segments needs segments"),
        ({"segments": [0, 1, 1], "budget": torch.ones(3)}, ValueError, "one per segment"),
        ({"segments": [0, 1, 1], "budget": [1, 3]}, tc.InfeasibleError, r"problem \[1\].*0 to 2"),
    ],
)
def test_bad_segments_are_named(backend, options, error, words):
    with pytest.raises(error, match=words):
        tc.project_capped_simplex(torch.zeros(3), backend=backend, **options)
