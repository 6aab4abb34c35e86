"""No wrong answer is OPTIMAL, no easy problem is refused, and the residual is large at a point that is off."""

from math import inf

import pytest
import torch

import torch_conrap as tc
from tests.coupled.families import FAMILIES
from tests.support import assert_near, f64

T, Limit = tc.terms, tc.Limit


@pytest.mark.parametrize("seeds", [25, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FAMILIES)
def test_none_is_wrong_and_at_most_one_in_a_thousand_refused(name, seeds):
    failures = {seed: verdict for seed in range(seeds) if (verdict := FAMILIES[name](seed)) != "right"}
    assert {seed: verdict for seed, verdict in failures.items() if verdict != "refused"} == {}
    if failures and name == "parts that share, smooth":
        pytest.xfail("Newton's method refuses about 1 in 150 of these, whose parts differ by up to 1e60")
    assert len(failures) <= seeds / 1000, failures


def test_a_huge_price_puts_no_entry_on_its_far_bound():
    term = T.Quadratic(f64([0, 1]), f64([7e21, 3e29]))
    assert tc.solve(term, 0.0, lower=0.0, upper=3.0, limits=[Limit(at_most=9.0)]).x.tolist() == [0, 0]


def residual_at(found, **changes):
    """Return the residual with another ``x`` or ``multiplier``. The first multiplier is the budget's."""
    answer = found._answer
    changes = {name: f64(value).view_as(getattr(answer, name)) for name, value in changes.items()}
    return float(tc.Solution(found._problem, answer._replace(**changes)).kkt_residual())


def pairs(form, **ends):
    """Limit x[0] + x[1] and x[2] + x[3]."""
    if form == "segments":
        return [Limit(segments=[0, 0, 1, 1], **ends)]
    matrix = f64([[1, 1, 0, 0], [0, 0, 1, 1]])
    if form == "totals":
        return [Limit(row, **{name: end[at] for name, end in ends.items()}) for at, row in enumerate(matrix)]
    return [Limit(matrix=matrix.to_sparse() if form == "sparse" else matrix, **ends)]


def solved(objective, curvature, linear, limits):
    if objective == "separable":
        return tc.solve(T.Quadratic(curvature, linear), lower=0.0, limits=limits)
    P = curvature.diag() if objective == "dense" else tc.LowRank(curvature, 0 * curvature[:, None])
    return tc.solve_qp(P, linear, lower=0.0, limits=limits)


FORMS = pytest.mark.parametrize("form", ["segments", "totals", "matrix", "sparse"])
OBJECTIVES = pytest.mark.parametrize("objective", ["separable", "dense", "low rank"])

# The first pair binds at the price 1, and the second is slack. All but the first two points are stationary.
WRONG_POINTS = {
    "a feasible move": ([2.25, 0.75, 1, 2], [0, 1, 0]),
    "a bound that holds nothing back": ([2, 1, 0, 2], [0, 1, 0]),
    "a broken row with no price": ([3, 2, 1, 2], [0, 0, 0]),
    "a broken row with a price": ([2.5, 1.5, 1, 2], [0, 0.5, 0]),
    "a price on a slack row": ([2, 1, 0.75, 1.75], [0, 1, 0.25]),
    "a cap with the sign of a floor": ([2, 1, 2, 3], [0, 1, -1]),
    "a floor with the sign of a cap": ([2, 1, 0.5, 1.5], [0, 1, 0.5]),
}


@FORMS
@OBJECTIVES
@pytest.mark.parametrize("size", [1e-20, 1.0, 1e20])
def test_the_residual_is_large_at_wrong_points(size, objective, form):
    limits = pairs(form, at_least=f64([-inf, 2]), at_most=f64([3, 5]))
    found = solved(objective, f64([size] * 4), -size * f64([3, 2, 1, 2]), limits)
    assert residual_at(found, x=[2, 1, 1, 2], multiplier=[0, size, 0]) < 1e-12
    for name, (x, prices) in WRONG_POINTS.items():
        assert residual_at(found, x=x, multiplier=[size * price for price in prices]) > 1e-3, name


@FORMS
@OBJECTIVES
@pytest.mark.parametrize(("large", "small"), [(1e20, 1.0), (1.0, 1e-20)])
def test_a_large_part_excuses_no_small_one(large, small, objective, form):
    sizes = f64([large, large, small, small])
    found = solved(objective, sizes, -sizes * f64([3, 2, 3, 2]), pairs(form, at_most=f64([3, 3])))
    assert residual_at(found, x=[2, 1, 2, 1], multiplier=[0, large, small]) < 1e-12
    assert residual_at(found, x=[2, 1, 1, 2], multiplier=[0, large, small]) > 1e-3
    assert residual_at(found, x=[2, 1, 2, 1], multiplier=[0, large, 0]) > 1e-3
    assert residual_at(found, x=[2, 1, 1, 0], multiplier=[0, large, 2 * small]) > 1e-3


@FORMS
def test_large_entries_excuse_no_small_row(form):
    found = solved("separable", f64([1] * 4), -f64([3e20, 2e20, 3, 2]), pairs(form, at_most=f64([3e20, 3])))
    assert residual_at(found, x=[2e20, 1e20, 2, 1], multiplier=[0, 1e20, 1]) < 1e-12
    assert residual_at(found, x=[2e20, 1e20, 3, 2], multiplier=[0, 1e20, 0]) > 1e-3


def test_a_broken_running_total_and_a_broken_turnover():
    wish = T.SquaredDistance(f64([3, 2, 1]))
    for limit in (Limit(cumulative=True, at_most=f64([9, 3, 9])), Limit(usage=T.Absolute(1.0, 1.0), at_most=1.0)):
        found = tc.solve(wish, limits=[limit])
        assert found.kkt_residual() < 1e-12
        assert residual_at(found, x=[3, 2, 1], multiplier=[0] * found._answer.multiplier.numel()) > 1e-3


@pytest.mark.parametrize(
    "term", [T.Linear, lambda costs: T.Quadratic(0.25, costs), lambda costs: T.Entropy(1.0, costs)]
)
def test_a_closed_route_excuses_no_wrong_one(term):
    found = tc.solve_transport(term(f64([[2, 1, 1e20], [1, 3, 5], [1e20, 2, 1]])), 1.0, 1.0)
    assert found.kkt_residual() < 1e-9
    swap = f64([[1, -1, 0], [-1, 1, 0], [0, 0, 0]])
    assert residual_at(found, x=(found.x + 0.25 * swap).tolist()) > 1e-3
    assert residual_at(found, x=torch.eye(3).tolist()) > 1e-3


def test_huge_prices_that_cancel_excuse_nothing():
    """A row that is given twice lets its two multipliers grow without changing their sum."""
    twice = Limit(matrix=f64([[1, 1], [1, 1]]), at_least=3.0, at_most=3.0)
    found = tc.solve(T.SquaredDistance(f64([3, 2])), limits=[twice])
    assert_near(found.x, f64([2, 1]), 1e-12)
    assert residual_at(found, x=[1, 2], multiplier=[0, 1e20, -1e20]) > 1e-3
