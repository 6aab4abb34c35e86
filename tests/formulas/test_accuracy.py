from math import inf

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, budget_error, f32, f64, normal, sorted_simplex, uniform

PROMISE = {torch.float64: 1e-13, torch.float32: 1e-6}
PATTERNS = {
    "normal": normal,
    "dense": lambda n: 0.01 * normal(n),
    "very dense": lambda n: 1 + 1e-7 * normal(n),
    "equal": lambda n: torch.full((n,), 0.3, dtype=torch.float64),
    "sorted": lambda n: normal(n).sort().values,
    "heavy-tailed": lambda n: normal(n) / normal(n),
    "geometric": lambda n: -(0.5 ** torch.linspace(0, 60, n, dtype=torch.float64)),
}


@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize("n", [1, 7, 33, 2049, 300_001])
def test_the_simplex_is_exact_at_every_size(backend, dtype, n, two_threads):
    for pattern in PATTERNS.values():
        y = pattern(n).to(dtype)
        x = tc.project_simplex(y, backend=backend)
        assert budget_error(x, 1.0) <= PROMISE[dtype]
        assert_near(x, sorted_simplex(y), PROMISE[dtype])


@pytest.mark.parametrize("dtype", PROMISE)
def test_a_long_weighted_budget_is_met(backend, dtype, two_threads):
    y, weights, upper = (value.to(dtype) for value in (normal(400_000), normal(400_000), uniform(0, 2, 400_000)))
    x = tc.project_knapsack(y, weights, 1234.5, upper=upper, sense="==", backend=backend)
    assert budget_error(weights.double() * x, 1234.5) <= PROMISE[dtype]
    assert ((x >= 0) & (x <= upper)).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_entries_on_a_bound_equal_it_bit_for_bit(backend, dtype):
    x = tc.project_capped_simplex(
        torch.tensor([9.0, 1.0, 1.0, -9.0], dtype=dtype), 0.8, 0.3, floor=0.1, backend=backend
    )
    assert x.dtype == dtype
    assert torch.equal(x[[0, 3]], torch.tensor([0.3, 0.1], dtype=dtype))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_once(dtype):
    y = (0.1 * torch.randn(5, 300)).to(dtype)
    assert torch.equal(tc.project_simplex(y), sorted_simplex(y).float().to(dtype))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("n", [3, 10, 49, 1000])
def test_caps_that_reach_the_budget_but_for_rounding_are_feasible(backend, dtype, n):
    cap = torch.full((n,), 1 / n, dtype=dtype)
    x = tc.project_capped_simplex(torch.randn(n).to(dtype), cap=cap, backend=backend)
    assert (x <= cap).all()
    assert budget_error(x, 1.0) <= 2 * torch.finfo(dtype).eps


def test_a_budget_on_the_edge_gives_exactly_the_bounds(backend):
    y = normal(10)
    assert tc.project_capped_simplex(y, cap=0.1, backend=backend).tolist() == [0.1] * 10
    assert tc.project_capped_simplex(y, floor=0.1, backend=backend).tolist() == [0.1] * 10
    assert tc.project_simplex(y, 0.0, backend=backend).tolist() == [0.0] * 10


def test_a_budget_beyond_rounding_is_infeasible(backend):
    with pytest.raises(tc.InfeasibleError, match=r"1\.00000000001"):
        tc.project_capped_simplex(normal(10), 1 + 1e-11, 0.1, backend=backend)


def test_python_numbers_keep_their_precision(backend):
    assert tc.project_capped_simplex(f64([5, 0]), 0.3, [0.1, 1], backend=backend).tolist() == pytest.approx(
        [0.1, 0.2], abs=1e-16
    )


ACTIVATIONS = {
    "sparsemax": tc.sparsemax,
    "entmax 1.5": tc.entmax,
    "entmax 1.1": lambda y, **o: tc.entmax(y, 1.1, **o),
    "normmax": tc.normmax,
    "capped softmax": lambda y, **o: tc.capped_softmax(y, 0.4, **o),
    "top-k": lambda y, **o: tc.soft_topk(y, 2.5, temperature=8.0, **o),
}


@pytest.mark.parametrize("name", ACTIVATIONS)
@pytest.mark.parametrize(("dtype", "grid"), [(torch.float64, 2.0**-6), (torch.float32, 8.0)])
def test_a_large_offset_does_not_hurt(backend, name, dtype, grid):
    y = (grid * torch.randint(-2 if grid > 1 else -99, 1, (6, 9))).to(dtype)  # exact with and without the offset
    shifted = ACTIVATIONS[name](y + 1e8, backend=backend)
    assert_near(shifted, ACTIVATIONS[name](y.double(), backend="torch"), PROMISE[dtype])


@pytest.mark.parametrize("name", ACTIVATIONS)
@pytest.mark.parametrize("dtype", PROMISE)
def test_a_row_of_the_lowest_float_is_uniform(backend, name, dtype):
    x = ACTIVATIONS[name](torch.full((5,), torch.finfo(dtype).min, dtype=dtype), backend=backend)
    assert_near(x, [0.5 if name == "top-k" else 0.2] * 5, PROMISE[dtype])


def test_one_huge_score_does_not_blur_the_others(backend):
    assert_near(tc.project_capped_simplex(f32([1e30, 0.3, 0.1]), 1.5, backend=backend), [1, 0.35, 0.15], 1e-7)


def test_tied_entries_share_an_unbounded_budget(backend):
    solution = tc.solve(tc.terms.Linear(f64([0.3, 0.7, 0.3])), 5, weights=[0.7, 0.1, 0.7], lower=0, backend=backend)
    assert_near(solution.x, [25 / 7, 0, 25 / 7])
    assert_near(solution.multiplier, -3 / 7)
    assert_near(tc.solve(tc.terms.Linear(f64([2, 2])), -3, backend=backend).x, [-1.5, -1.5])


def test_a_problem_does_not_depend_on_its_neighbours(backend):
    y = normal(6, 50)
    y[1], y[2], y[3, 0] = 1e12 * y[1], -inf, torch.nan
    together = tc.project_capped_simplex(y, 3.0, backend=backend)
    for row in (0, 1, 4, 5):
        assert_near(together[row], tc.project_capped_simplex(y[row], 3.0, backend=backend), 1e-15)


def test_a_warm_start_saves_steps(backend):
    objective = tc.terms.Exponential(uniform(1, 2, 4, 200), uniform(1, 2, 4, 200))
    cold = tc.solve(objective, 30.0, lower=0.0, backend=backend)
    warm = tc.solve(objective, 30.0, lower=0.0, warm_start=cold.multiplier, backend=backend)
    assert (warm.iterations < cold.iterations).all()
    assert_near(warm.x, cold.x)
