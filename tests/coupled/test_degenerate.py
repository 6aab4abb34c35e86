"""Where more constraints bind than are needed, the gradient is the derivative wherever one exists."""

from itertools import product
from math import inf

import pytest
import torch

import torch_conrap as tc
from tests.coupled import corners
from tests.support import assert_near, f64

Limit = tc.Limit


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_caps_that_add_up_to_the_budget_bind_at_no_price(dtype, backend):
    def project(y):
        return tc.project_simplex(y, limits=[Limit(segments=[0, 0, 1, 1], at_most=0.5)], backend=backend)

    y = torch.tensor([0.3, 0.2, 0.25, 0.25], dtype=dtype)
    expected = torch.block_diag(*[f64([[0.5, -0.5], [-0.5, 0.5]])] * 2)
    for jacobian in (torch.autograd.functional.jacobian(project, y), torch.func.jacfwd(project)(y)):
        assert_near(jacobian, expected, 1e-7)


def agreed_differences(function, value, step=1e-6):
    """Return the right-hand differences, and where the left-hand ones agree with them."""
    moves = step * torch.eye(len(value), dtype=torch.float64)
    here = function(value)
    right, left = (
        torch.stack([way * (function(value + way * move) - here) / step for move in moves], -1) for way in (1, -1)
    )
    return right, (right - left).abs() < 1e-6


@pytest.mark.parametrize("form", ["rows", "bounds", "dense P"])
def test_a_corner_with_a_row_too_many(form):
    def solve(ends):
        y, rows = f64([3, 2]), f64([[1, 0], [0, 1], [1, 1]])
        if form == "bounds":
            return tc.solve(tc.terms.SquaredDistance(y), upper=ends[:2], limits=[Limit(at_most=ends[2])]).x
        limits = [Limit(matrix=rows, at_most=ends)]
        return (
            tc.solve(tc.terms.SquaredDistance(y), limits=limits)
            if form == "rows"
            else tc.solve_qp(torch.eye(2), -y, limits=limits)
        ).x

    ends = f64([1, 1, 2])
    differences, agree = agreed_differences(solve, ends)
    assert agree[0].all()
    for jacobian in (torch.autograd.functional.jacobian(solve, ends), torch.func.jacfwd(solve)(ends)):
        assert_near(jacobian[agree], differences[agree], 1e-8)


def test_whole_number_corners_have_the_derivatives_that_exist():
    checked = 0
    for seed in range(25):
        torch.manual_seed(seed)
        matrix, y = torch.randint(0, 3, (5, 3)).double(), 4 * torch.randn(3, dtype=torch.float64) + 3

        def solve(ends, matrix=matrix, y=y):
            return tc.solve(
                tc.terms.SquaredDistance(y), limits=[Limit(matrix=matrix, at_most=ends)], on_failure="nan"
            ).x

        ends = matrix.sum(-1)
        differences, agree = agreed_differences(solve, ends)
        exists = agree.all(0, keepdim=True) | agree.all(1, keepdim=True)
        assert_near(torch.autograd.functional.jacobian(solve, ends)[exists], differences[exists], 1e-6)
        checked += int((exists & (differences.abs() > 1e-3)).sum())
    assert checked > 10


@pytest.mark.parametrize("unit", [1.0, 0.1, 1e-9, 1e9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_piece_that_the_wanted_operand_cannot_reach_is_not_taken(dtype, unit):
    def solve(lower):
        ends = (unit * f64([[1, -inf, 2], [inf, 1, inf], [9, 0, 9]])).to(dtype)
        limit = Limit(cumulative=True, at_least=ends[0], at_most=ends[1])
        return tc.solve(tc.terms.Quadratic(1.0), lower=lower, upper=ends[2], limits=[limit]).x[..., 2].sum()

    # The second problem is not degenerate, and the third fails.
    lower = (unit * f64([[1, -9, -9], [1.5, -9, 1.5], [torch.nan, 0, 0]])).to(dtype)
    for gradient in (torch.autograd.functional.jacobian(solve, lower), torch.func.vmap(torch.func.grad(solve))(lower)):
        assert_near(gradient[:2], f64([[0, 0, 0], [0, 0, 1]]), 1e-6)


def test_a_corner_has_second_derivatives():
    def solve(ends):
        limits = [Limit(segments=[0, 0, 1, 1], at_most=ends.expand(2))]
        return tc.solve(tc.terms.Log(f64([1, 3, 2, 2])), 2 * ends[0], limits=limits).x.square().sum()

    assert_near(torch.autograd.functional.hessian(solve, f64([1])), f64([[2.25]]), 1e-6)


@pytest.mark.slow
def test_whole_number_problems_of_each_kind_have_the_derivatives_that_exist():
    checked = 0
    kinds = [*product(corners.FORMS, corners.WANTED)]
    for seed in (*range(1, len(kinds), 2), 322, 436):
        form, wanted = kinds[(seed - 1) % len(kinds)]
        solve, value = corners.corner(seed, form, wanted)
        differences, _, exists = corners.differences(solve, value)
        assert_near(torch.autograd.functional.jacobian(solve, value)[exists], differences[exists], 1e-3)
        checked += int(exists.any())
    assert checked > 10


def test_a_huge_entry_does_not_nudge_the_small_ones_onto_another_piece():
    def solve(upper):
        limits = [Limit(segments=[0, 1, 1, 2, 2], at_most=[1e12, 2, 2])]
        return tc.solve(tc.terms.SquaredDistance(f64([2e12, 3, 3, 3, 0])), upper=upper, limits=limits).x[1:].sum()

    # The last bound is slack. The one before it holds its entry, which leaves room in that group.
    assert_near(torch.autograd.functional.jacobian(solve, f64([1e12, 9, 9, 1.5, 9])), f64([0, 0, 0, 1, 0]), 1e-9)
