"""Data as people hold it."""

from math import inf, nan

import numpy as np
import pandas as pd
import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, f32, f64, normal

HIDDEN = np.ma.array([0.2, 9, 0.4], mask=[0, 1, 0])


def test_what_a_masked_array_hides_is_masked_out():
    assert_near(tc.project_simplex(HIDDEN), [0.4, 0, 0.6])
    assert_near(tc.project_simplex([HIDDEN, HIDDEN], mask=[True, True, False]), [[1, 0, 0]] * 2)
    assert_near(tc.project_knapsack(f64([1, 1, 1]), HIDDEN, 9.0), [1, 0, 1])
    assert_near(tc.project_simplex(f64([1, 1, 1]), mask=np.ma.array([True] * 3, mask=[0, 1, 0])), [0.5, 0, 0.5])
    assert_near(tc.solve_qp(np.eye(3), HIDDEN, 1.0).x, [0.6, 0, 0.4])
    assert_near(
        tc.sparsemax_loss(np.ma.array([[0.5, 0, 9]] * 2, mask=[[0, 0, 1]] * 2), np.ma.array([0, 1], mask=[0, 1])),
        0.0625,
    )


@pytest.mark.parametrize(
    ("call", "label"),
    [
        (lambda: tc.project_simplex(normal(3, 2), HIDDEN), "budget"),
        (lambda: tc.project_lp_ball(normal(3, 2), HIDDEN, p=2), "radius"),
        (lambda: tc.sparsemax(normal(3), segments=HIDDEN.astype(int)), "segments"),
        (lambda: tc.solve_qp(np.ma.diag(HIDDEN), 0, 1), "P"),
    ],
)
def test_a_masked_value_that_cannot_be_left_out_is_refused(call, label):
    with pytest.raises(ValueError, match=f"{label} must have no masked values, got 1"):
        call()


def test_anything_with_an_array_is_read():
    class Column:
        def __array__(self, dtype=None, copy=None):
            return np.array([0.2, 0.9, 0.4])

    frame = pd.DataFrame({"a": [0.2, 0], "b": pd.array([0.9, 1], dtype="Float64"), "c": [0.4, 0]}, index=[7, 3])
    for y in (Column(), pd.Series([0.2, 0.9, 0.4], index=[5, 1, 2]), frame):
        assert_near(tc.project_simplex(y).view(-1, 3)[0], [1 / 30, 22 / 30, 7 / 30])
    found = tc.project_simplex(
        f64([1, 2, 3]), pd.Series([1, 2]), segments=pd.Series([0, 1, 1]), mask=pd.Series([True] * 3)
    )
    assert_near(found, [1, 0.5, 1.5])
    assert_near(tc.solve_qp(pd.DataFrame([[2.0, 1], [1, 4]]), pd.Series([0, 0]), 1).x, [0.75, 0.25])
    with pytest.raises(TypeError, match="y must hold real numbers"):
        tc.project_simplex(pd.Series(["1", "2"]))


def test_numpy_scalars_go_wherever_numbers_do():
    y = normal(2, 4)
    found = tc.soft_topk(y, np.int32(2), np.int64(1), hard=np.True_, method=tc.methods.Chord(np.float32(0.25)))
    assert_near(found, tc.soft_topk(y, 2, hard=True))
    assert_near(tc.project_lp_ball(y, np.float16(0.5), p=np.array(2)), tc.project_lp_ball(y, 0.5, p=2))
    assert_near(tc.sparsemax_loss(f32([[0.5, 0], [9, 0]]), torch.tensor([0, 1]), ignore_index=np.int64(1)), 0.0625)


@pytest.mark.parametrize("factored", [False, True])
def test_an_infinite_cost_leaves_an_asset_out_of_a_coupled_problem(factored):
    factors, linear = normal(4, 2), f64([[0.1, inf, 0.3, 0.2], [inf] * 4]).requires_grad_()
    factors[1], kept = nan, [0, 2, 3]

    def matrix(factors):
        return tc.LowRank(1.0, factors) if factored else torch.eye(len(factors)) + factors @ factors.T

    found = tc.solve_qp(matrix(factors), linear, 1.0, lower=0.1)
    expected = tc.solve_qp(matrix(factors[kept]), linear[0, kept], 1.0, lower=0.1)
    assert found.status.tolist() == [tc.Status.OPTIMAL, tc.Status.EMPTY]
    assert_near(found.x[0, kept], expected.x)
    assert not found.x[:, 1].any() and not found.x[1].any()
    assert_near(found.value, [expected.value.item(), 0])
    assert_near(found.kkt_residual(), [0, 0])
    assert_near(
        *(torch.autograd.grad(each.x.square().sum() + each.value.sum(), linear)[0] for each in (found, expected))
    )


def test_a_message_lists_every_shape_of_a_budget():
    with pytest.raises(ValueError, match=r"\(2, 3\) or \(2, 3, 1\) or \(2, 1, 1\) or \(3, 1\) or \(1,\)"):
        tc.project_simplex(normal(2, 3, 4), torch.ones(4))
    with pytest.raises(ValueError, match=r"\(1,\) or \(2, 1\)"):
        tc.project_simplex(normal(4), torch.ones(2))


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e20, 1e30])
@pytest.mark.parametrize("p", [2, 3])
def test_a_float32_ball_has_its_gradient_at_any_scale(backend, scale, p):
    y, unit = f32([3 * scale, 4 * scale]).requires_grad_(), f64([3, 4]).requires_grad_()
    found = torch.autograd.grad(tc.project_lp_ball(y, scale, p=p, backend=backend)[0], y)[0]
    assert_near(found, torch.autograd.grad(tc.project_lp_ball(unit, p=p)[0], unit)[0], 1e-6)
