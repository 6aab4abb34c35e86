"""``solve_integer`` with limits."""

import itertools
from math import inf, nan

import numpy as np
import pytest
import torch

import torch_conrap as tc
from tests.coupled.whole_instances import TERMS, check, least_cost, random_nest
from tests.support import assert_near, f64, normal, slow_but, uniform

T = tc.terms


@pytest.mark.parametrize("name", slow_but(TERMS, "linear", "tied", "quadratic", "reciprocal"))
def test_it_agrees_with_scipy(name):
    assert sum(check(tc.solve_integer, *random_nest(np.random.default_rng(seed), name)) for seed in range(14)) >= 10


@pytest.mark.parametrize("kind", ["groups", "cumulative"])
def test_a_batch_agrees_with_brute_force_and_gives_ties_to_the_first(kind):
    term = T.Quadratic(torch.randint(2, (200, 1, 4)).double(), torch.randint(-2, 2, (200, 1, 4)).double())
    points = f64(list(itertools.product(range(3, -1, -1), repeat=4)))  # the first of equal ones has most in front
    sums = points.cumsum(-1) if kind == "cumulative" else points.view(-1, 2, 2).sum(-1)
    low = torch.randint(-2, 3, (200, 1, sums.shape[-1])).double() + torch.arange(sums.shape[-1])
    high = low + 4.5
    form = {"cumulative": True} if kind == "cumulative" else {"segments": [0, 0, 1, 1]}
    found = tc.solve_integer(term, 6, upper=3, limits=[tc.Limit(**form, at_least=low, at_most=high)], on_failure="nan")
    is_allowed = ((low <= sums) & (sums <= high)).all(-1) & (points.sum(-1) == 6)
    best, place = torch.where(is_allowed, term.value(points).sum(-1), inf).min(-1, keepdim=True)
    assert 50 < (best < inf).sum() < 200
    assert_near(found.x, torch.where((best < inf).unsqueeze(-1), points[place], nan), 0)


def test_a_long_chain_under_a_nearly_linear_cost_agrees_with_scipy():
    cost, demand = torch.linspace(2, 1, 300).double() + 1e-3 * normal(300), torch.randint(4, (300,)).double().cumsum(0)
    for term in (T.Linear(cost), T.Quadratic(1e-4, cost), T.Reciprocal(1e-3, cost)):
        found = tc.solve_integer(term, upper=5, limits=[tc.Limit(cumulative=True, at_least=demand)])
        box = torch.zeros_like(cost), torch.full_like(cost, 5)
        best = least_cost(term, cost > 0, *box, np.tril(np.ones((300, 300))), demand.numpy(), np.full(300, inf))
        assert_near(found.value, best, 1e-12)


def test_large_counts_are_exact():
    votes, ids = uniform(1, 9, 12), torch.arange(12) // 4
    limit = tc.Limit(segments=ids, at_least=[6e11, 0, 0], at_most=[inf, 1e11 + 0.5, 1e300])
    x = tc.solve_integer(T.Quadratic(1 / votes), 10**12 + 1, limits=[limit]).x
    totals = f64([6e11, 1e11, 3e11 + 1])
    assert torch.equal(x, tc.solve_integer(T.Quadratic(1 / votes), totals, segments=ids).x)


def test_the_gradient_is_that_of_solve():
    scale, floor = uniform(1, 9, 3, 6).requires_grad_(), f64([12.5, 0]).requires_grad_()
    limits, weights = [tc.Limit(segments=[0, 0, 1, 1, 1, -1], at_least=floor)], normal(3, 6)
    found, expected = (
        torch.autograd.grad((solve(T.Reciprocal(scale), 20, limits=limits).x * weights).sum(), [scale, floor])
        for solve in (tc.solve_integer, tc.solve)
    )
    for one, other in zip(found, expected, strict=True):
        assert other.abs().max() > 0.01
        assert_near(one, other)


def test_other_axes_tables_and_untraced_terms():
    y, limits = 4 * normal(5, 3), [tc.Limit(cumulative=True, at_least=-1, at_most=3)]
    expected = tc.solve_integer(T.SquaredDistance(y.T), lower=-inf, limits=limits).x
    assert torch.equal(tc.solve_integer(T.SquaredDistance(y), lower=-inf, limits=limits, dim=0).x.T, expected)

    def square(x, y):
        return (x - y) ** 2 if float(x.sum()) != 0.123 else x  # reading a value keeps it from being traced

    assert torch.equal(tc.solve_integer(T.Custom(square, y.T), lower=-9, upper=9, limits=limits).x, expected)
    steps = torch.arange(-40, 40).double()
    table = T.PiecewiseLinear(steps + 0.5 - y.T.unsqueeze(-1), steps[1:])
    assert torch.equal(tc.solve_integer(table, lower=-9, upper=9, limits=limits).x, expected)


HALVES = tc.Limit(segments=list("aabb"), at_most=3, name="halves")
STOCK = tc.Limit(cumulative=True, at_most=9)


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ([tc.Limit(2.0, at_most=9)], r"limits\[0\] has a weight of 2"),
        ([HALVES, tc.Limit([1, 1, 0, 1], at_most=9)], r"limits\[1\] has a weight of 0.*id -1"),
        ([tc.Limit(matrix=torch.ones(1, 4), at_most=9)], "has a matrix"),
        ([tc.Limit(usage=T.Absolute(), at_most=9, name="gross")], "the limit 'gross' has a nonlinear usage"),
        ([HALVES, tc.Limit(segments=[-1, 0, 0, -1])], r"'halves' \(group 'a'\) and limits\[1\] overlap"),
        ([HALVES, STOCK], r"limits\[1\] is cumulative, and the limit 'halves' is a second"),
        ([STOCK, STOCK], "is a second"),
    ],
)
@pytest.mark.parametrize("budget", [4, 40])
def test_it_refuses_other_limits_and_says_why(limits, words, budget):
    with pytest.raises(ValueError, match=f"nested groups, or one cumulative limit, but .*{words}"):
        tc.solve_integer(T.SquaredDistance(normal(4)), budget, limits=limits, on_failure="nan")


def test_weights_of_one_may_be_a_tensor():
    found = tc.solve_integer(
        T.Quadratic(1.0), 4, limits=[tc.Limit(torch.ones(4), segments=[0, 0, 1, 1], at_most=[1, 9])]
    )
    assert found.x.tolist() == [1, 0, 2, 1]


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        (tc.Limit(segments=list("aabb"), at_most=2.5, name="halves"), r"the budget \(5\) and the limit 'halves'"),
        (
            tc.Limit(segments=list("aabb"), at_least={"b": 1.2}, at_most={"b": 1.8}),
            r"\(group 'b'\) asks for 1.2 to 1.8",
        ),
        (tc.Limit(cumulative=True, at_least=[1.5, 0, 0, 0], at_most=[9, 9, 1.9, 9]), "at step 2"),
    ],
)
def test_an_error_names_what_only_whole_numbers_rule_out(limit, words):
    assert tc.solve(T.SquaredDistance(normal(4)), 5, lower=0, limits=[limit]).status == tc.Status.OPTIMAL
    with pytest.raises(tc.InfeasibleError, match=f"in whole numbers .*{words}"):
        tc.solve_integer(T.SquaredDistance(normal(4)), 5, limits=[limit])
