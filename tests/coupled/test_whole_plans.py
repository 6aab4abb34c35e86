"""``solve_transport(integer=True)`` and ``soft_assignment(hard=True)``."""

import itertools
from functools import partial
from math import inf, nan

import numpy as np
import pytest
import torch
from scipy import optimize

import torch_conrap as tc
from tests.coupled.whole_instances import TERMS, check, least_cost, lines_of, random_plan
from tests.support import assert_near, f32, f64, normal, slow_but, uniform
from torch_conrap.functional.integers import WholeSolution
from torch_conrap.whole import paths

T = tc.terms
whole = partial(tc.solve_transport, integer=True)
hard = partial(tc.soft_assignment, hard=True)


@pytest.mark.parametrize("name", slow_but(TERMS, "linear", "tied", "quadratic", "reciprocal"))
def test_it_agrees_with_scipy(name):
    assert sum(check(whole, *random_plan(np.random.default_rng(seed), name)) for seed in range(16)) >= 12


def test_a_batch_agrees_with_brute_force():
    term = T.Quadratic(uniform(0, 2, 300, 2, 3), normal(300, 2, 3))
    rows, columns = torch.randint(5, (300, 2)).double(), torch.randint(4, (300, 3)).double()
    found = whole(term, rows, columns, row_sense="<=", upper=2, on_failure="nan")
    points = f64(list(itertools.product(range(3), repeat=6))).view(-1, 1, 2, 3)
    is_allowed = (points.sum(-1) <= rows).all(-1) & (points.sum(-2) == columns).all(-1)
    best = torch.where(is_allowed, term.value(points).sum((-2, -1)), inf).amin(0)
    assert 50 < (best < inf).sum() < 250
    assert torch.equal(found.status, torch.where(best < inf, 0, int(tc.Status.INFEASIBLE)))
    assert_near(found.value, torch.where(best < inf, best, nan))
    assert torch.equal(found.x.isnan().all(-1).all(-1), best == inf)


def test_it_gives_the_published_seats_of_uri_2020():
    # Canton of Uri, "Landratswahlen 2020: Statistische Auswertung", as Flavio Poletti's R package proporz has it.
    votes = f64(
        [[11471, 2822, 2309, 4794], [11908, 1606, 1705, 2600], [9213, 1567, 946, 2961], [7756, 2945, 1573, 3498]]
    )
    districts = f64([15, 7, 6, 9])
    parties = tc.solve_integer(T.Quadratic(1 / (votes / districts).sum(-1)), districts.sum()).x
    seats = whole(T.Custom(lambda x, votes: (x + 0.5).lgamma() - x * votes.log(), votes), parties, districts)
    assert seats.x.tolist() == [[5, 2, 2, 3], [4, 1, 2, 2], [3, 1, 1, 2], [3, 3, 1, 2]]


def test_a_table_is_rounded_to_its_margins():
    table = tc.solve_transport(T.SquaredDistance(uniform(0, 9, 12, 7)), 35.0, 60.0).x
    rounded = whole(T.SquaredDistance(table), 35, 60, lower=table.floor(), upper=table.ceil()).x
    assert (rounded.sum(-1) == 35).all() and (rounded.sum(-2) == 60).all() and (rounded - table).abs().max() < 1


@pytest.mark.parametrize("unit", [10**3, 10**9, 10**13])
@pytest.mark.parametrize("name", ["linear", "quadratic", "partly flat", "kinked"])
def test_large_budgets_give_what_no_nearby_plan_improves(name, unit):
    a, b = uniform(0.5, 2, 5, 4), normal(5, 4)
    term = {"linear": T.Linear(b), "kinked": T.Absolute(a, unit * b.abs())}.get(name) or TERMS[name](a / unit, b)
    term = T.Quadratic(a * (a > 1) / unit, b) if name == "partly flat" else term
    point = torch.randint(unit, (5, 4)).double()
    found = whole(term, point.sum(-1), point.sum(-2))
    x = found.x
    assert torch.equal(x.sum(-1), point.sum(-1)) and torch.equal(x.sum(-2), point.sum(-2)) and (x == x.round()).all()
    # The cheapest cycle of unit moves, with the slopes halfway for the costs.
    rises, falls = term.derivative(x + 0.5).expand(5, 4), term.derivative(x - 0.5).expand(5, 4)
    if name == "kinked":
        rises, falls = (a * (2 * (x + side - unit * b.abs()).clamp(0, 1) - 1) for side in (1, 0))
    lines = lines_of(5, 4).toarray()
    bounds = [(0, 1)] * 20 + [(0, min(each, 1)) for each in x.flatten().tolist()]
    costs = torch.cat([rises.flatten(), -falls.flatten()])
    assert optimize.linprog(costs, A_eq=np.hstack([lines, -lines]), b_eq=np.zeros(9), bounds=bounds).fun > -1e-11


def test_one_flat_entry_can_take_up_the_rounding_of_many():
    curvature = torch.ones(400, 2, dtype=torch.float64)
    curvature[0] = 0.0
    point = f64([0.4, 0.6]).expand(400, 2)
    rows = torch.ones(400).index_fill(0, torch.tensor(0), 1000)
    x = whole(T.Quadratic(curvature, -point * curvature), rows, [660, 739]).x
    assert x[0].tolist() == [660, 340] and (x[1:] == f64([0, 1])).all()


def test_a_long_table_is_solved_like_a_short_one():
    slopes, breakpoints = normal(3, 4, 60).sort(-1).values, uniform(0, 20, 3, 4, 59).sort(-1).values
    found = whole(T.PiecewiseLinear(slopes, breakpoints), 28, 21, upper=20)
    ends = np.array([28.0] * 3 + [21.0] * 4)
    box = torch.zeros(3, 4, dtype=torch.float64), torch.full((3, 4), 20.0, dtype=torch.float64)
    best = least_cost(T.PiecewiseLinear(slopes, breakpoints), box[1] > 0, *box, lines_of(3, 4), ends, ends)
    assert_near(found.value, best, 1e-10)
    assert found.kkt_residual() < 1e-12


def best_score(scores, rows, low, high, cap):
    lines = lines_of(*scores.shape)
    ends = [
        np.concatenate([np.broadcast_to(rows, len(scores)), np.broadcast_to(end, scores.shape[1])])
        for end in (low, high)
    ]
    upper = np.where(scores > -inf, cap, 0).ravel()
    costs = -scores.nan_to_num(neginf=0.0).flatten()
    return -optimize.milp(
        costs, integrality=1, bounds=(0, upper), constraints=(lines, *ends), options={"mip_rel_gap": 0}
    ).fun


SCORES = {
    "biased": lambda n, m: normal(n, m) + 3 * normal(m),
    "low rank": lambda n, m: (normal(n, 2) + 0.5) @ normal(2, m),
    "tied": lambda n, m: normal(n, m).round(),
    "repeated": lambda n, m: normal(5, m)[torch.randint(5, (n,))],
    "equal": lambda n, m: torch.zeros(n, m, dtype=torch.float64),
    "masked": lambda n, m: normal(n, m).masked_fill(torch.rand(n, m).argsort(-1) < m // 4, -inf),
}


@pytest.mark.parametrize(
    ("shape", "k", "cap"), [((300, 8), 1, inf), ((301, 7), 3, 1), ((9, 130), 20, 2), ((40, 40), 1, 1)]
)
@pytest.mark.parametrize("name", SCORES)
def test_a_hard_assignment_has_the_greatest_score(name, shape, k, cap):
    scores = SCORES[name](*shape)
    share = shape[0] * k / shape[1]
    for options, low, high in (
        ({}, np.floor(share), np.ceil(share)),
        ({"column_budget": 1.25 * share + 1, "column_sense": "<=", "sparse": True}, 0, np.floor(1.25 * share + 1)),
        ({"column_budget": 0.7 * share, "column_sense": ">=", "temperature": 0.2}, np.ceil(0.7 * share), inf),
    ):
        plan = hard(scores, k, cap=cap, **options)
        assert torch.equal(plan, plan.round().clamp(0, cap)) and (plan.sum(-1) == k).all()
        assert low <= plan.sum(-2).min() and plan.sum(-2).max() <= high
        assert_near(torch.where(plan > 0, plan * scores, 0.0).sum(), best_score(scores, k, low, high, cap), 1e-11)
        assert torch.equal(plan, hard(scores.clone(), k, cap=cap, **options))


def test_a_permutation_is_scipys():
    scores = normal(3, 150, 150)
    assert hard(scores).argmax(-1).tolist() == [optimize.linear_sum_assignment(-each)[1].tolist() for each in scores]


@pytest.mark.parametrize("scale", [1e-200, 1e-20, 1e-6, 1e6])
def test_the_scale_of_the_scores_changes_no_plan(scale):
    scores, capacities = normal(60, 4), [5, 10, 15, 30]
    assert torch.equal(hard(scale * scores, 1, capacities), hard(scores, 1, capacities))


def test_very_low_finite_scores_cost_the_others_no_digits():
    scores, lowest = torch.randn(48, 4), torch.finfo(torch.float32).min
    is_padding = (torch.arange(48) % 4 == 0).unsqueeze(-1)
    for low in (is_padding, torch.arange(4) == 2):
        plans = hard(scores.masked_fill(low, lowest)), hard(scores.masked_fill(low, 0.0))
        assert_near(*[(plan.double() * scores.masked_fill(low, 0.0)).sum() for plan in plans])


@pytest.mark.parametrize("shape", [(12, 12), (200, 20)])
@pytest.mark.parametrize("huge", [1e9, 1e18, 3e38])
def test_a_finite_mask_is_as_good_as_an_infinite_one(shape, huge):
    scores, is_banned = normal(*shape), torch.rand(shape) < 0.2
    low = torch.where(torch.rand(shape) < 0.5, -huge, -1e9).double()
    for options in ({"hard": True}, {"temperature": 0.05}, {"sparse": True}):
        expected = tc.soft_assignment(scores, mask=~is_banned, **options)
        assert_near(tc.soft_assignment(torch.where(is_banned, low, scores), **options), expected, 1e-10)


def test_very_low_scores_are_used_where_the_plan_needs_them():
    scores = f64([[[0, -1e9, -1e9], [0, -2e9, -1e9], [0, 0, 1]], [[0, -1e9, 0], [1, 0, 0], [0, 0, 1]]])
    assert hard(scores).argmax(-1).tolist() == [[1, 0, 2], [0, 1, 2]]


@pytest.mark.parametrize("huge", [1e9, 1e18])
def test_a_huge_score_that_pins_an_entry_costs_the_others_no_digits(huge):
    scores = normal(5, 12, 12)
    expected = [[0, *(1 + optimize.linear_sum_assignment(-each[1:, 1:])[1]).tolist()] for each in scores]
    scores[:, 0, 0] = huge
    assert hard(scores).argmax(-1).tolist() == whole(T.Linear(-scores), 1, 1).x.argmax(-1).tolist() == expected


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 2, 2)])
def test_a_plan_may_have_no_entries(shape):
    found = whole(T.Linear(torch.zeros(shape)), 0, 0)
    assert found.x.shape == hard(torch.zeros(shape)).shape == shape and not found.kkt_residual().any()
    assert found.summary().startswith("0 problems" if len(shape) > 2 else "status EMPTY")


def test_masked_lines_get_nothing_and_the_others_share():
    mask = (torch.arange(12) < 10).unsqueeze(-1) & (torch.arange(4) != 1)
    plan = hard(normal(12, 4), mask=mask)
    assert sorted(plan.sum(0).tolist()) == [0, 3, 3, 4] and not plan[~mask].any()


def test_whole_shares_are_found_where_a_mask_rules_out_equal_ones():
    scores = normal(2, 5, 2).requires_grad_()
    mask = torch.ones(2, 5, 2, dtype=torch.bool)
    mask[0, :3, 1] = False
    plan = hard(scores, mask=mask)
    assert plan[0].tolist() == [[1, 0]] * 3 + [[0, 1]] * 2
    weights = normal(2, 5, 2)
    (gradient,) = torch.autograd.grad((plan * weights).sum(), scores)
    assert_near(gradient[1], torch.autograd.grad((tc.soft_assignment(scores[1]) * weights[1]).sum(), scores)[0][1])
    mask[0, 3, 1] = False
    with pytest.raises(tc.InfeasibleError, match="column_budget"):
        hard(scores, mask=mask)


def test_the_gradient_is_the_soft_one():
    scores, temperature, rows = normal(2, 7, 3), f64(0.7), torch.full((7,), 2.0, dtype=torch.float64)
    inputs, weights = [each.requires_grad_() for each in (scores, temperature, rows)], normal(2, 7, 3)

    def gradients(whole):
        first = tc.soft_assignment(scores, rows, temperature=temperature, cap=1.0, hard=whole)
        second = tc.solve_transport(T.Quadratic(temperature, scores), rows, 5.5, column_sense="<=", integer=whole)
        return torch.autograd.grad(((first + 2 * second.x) * weights).sum() + second.limit_multipliers[1].sum(), inputs)

    for found, expected in zip(gradients(True), gradients(False), strict=True):
        assert expected.abs().max() > 0.01
        assert_near(found, expected)


def test_each_problem_of_a_batch_has_its_own_status():
    cost = normal(4, 2, 2)
    cost[1, 0, 0] = nan
    mask = (torch.arange(4) != 2).view(4, 1, 1)
    found = whole(T.Quadratic(1.0, cost), f64([[1, 1], [1, 1], [0, 0], [0.5, 1.5]]), 1, mask=mask, on_failure="nan")
    assert [tc.Status(code).name for code in found.status.tolist()] == ["OPTIMAL", "NAN_INPUT", "EMPTY", "INFEASIBLE"]
    assert found.x.isnan().flatten(1).all(-1).tolist() == [False, True, False, True] and not found.x[2].any()
    assert found.kkt_residual().isnan().tolist() == [False, True, False, True]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: hard(normal(4, 2), 1.5), tc.InfeasibleError, r"row_budget \(row 0\) asks for 1.5"),
        (lambda: hard(normal(5, 2), 1, 2.5, column_sense="<="), tc.InfeasibleError, "whole numbers.*at most 4 in all"),
        (lambda: hard(normal(4, 3), 4, cap=1), tc.InfeasibleError, r"row_budget \(16 in all\) cannot hold"),
        (lambda: hard(normal(4, 4), cap=0.5), tc.InfeasibleError, "whole numbers"),
        (lambda: whole(T.Reciprocal(torch.ones(2, 2)), 1, 1), tc.InfeasibleError, "whole numbers"),
        (lambda: whole(T.Linear(normal(2, 2)), 1, 1, lower=0.2, upper=0.8), tc.InfeasibleError, r"entry \[0, 0\]"),
        (lambda: whole(T.Linear(f32([[0, 1], [1, 0]])), 2**25, 2**25), ValueError, "Use float64"),
        (lambda: whole(T.Linear(normal(2, 2)), 1e18, 1e18), ValueError, "larger units"),
        (lambda: whole(T.Linear(f64([[0, 1], [1, 0]])), 0, 0, lower=-inf), tc.UnboundedError, "no minimum"),
        (lambda: tc.soft_assignment(normal(2, 2), hard=1), TypeError, "hard must be True or False, got 1"),
        (lambda: tc.solve_transport(T.Linear(normal(2, 2)), 1, 1, integer="yes"), TypeError, "integer must be"),
    ],
)
def test_errors_say_why(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_certificate_refuses_a_worse_plan_and_a_missed_budget():
    found = whole(T.Linear(f64([[0, 1], [1, 0]])), 1, 1)
    assert found.kkt_residual() == 0
    for x in ([0, 1, 1, 0], [1, 0, 0, 0]):
        assert WholeSolution(found._problem, found._answer._replace(x=f64(x))).kkt_residual() > 0.1


def test_a_plan_that_the_paths_get_wrong_is_not_returned(monkeypatch):
    monkeypatch.setattr(paths, "balance", lambda count, state, outcomes: outcomes.fill(paths.BALANCED))
    with pytest.raises(tc.ConvergenceError, match="whole numbers"):
        hard(normal(6, 3))


def test_a_result_can_be_changed_in_place():
    scores = normal(4, 2).requires_grad_()
    halves = [tc.Limit(segments=[0, 0, 1, 1], at_most=3)]

    def counts(y, **options):
        return tc.solve_integer(T.SquaredDistance(y.T), 5, **options).x.T

    for call in (hard, partial(counts, limits=halves), counts, partial(tc.soft_topk, k=1, hard=True)):
        (expected,) = torch.autograd.grad(2 * call(scores)[0, 0], scores)
        assert_near(torch.autograd.grad(call(scores).mul_(2)[0, 0], scores)[0], expected)
