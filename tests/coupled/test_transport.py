"""Budgets on rows and columns at once."""

from functools import partial
from math import inf, nan

import cvxpy as cp
import numpy as np
import ot
import pytest
import scipy.optimize
import torch

import torch_conrap as tc
from tests.support import assert_near, check_derivatives, f32, f64, normal, uniform

T = tc.terms


def assert_sums(x, rows, columns):
    tolerance = 2e-12 if x.dtype == torch.float64 else 1e-6
    for found, budget in ((x.detach().double().sum(-1), rows), (x.detach().double().sum(-2), columns)):
        assert ((found - budget).abs() <= tolerance * budget).all()


def test_known_answers():
    near = 1 / (1 + np.exp(-1))
    assert_near(tc.soft_assignment(f64([[2, 0], [0, 0]])), [[near, 1 - near], [1 - near, near]])
    assert_near(tc.soft_assignment(f32([[3, 2], [2, 0]]), temperature=1e-3), [[0, 1], [1, 0]], 1e-6)
    nearest = tc.soft_assignment(f64([[1, 0.2, 0], [0.9, 0.8, 0], [0, 0.1, 0.3]]), sparse=True)
    assert_near(60 * nearest, [[38, 9, 13], [22, 35, 3], [0, 16, 44]], 1e-11)
    routed = tc.soft_assignment(f64([[2, 0], [1.5, 0], [1.2, 0], [0, 1]]), 1, 2, sparse=True, column_sense="<=")
    assert_near(60 * routed, [[53, 7], [38, 22], [29, 31], [0, 60]], 1e-11)
    assert_near(tc.solve_transport(T.Entropy(), f64([1, 3]), f64([2, 1, 1])).x, f64([[1], [3]]) * f64([2, 1, 1]) / 4)


@pytest.mark.parametrize("temperature", [0.1, 1.0, 30.0])
def test_it_is_the_limit_of_sinkhorns_iteration(temperature):
    scores, rows, columns = normal(7, 12), uniform(1, 2, 7).softmax(0), uniform(1, 2, 12).softmax(0)
    expected = ot.sinkhorn(rows, columns, -scores, temperature, "sinkhorn_log", numItermax=20_000, stopThr=1e-14)
    assert_near(tc.soft_assignment(scores, rows, columns, temperature=temperature), expected)
    assert_near(tc.solve_transport(T.Entropy(linear=-scores / temperature), rows, columns).x, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("temperature", [1e-3, 0.05, 1.0, 1e3])
def test_both_sums_hold_at_any_temperature(temperature, sparse, dtype):
    for shape, k, cap in (((50, 4, 4), 1, inf), ((2, 9, 30), 1, inf), ((96, 8), 2, 1.0)):
        scores = torch.randn(shape, dtype=dtype).requires_grad_()
        x = tc.soft_assignment(scores, k, temperature=temperature, sparse=sparse, cap=cap)
        assert x.dtype == dtype and 0 <= x.min() <= x.max() <= cap
        assert_sums(x, k, k * shape[-2] / shape[-1])
        assert torch.autograd.grad(x.square().sum(), scores)[0].abs().max() < 2 / temperature


@pytest.mark.parametrize(
    ("row_sense", "column_sense"), [("==", "=="), ("==", "<="), ("<=", ">="), (">=", "=="), ("<=", "<=")]
)
@pytest.mark.parametrize("curvature", [0.0, 0.5])
def test_senses_bounds_and_masks_agree_with_clarabel(row_sense, column_sense, curvature):
    cost, mask = normal(5, 7), torch.rand(5, 7) < 0.8
    planted, room = uniform(0.1, 0.5, 5, 7) * mask, {"==": 1.0, "<=": 1.1, ">=": 0.9}
    rows, columns = planted.sum(1) * room[row_sense], planted.sum(0) * room[column_sense]
    senses = {"row_sense": row_sense, "column_sense": column_sense}
    found = tc.solve_transport(T.Quadratic(curvature, cost), rows, columns, **senses, lower=0.05, upper=0.6, mask=mask)
    x = cp.Variable((5, 7))
    rules = [x >= 0.05 * mask.numpy(), x <= 0.6 * mask.numpy()]
    for total, sense, budget in (
        (cp.sum(x, 1), row_sense, rows.numpy()),
        (cp.sum(x, 0), column_sense, columns.numpy()),
    ):
        rules.append({"==": total == budget, "<=": total <= budget, ">=": total >= budget}[sense])
    cp.Problem(cp.Minimize(curvature / 2 * cp.sum_squares(x) + cp.sum(cp.multiply(cost.numpy(), x))), rules).solve(
        cp.CLARABEL
    )
    assert_near(found.x, x.value, 1e-5)
    assert found.kkt_residual() < 1e-12 and found.multiplier == 0


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("temperature", [1e-2, 0.1, 1.0])
def test_a_triangular_mask_leaves_only_the_diagonal(sparse, temperature):
    x = tc.soft_assignment(
        normal(6, 20, 20), mask=torch.ones(20, 20).tril() > 0, sparse=sparse, temperature=temperature
    )
    assert_near(x, torch.eye(20).expand(6, 20, 20), 1e-11)


@pytest.mark.parametrize("temperature", [1e-3, 1.0])
def test_a_mask_without_a_plan_is_infeasible(temperature):
    scores = normal(2, 9, 9)
    scores[1, :3, 2:] = -inf  # three rows share two columns
    with pytest.raises(tc.InfeasibleError, match=r"problem \[1\].*row_budget.*column_budget"):
        tc.soft_assignment(scores, temperature=temperature)
    x = tc.soft_assignment(scores, temperature=temperature, on_failure="nan")
    assert x[0].isfinite().all() and x[1, 3:].isnan().all()


def test_padded_lines_have_no_budget():
    scores, temperature = normal(5, 6), f64(0.7).requires_grad_()
    scores[3:], scores[:, 4:] = -inf, -inf
    x = tc.soft_assignment(scores.requires_grad_(), temperature=temperature)
    assert_near(x[:3, :4], tc.soft_assignment(scores[:3, :4], temperature=0.7))
    assert not x[3:].any() and not x[:, 4:].any()
    assert all(each.isfinite().all() for each in torch.autograd.grad(x.square().sum(), (scores, temperature)))
    found = tc.solve_transport(T.Entropy(linear=-scores), f64([4, 4, 4, nan, 0]), 3.0, mask=scores > -inf)
    assert found.kkt_residual() < 1e-12 and found.limit_multipliers[1].sum().abs() < 1e-13
    assert not tc.soft_assignment(torch.full((3, 3), -inf)).any()


@pytest.mark.parametrize("sparse", [False, True])
def test_a_zero_budget_gives_exact_zeros(sparse):
    rows, columns = f64([0, 1, 1, 0, 2, 2]), f64([3, 0, 1, 2])
    assert_sums(tc.soft_assignment(normal(5, 6, 4), rows, columns, sparse=sparse), rows, columns)


def test_totals_may_differ_by_their_rounding_and_no_more():
    rows, columns = torch.rand(20, 30).softmax(-1), torch.rand(20, 7).softmax(-1)
    for scores in (torch.randn(30, 7), normal(30, 7)):
        assert_sums(tc.soft_assignment(scores, rows, columns).float(), rows, columns)
    with pytest.raises(tc.InfeasibleError, match=r"row_budget \(2 in all\) and column_budget \(2.00001 in all\)"):
        tc.solve_transport(T.Entropy(), f64([1, 1]), f64([1, 1.00001]))


def test_a_warm_start_changes_the_time_alone():
    objective = T.Entropy(linear=30 * normal(3, 10, 10))
    cold = tc.solve_transport(objective, 1.0, 1.0)
    warm = tc.solve_transport(objective, 1.0, 1.0, warm_start=cold.limit_multipliers)
    stale = tc.solve_transport(objective, 1.0, 1.0, warm_start=(0.0, 1e3 * normal(10)))
    assert warm.iterations.max() <= 2 < cold.iterations.min()
    assert_near(torch.stack([warm.x, stale.x]), cold.x.expand(2, -1, -1, -1), 1e-11)


@pytest.mark.parametrize("shape", [(3, 4), (4, 3)])
@pytest.mark.parametrize("sparse", [False, True])
def test_every_input_has_its_derivatives(sparse, shape):
    def assign(scores, rows, columns, temperature, cap):
        columns = columns * rows.sum() / columns.sum()
        return tc.soft_assignment(scores, rows, columns, temperature=temperature, sparse=sparse, cap=cap)

    inputs = (
        normal(2, *shape),
        uniform(0.9, 1.1, shape[0]),
        uniform(0.9, 1.1, shape[1]),
        f64([0.8, 1.5]),
        uniform(0.5, 0.6, *shape),
    )
    assert (assign(*inputs) == inputs[-1]).any()
    check_derivatives(assign, *inputs, fast=True)


def test_the_value_and_the_multipliers_have_derivatives():
    def solve(prior, rows, columns, lower):
        found = tc.solve_transport(T.Entropy(prior), rows, columns * rows.sum() / columns.sum(), lower=lower)
        return found.x, found.value, *found.limit_multipliers

    check_derivatives(
        solve, uniform(0.1, 2, 3, 3), uniform(1, 2, 3), uniform(1, 2, 3), uniform(0.2, 0.3, 3, 1), fast=True
    )


def test_derivatives_where_the_plan_falls_apart():
    blocks = torch.block_diag(torch.ones(2, 2), torch.ones(3, 3)) > 0

    def assign(scores, size):
        budgets = size[[0, 0, 1, 1, 1]]
        return tc.soft_assignment(scores, budgets, budgets, mask=blocks)

    check_derivatives(assign, normal(5, 5), f64([1, 2]), fast=True)


def test_what_is_saved_does_not_grow_with_the_steps():
    def saved(temperature):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda value: sizes.append(value.nbytes) or value, lambda x: x):
            tc.soft_assignment(normal(20, 20).requires_grad_(), temperature=temperature)
        return sum(sizes)

    assert 0 < saved(1e-3) == saved(1e3) < 3 * 400 * 8


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda s: tc.soft_assignment(s[0]), ValueError, "two axes"),
        (
            lambda s: tc.soft_assignment(s, [1, 1, 1]),
            ValueError,
            "row_budget must hold one value for each of the 2 rows",
        ),
        (lambda s: tc.soft_assignment(s, column_sense="<"), ValueError, "column_sense must be one of"),
        (lambda s: tc.soft_assignment(s, temperature=0), tc.InvalidProblemError, "temperature must be > 0"),
        (lambda s: tc.soft_assignment(s, cap=0.3), tc.InfeasibleError, "row_budget|column_budget"),
        (lambda s: tc.soft_assignment(s, -1.0), tc.InfeasibleError, "row_budget|column_budget"),
        (lambda s: tc.soft_assignment(s, sparse=1), TypeError, "sparse must be True or False"),
        (lambda s: tc.solve_transport(T.Entropy(linear=s), 3, 2, warm_start=0.0), TypeError, "pair"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(normal(2, 3))


@pytest.mark.parametrize("n", [5, 40])
def test_histograms_whose_bins_differ_by_fifty_orders(n):
    places = torch.linspace(0, 1, n, dtype=torch.float64)
    cost = (places[:, None] - places) ** 2
    rows, columns = ((-0.5 * ((places - mean) / width) ** 2).softmax(0) for mean, width in ((0.2, 0.05), (0.6, 0.1)))
    smooth, sparse = (
        tc.solve_transport(term, rows, columns) for term in (T.Entropy(linear=100 * cost), T.Quadratic(0.1, cost))
    )
    assert_near(torch.cat([smooth.x.sum(1) / rows, smooth.x.sum(0) / columns]), torch.ones(2 * n))
    assert_sums(sparse.x, rows, columns)
    assert smooth.kkt_residual() < 1e-12 and sparse.kkt_residual() < 1e-12


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("width", "temperature"), [(10, 1e-2), (10, 1e-9), (4, 1e-4)])
def test_cold_bells_cost_what_the_linear_program_does(width, temperature, sparse):
    bins = torch.arange(100.0).double()
    source, target = ((-(((bins - centre) / width) ** 2) / 2).softmax(0) for centre in (30, 40))
    cost = (bins[:, None] - bins) ** 2
    x = tc.soft_assignment(-cost, source, target, temperature=temperature, sparse=sparse)
    assert_sums(x, source, target)
    assert_near((cost * x).sum(), ot.emd2(source, target, cost), 1e-7)


def test_budgets_that_are_next_to_nothing_do_not_blow_up_the_multipliers():
    rows, columns = ((15 * normal(8, 4)).softmax(-1) for _ in range(2))
    assert tc.solve_transport(T.SquaredDistance(normal(8, 4, 4)), rows, columns).kkt_residual().max() < 1e-12


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("line", [(slice(None), 3), (3, slice(None))], ids=["column", "row"])
def test_a_line_of_very_low_scores_is_like_any_level_line(line, sparse):
    level, low = (scores := torch.randn(4, 4)).clone(), scores
    level[line], low[line] = 0.0, torch.finfo(low.dtype).min
    assert_near(tc.soft_assignment(low, sparse=sparse), tc.soft_assignment(level, sparse=sparse), 1e-6)


@pytest.mark.parametrize("shape", [(3, 4), (12, 40), (40, 12)])
def test_floors_on_the_columns_at_a_temperature_that_overflows(shape):
    floor = 0.8 * shape[0] / shape[1]
    x = tc.soft_assignment(normal(4, *shape), 1.0, floor, temperature=1e-3, column_sense=">=")
    assert_near(x.sum(-1), torch.ones(4, shape[0]))
    assert x.sum(-2).min() >= floor * (1 - 1e-12)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_tiny_amount_crosses_between_two_blocks(sparse):
    planted = uniform(0.1, 1, 30, 30)
    planted[:10, 10:], planted[10:, :10] = 0.0, 1e-8 * planted[10:, :10]
    rows, columns = planted.sum(1), planted.sum(0)
    x = tc.soft_assignment(normal(6, 30, 30), rows, columns, temperature=1e-3, sparse=sparse, mask=planted > 0)
    assert_sums(x, rows, columns)


def test_a_wild_warm_start_changes_nothing():
    term, start = T.Entropy(linear=normal(4, 5)), (f64([-1e16] * 4), f64([1e16] * 5))
    assert_near(tc.solve_transport(term, 1.25, 1.0, warm_start=start).x, tc.solve_transport(term, 1.25, 1.0).x)


def test_a_sparse_plan_that_is_narrowly_infeasible_says_so():
    mask, rows = torch.ones(64, 64, dtype=torch.bool), f64([1.0001, *[1] * 62, 0.9999])
    mask[:20, 20:] = False
    with pytest.raises(tc.InfeasibleError):
        tc.soft_assignment(normal(64, 64), rows, 1.0, mask=mask, sparse=True, temperature=0.1)


@pytest.mark.parametrize("shape", [(2, 2), (40, 30)])
def test_a_fault_in_the_objective_of_a_plan_is_reported(shape):
    def status(term, **options):
        return tc.solve_transport(term, 1.0, shape[0] / shape[1], on_failure="nan", **options).status

    cost, spoilt = normal(*shape), torch.arange(shape[0] * shape[1]).view(shape) == 1
    with_nan = cost.masked_fill(spoilt, torch.nan)
    assert status(tc.terms.Quadratic(1.0, with_nan)) == status(tc.terms.Linear(with_nan)) == tc.Status.NAN_INPUT
    assert status(tc.terms.Quadratic(1 - 2 * spoilt.double(), cost)) == tc.Status.INVALID
    assert status(tc.terms.Linear(cost), mask=cost > 99) == tc.Status.EMPTY
    assert tc.soft_assignment(with_nan, sparse=True).isnan().all()
    with pytest.raises(tc.InvalidProblemError, match="temperature"):
        tc.soft_assignment(cost, sparse=True, temperature=-1.0)


def test_a_bias_and_long_columns_take_no_warmer_plans():
    scores = normal(20500, 20) + 20 * normal(20)
    found = tc.solve_transport(tc.terms.Entropy(linear=-scores), 1.0, 1025.0)
    assert found.iterations <= 3 and found.kkt_residual() < 1e-12


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("objective", [T.Linear, lambda cost: T.Quadratic(1.0, cost), lambda cost: T.Entropy(1, cost)])
def test_demand_that_no_route_reaches_is_infeasible(objective, integer):
    cost = f64([[1, inf], [2, inf]])
    closed, masked = {"objective": objective(cost)}, {"objective": objective(cost.nan_to_num(0, 0)), "mask": cost < inf}
    solve = partial(tc.solve_transport, row_budget=[5, 5], row_sense="<=", integer=integer)
    for given, demand in ((closed, [2, 3]), (closed, 3), (masked, [2, 3])):
        with pytest.raises(tc.InfeasibleError, match=r"column_budget \(column 1\) asks for 3, but has no open entry"):
            solve(**given, column_budget=demand)
    found = solve(**masked, column_budget=f64([[2, 0], [2, 3]]), on_failure="nan")
    assert found.status.tolist() == [tc.Status.OPTIMAL, tc.Status.INFEASIBLE]
    assert_near(solve(**masked, column_budget=2).x, found.x[0])
    assert_near(solve(**masked, column_budget=f64([[2], [2]])).x, found.x[[0, 0]])


def test_a_plan_with_no_open_entry():
    nowhere = torch.full((2, 2), inf)
    assert tc.solve_transport(T.Linear(nowhere), 1, 1, on_failure="nan").status == tc.Status.INFEASIBLE
    assert tc.solve_transport(T.Linear(nowhere), 1, 0, row_sense="<=").status == tc.Status.EMPTY
    assert tc.solve_transport(T.SquaredDistance(-nowhere), 1, 1).status == tc.Status.EMPTY
    with pytest.raises(tc.InfeasibleError, match=r"row_budget \(row 1\)"):
        torch.vmap(lambda scores: tc.soft_assignment(scores, [1, 1], hard=True))(f64([[[0, 1], [-inf, -inf]]]))


@pytest.mark.parametrize("curvature", [0.0, 0.5])
def test_closed_lines_agree_with_highs(curvature):
    verdicts = set()
    for seed in range(60):
        random = np.random.default_rng(seed)
        cost = np.where(random.random((3, 4)) < 0.5, inf, random.random((3, 4)))
        budgets = [random.integers(0, 3, size).astype(float) for size in cost.shape]
        senses = random.choice(["<=", "<=", ">=", "=="], 2).tolist()
        lines = np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))
        rules = [
            scipy.optimize.LinearConstraint(sums, -inf if sense == "<=" else ends, inf if sense == ">=" else ends)
            for sums, ends, sense in zip(lines, budgets, senses, strict=True)
        ]
        box = scipy.optimize.Bounds(0, np.where(cost < inf, inf, 0).ravel())
        judge = scipy.optimize.milp(np.nan_to_num(cost, posinf=0).ravel(), constraints=rules, bounds=box)
        found = tc.solve_transport(
            T.Quadratic(curvature, cost), *budgets, row_sense=senses[0], column_sense=senses[1], on_failure="nan"
        )
        assert found.status == (tc.Status.OPTIMAL if judge.success else tc.Status.INFEASIBLE), seed
        if judge.success and not curvature:
            assert_near(found.value, judge.fun, 1e-9)
        verdicts.add(judge.success)
    assert verdicts == {False, True}
