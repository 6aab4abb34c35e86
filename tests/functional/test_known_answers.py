"""The papers' worked examples, and small inputs of the kinds that break other libraries."""

from math import inf, nan, sqrt

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, f32, f64

T = tc.terms

CASES = {
    "Stefanov 2004, 5.1": (
        lambda **o: tc.project_knapsack(
            f64([55, 12, 15, 85, 30]), [1, 1, 2, 3, 1], 200, upper=[50, 7, 7, 80, 25], sense="==", **o
        ),
        [465 / 11, 0, 0, 515 / 11, 190 / 11],
    ),
    "Stefanov 2004, 5.2": (lambda **o: tc.project_capped_simplex(f64([2, 3, 1, 2]), **o), [0, 1, 0, 0]),
    "Stefanov 2006, 5.1": (
        lambda **o: (
            tc.solve(T.Log(f64([1, 3]), [2, 1]), 10, usage=T.Power([1, 2], 2), sense="<=", lower=1, upper=[3, 5], **o).x
        ),
        [sqrt(2.5), sqrt(3.75)],
    ),
    "Stefanov 2006, 5.2": (
        lambda **o: tc.solve(T.Log(f64([2, 1]), [2, 3], 1), 10, weights=[1, 2], lower=1, upper=[3, 5], **o).x,
        [3, 3.5],
    ),
    "Stromberg, 2": (
        lambda **o: (
            tc.solve(
                T.Quadratic(f64([8, 1, 1]), [0, -2, -2]),
                4,
                weights=[1, 1, 2],
                lower=[0.5, 0.5, 0],
                upper=[2, 3, 1],
                **o,
            ).x
        ),
        [0.5, 1.5, 1],
    ),
    "water-filling": (
        lambda **o: tc.solve(T.Log(1, 1, f64([0.8, 1, 1.2])), 1, lower=0, **o).x,
        [8 / 15, 5 / 15, 2 / 15],
    ),
    "padding by -inf": (lambda **o: tc.project_simplex(f32([1, 0.5, -inf]), **o), [0.75, 0.25, 0]),
    "a row of padding": (lambda **o: tc.project_simplex(f32([[-inf, -inf], [1, 0]]), **o), [[0, 0], [1, 0]]),
    "NaN stays in its row": (lambda **o: tc.project_simplex(f32([[nan, 0], [1, 0]]), **o), [[nan, nan], [1, 0]]),
    "huge scores": (lambda **o: tc.project_simplex(f32([1.4e8, 1.6e8]), **o), [0, 1]),
    "two budgets": (
        lambda **o: tc.project_simplex(f32([0.5, 0.2, -1]), f32([[1], [2]]), **o),
        [[0.65, 0.35, 0], [1.15, 0.85, 0]],
    ),
    "a cap": (lambda **o: tc.project_capped_simplex(f32([0.7, 0.2, 0.1]), cap=0.4, **o), [0.4, 0.35, 0.25]),
    "caps that only just reach": (lambda **o: tc.project_capped_simplex(torch.arange(10.0), cap=0.1, **o), [0.1] * 10),
    "one infeasible row": (
        lambda **o: tc.project_capped_simplex(f32([[0.5, 0.2, 0.1]] * 2), f32([1, 2]), 0.5, on_failure="nan", **o),
        [[0.5, 0.3, 0.2], [nan] * 3],
    ),
    "no bounds": (lambda **o: tc.solve(T.SquaredDistance(f32([1, 2, 3])), 0, **o).x, [-1, 0, 1]),
    "weights of both signs": (
        lambda **o: tc.project_knapsack(f32([0.5] * 3), [1, -3, 1], 0, sense="==", **o),
        [6 / 11, 4 / 11, 6 / 11],
    ),
    "half precision": (lambda **o: tc.entmax(f32([-1000] + [-1005] * 127).half(), **o), [1] + [0] * 127),
    "alpha 1": (lambda **o: tc.entmax(f32([0, 0, 1]), 1.0, **o), [0.211942, 0.211942, 0.576117]),
    "alpha per head": (
        lambda **o: tc.entmax(f32([[1, 0], [1, 0]]), f32([[1.5], [2]]), **o),
        [[0.830719, 0.169281], [1, 0]],
    ),
    "capped softmax": (lambda **o: tc.capped_softmax(f32([1, 1, 5]), 0.7, **o), [0.15, 0.15, 0.7]),
    "top-k with padding": (lambda **o: tc.soft_topk(f32([1, 0.5, 0.2, -inf]), 2, sparse=True, **o), [1, 0.65, 0.35, 0]),
}
FLAT_CASES = {
    "fractional knapsack": (
        lambda **o: (
            tc.solve(T.Linear(f64([-60, -100, -120])), 50, weights=[10, 20, 30], sense="<=", lower=0, upper=1, **o).x
        ),
        [1, 1, 2 / 3],
    ),
    "tied costs share": (lambda **o: tc.solve(T.Linear(f64([-1, -1, 0])), 1, lower=0, upper=1, **o).x, [0.5, 0.5, 0]),
}


@pytest.mark.parametrize("name", CASES | FLAT_CASES)
def test_each_backend_gives_the_known_answer(name, backend):
    call, expected = (CASES | FLAT_CASES)[name]
    x = call(backend=backend)
    assert_near(x, expected, 1e-13 if x.dtype == torch.float64 else 1e-6)


@pytest.mark.parametrize("method", ["chord", "newton", "pegging", "breakpoint"])
def test_each_method_gives_the_known_answers(method):
    for call, expected in (CASES | FLAT_CASES if method in ("chord", "newton") else CASES).values():
        x = call(method=method)
        assert_near(x, expected, 1e-13 if x.dtype == torch.float64 else 1e-6)


@pytest.mark.parametrize("method", ["auto", "chord", "newton"])
def test_a_budget_at_a_flat_least_usage_takes_the_cheapest_minimiser(method):
    usage = T.Custom(lambda x: (x - 1).relu() ** 2)
    solution = tc.solve(T.SquaredDistance(f64([3, 0.5])), 0, usage=usage, sense="<=", lower=0, upper=5, method=method)
    assert solution.x.tolist() == [1, 0.5]
    assert solution.kkt_residual() < 1e-14


def test_the_value_of_stefanovs_second_logarithmic_example():
    assert_near(tc.solve(T.Log(f64([2, 1]), [2, 3], 1), 10, weights=[1, 2], lower=1, upper=[3, 5]).value, -6.3342, 1e-5)


def test_a_loss_with_a_banned_class():
    assert_near(tc.sparsemax_loss(f32([[0.5, 0, -inf]]), torch.tensor([0])), 0.0625, 1e-7)
