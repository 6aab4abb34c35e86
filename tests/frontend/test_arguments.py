from math import inf, nan

import numpy as np
import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, f64, normal, sorted_simplex

Y = torch.zeros(2, 3)
DISTANCE = tc.terms.SquaredDistance(Y)


@pytest.mark.parametrize("dim", [0, 1, 2, -2, (0, 2), (2, 1), (0, 1, 2)])
def test_any_axes_can_make_the_problem(backend, dim):
    y, dims = normal(2, 3, 4), tuple(axis % 3 for axis in (dim if isinstance(dim, tuple) else (dim,)))
    last = tuple(range(-len(dims), 0))
    moved = y.movedim(dims, last)
    budget = 1 + torch.rand(moved.shape[: -len(dims)], dtype=torch.float64)
    expected = sorted_simplex(moved.flatten(-len(dims)), budget.unsqueeze(-1)).view(moved.shape).movedim(last, dims)
    solution = tc.solve(tc.terms.SquaredDistance(y), budget, lower=torch.zeros(4), dim=dim, backend=backend)
    assert_near(solution.x, expected)
    assert solution.x.is_contiguous()
    for field in (solution.multiplier, solution.value, solution.status, solution.iterations, solution.kkt_residual()):
        assert field.shape == budget.shape


@pytest.mark.parametrize("shape", [(), (1,), (3,), (3, 1), (1, 1)])
def test_a_budget_may_have_the_batch_shape_or_broadcast(shape):
    budget = 1 + torch.rand(shape)
    assert_near(tc.project_simplex(torch.randn(3, 3), budget).sum(-1), budget.flatten().expand(3), 1e-6)


def test_masked_entries_are_zero_whatever_they_hold(backend):
    y, lower = f64([[1, nan, 0.5, inf]]).requires_grad_(), f64([-1, 9, -1, nan]).requires_grad_()
    x = tc.project_capped_simplex(y, floor=lower, mask=[True, False, True, False], backend=backend)
    assert x.tolist() == [[0.75, 0, 0.25, 0]]
    x.backward(f64([[1, nan, 0, inf]]))
    assert y.grad.tolist() == [[0.5, 0, -0.5, 0]]
    assert lower.grad.tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize("function", [tc.sparsemax, tc.entmax, tc.normmax, tc.project_capped_simplex])
def test_a_mask_per_row_hides_whatever_the_row_holds(function, backend):
    y = f64([[0, 0], [nan, 1], [inf, 1], [1, 2]]).requires_grad_()
    x = function(y, mask=[[True], [False], [False], [False]], backend=backend)
    x.backward(y.detach())
    assert_near(x[0], [0.5, 0.5])
    assert (x[1:] == 0).all() and (y.grad == 0).all()


def test_lists_arrays_and_integers_are_accepted():
    reversed_array = np.array([0.0, 0.5, 1.0])[::-1]
    reversed_array.flags.writeable = False
    assert tc.project_simplex(reversed_array).tolist() == [0.75, 0.25, 0]
    assert tc.project_simplex([1, 0.5, 0], np.float32(1)).tolist() == [0.75, 0.25, 0]
    assert tc.project_simplex(torch.tensor([2, 1, 0]), torch.tensor(3)).tolist() == [2, 1, 0]


@pytest.mark.parametrize(
    ("y", "cap", "expected"),
    [
        (Y, torch.ones(3).double(), torch.float64),
        (Y.half(), torch.ones(3), torch.float32),
        (Y.half(), torch.tensor(1.0), torch.float16),
        (Y.half(), torch.ones(3).bfloat16(), torch.float32),
        (Y.long(), 1, torch.float32),
        (Y, np.ones(3), torch.float32),
        (np.zeros(3), 1, torch.float64),
    ],
)
def test_the_result_has_the_promoted_type(y, cap, expected):
    assert tc.project_capped_simplex(y, cap=cap).dtype == expected


def test_views_work_and_inputs_are_left_alone(backend):
    base = normal(6, 80)
    before = base.clone()
    for y in (
        base.T,
        base[::2, ::2],
        base[:, 3:50],
        base[:1].expand(4, -1),
        base[:, :1].expand(-1, 5),
        (1j * base).conj().imag,
    ):
        assert_near(tc.project_simplex(y, backend=backend), sorted_simplex(y))
    assert torch.equal(base, before)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0,), (2, 0, 3)])
def test_empty_tensors_work(backend, shape):
    y = torch.zeros(shape, requires_grad=True)
    solution = tc.solve(tc.terms.SquaredDistance(y), 1.0, lower=0.0, backend=backend)
    solution.x.sum().backward()
    assert solution.x.shape == y.grad.shape == shape
    assert (solution.status == tc.Status.EMPTY).all()
    assert (solution.value + solution.kkt_residual() == 0).all()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: tc.project_simplex(Y, torch.ones(3)), ValueError, r"budget.*\(3,\).*\(2,\) or \(2, 1\)"),
        (lambda: tc.project_simplex(Y[0], torch.ones(3)), ValueError, r"budget.*one value per problem"),
        (lambda: tc.project_simplex(Y, torch.ones(4, 1)), ValueError, r"budget.*\(4, 1\)"),
        (lambda: tc.project_l1_ball(Y, torch.ones(3)), ValueError, r"radius.*\(3,\)"),
        (lambda: tc.entmax(Y, torch.ones(2, 3)), ValueError, r"alpha.*\(2, 3\)"),
        (lambda: tc.project_capped_simplex(Y, cap=torch.ones(4)), ValueError, r"y \(2, 3\), cap \(4,\)"),
        (lambda: tc.project_simplex(Y, mask=torch.ones(4).bool()), ValueError, r"mask \(4,\)"),
        (lambda: tc.project_simplex(Y, mask=torch.ones(3)), TypeError, "mask.*boolean.*float32"),
        (lambda: tc.project_simplex(Y, sense="<"), ValueError, "sense.*'<'"),
        (lambda: tc.project_simplex(Y, dim=2), ValueError, "dim.*-2 and 1.*2"),
        (lambda: tc.project_simplex(Y, dim=(1, -1)), ValueError, "dim.*repeat"),
        (lambda: tc.project_simplex(Y, dim=1.0), TypeError, "dim.*1.0"),
        (lambda: tc.project_simplex(Y, dim=()), TypeError, "dim.*non-empty"),
        (lambda: tc.project_simplex(Y, on_failure="skip"), ValueError, "on_failure.*'skip'"),
        (lambda: tc.project_simplex(Y, backend="cuda"), ValueError, "backend.*'cuda'"),
        (lambda: tc.project_simplex(Y, method="sort"), ValueError, "method.*'sort'"),
        (lambda: tc.project_simplex(Y, method=tc.methods.Chord), TypeError, "method.*instance"),
        (lambda: tc.project_simplex(Y, method="chord", backend="numba"), ValueError, "backend.*Chord"),
        (lambda: tc.project_simplex(Y, tolerance=1e-3), TypeError, "'tolerance'"),
        (lambda: tc.project_simplex(Y, group="world"), TypeError, "group.*'world'"),
        (lambda: tc.project_simplex(Y, "1"), TypeError, "budget.*'1'"),
        (lambda: tc.project_simplex(Y, None), TypeError, "budget.*None"),
        (lambda: tc.project_simplex([[1, 2], [3]]), TypeError, "y must be"),
        (lambda: tc.project_simplex([torch.ones((), requires_grad=True)]), TypeError, "torch.stack"),
        (lambda: tc.project_simplex(Y.cfloat()), TypeError, "y.*complex64"),
        (lambda: tc.project_simplex(Y.to_sparse()), TypeError, "y.*dense"),
        (lambda: tc.project_simplex(torch.tensor(1.0)), ValueError, "axis of entries"),
        (lambda: tc.project_simplex(Y, torch.ones(2, device="meta")), ValueError, "budget.*device.*meta"),
        (lambda: tc.project_lp_ball(Y, p=0.5), ValueError, "p must be >= 1, got 0.5"),
        (lambda: tc.project_lp_ball(Y, p="2"), TypeError, "p must be a number"),
        (lambda: tc.entmax(Y, inf), ValueError, "alpha.*finite"),
        (lambda: tc.soft_topk(Y, 1, hard="yes"), TypeError, "hard.*'yes'"),
        (lambda: tc.solve(Y, 1), TypeError, "objective must be a term"),
        (lambda: tc.solve(DISTANCE, 1, usage=DISTANCE), ValueError, "sense.*nonlinear.*'=='"),
        (lambda: tc.solve(DISTANCE, 1, usage=DISTANCE, sense="<=", weights=2), ValueError, "weights.*usage"),
        (lambda: tc.solve(DISTANCE, 1, warm_start=torch.ones(3)), ValueError, r"warm_start.*\(3,\)"),
    ],
)
def test_a_bad_argument_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
