"""Data as people hold it."""

import copy
from math import inf, nan

import numpy as np
import pandas as pd
import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, f32, f64, normal, slow_but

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


@pytest.mark.parametrize("kind", [np.array, pd.Series, lambda values: pd.Series(values, dtype="Int64")])
def test_integers_keep_their_digits(kind):
    large = 2**24 + 1
    assert tc.project_capped_simplex([9.0, 0.0], 2 * large, kind([large] * 2)).tolist() == [large] * 2
    assert tc.round_to_sum(kind([large, 1])).tolist() == [large, 1]
    assert tc.sparsemax_loss(kind([large, large - 1]), np.array(1)).item() == 1
    by_group = tc.Limit(segments=[0, 1], at_most=kind([large, 1]))
    assert tc.solve(tc.terms.Linear([-1, -1]), lower=0, limits=[by_group]).x.tolist() == [large, 1]
    for floats in (torch.ones(2), np.ones(2, "f4")):
        assert tc.project_knapsack(floats, kind([1, 2]), 1).dtype == torch.float32
    assert tc.sparsemax([1.0, 2.0], mask=kind([1, 1]), segments=kind([0, 0])).dtype == torch.float32


REUSED = {
    "weights": (lambda y, array: tc.project_knapsack(y, array, 3), [1.0, 2, 3]),
    "mask": (lambda y, array: tc.project_knapsack(y, [1, 2, 3], 3, mask=array), [True, True, True]),
    "P": (lambda y, array: tc.solve_qp(tc.LowRank(1.0, array), y, 1).x, [[1.0], [2], [4]]),
    "ids": (lambda y, array: tc.project_simplex(y, limits=[tc.Limit(segments=array, at_most=0.6)]), [0, 0, 1]),
    "classes": (lambda y, array: tc.sparsemax_loss(y.expand(2, 3), array, reduction="none"), [1, 0]),
    "values": (lambda y, array: tc.entmax_attention(y[:1, None], y[:, None], array), [[1.0], [2], [4]]),
}


@pytest.mark.parametrize("name", REUSED)
def test_an_array_may_change_before_the_backward_pass(name):
    call, values = REUSED[name]
    y, array = f64([1, 1.1, 0.9]).requires_grad_(), np.array(values)
    expected = torch.autograd.grad(call(y, torch.tensor(array))[0], y)[0]
    result = call(y, array)
    array[...] = 0
    assert_near(torch.autograd.grad(result[0], y)[0], expected)


@pytest.mark.parametrize("compiler", slow_but(["aot_eager", "inductor"], "aot_eager"))
def test_an_array_may_change_before_a_compiled_backward_pass(compiler):
    y, weights = f64([1, 1, 1]).requires_grad_(), np.array([1.0, 2, 3])
    x = torch.compile(lambda y: tc.project_knapsack(y, weights, 3), fullgraph=True, backend=compiler)(y)
    weights[:] = 3, 1, 1
    assert_near(14 * torch.autograd.grad(x[0], y)[0], [13, -2, -3])


def test_a_value_is_never_that_of_changed_inputs():
    history, array = f64([[1, 4, 9], [1, 1, 1]]), np.array([1.0, 4, 9])
    scale = history[0].clone()
    of_row, of_array, of_whole = (tc.solve(tc.terms.Reciprocal(each), 12) for each in (history[0], array, scale))
    before = copy.deepcopy(of_whole)
    history += 1
    array += 1
    scale += 1
    assert_near(torch.stack([of_row.value, of_array.value, before.value]), [3, 3, 3])
    for read in (lambda: of_whole.value, of_whole.summary, lambda: copy.deepcopy(of_whole).value):
        with pytest.raises(RuntimeError, match="scale must be as it was in the call, but was changed in place"):
            read()
