"""``Solution.summary``."""

import pickle
import re
from math import inf, nan

import pytest
import torch

import torch_conrap as tc
from tests.support import f32, f64, normal

T = tc.terms
SECTORS = tc.Limit(segments=["tech", "tech", "oil", None, None], at_most={"tech": 0.6}, name="sectors")


def cells(text):
    return [re.split(r" {2,}", line.strip()) for line in text.splitlines()]


def test_it_shows_what_binds_and_at_what_price():
    turnover = tc.Limit(usage=T.Absolute(1.0, 0.2), at_least=-inf, at_most=2)
    found = tc.solve(T.SquaredDistance(f32([0.6, 0.5, 0.1, 0, -1])), 1.0, lower=0.0, limits=[SECTORS, turnover])
    assert found.summary().splitlines() == [
        "status OPTIMAL, value 0.585",
        "5 entries: 4 free, 1 at the lower bound, 0 at the upper bound",
        "               used  at least  at most  price",
        "budget            1         1        1  -0.15  binds",
        "sectors: oil   0.25                         0",
        "sectors: tech   0.6                0.6    0.4  binds",
        "limits[1]       0.5                  2      0",
    ]
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("limits", [[], [tc.Limit(at_most=9)]])
def test_it_counts_the_entries(dtype, limits):
    cost = T.SquaredDistance(torch.tensor([9, -9, 0.25, 0.5, nan], dtype=dtype)) + T.Absolute(0.125, [0.25] * 4 + [0])
    found = tc.solve(cost, 5, sense="<=", lower=0.1, upper=0.7, mask=[True] * 4 + [False], limits=limits)
    _, counts, _, budget, *_ = cells(found.summary())
    assert counts == ["5 entries: 2 free (1 on a kink), 1 at the lower bound, 1 at the upper bound, 1 masked"]
    assert budget == ["budget", "1.425", "5", "0"]


def test_an_index_chooses_the_same_problem_as_in_the_status():
    y = normal(2, 5, 3)
    for limits in ([], [SECTORS]):
        found = tc.solve(T.SquaredDistance(y), 1.0, lower=0.0, limits=limits, dim=1)
        alone = tc.solve(T.SquaredDistance(y[1, :, 0]), 1.0, lower=0.0, limits=limits).summary()
        assert found.summary((1, 0)) == found.summary((-1, torch.tensor(-3))) == alone
    by_segment = tc.solve(T.SquaredDistance(y[0]), f64([[1], [2]]), lower=0.0, dim=0, segments=[0, 1, 1, 0, 1])
    assert by_segment.summary((1, 2)) == tc.solve(T.SquaredDistance(y[0, [1, 2, 4], 2]), 2, lower=0.0).summary()


@pytest.mark.parametrize(
    ("index", "error"), [(2, IndexError), ((0, 0), IndexError), (0.0, TypeError), (True, TypeError)]
)
def test_a_wrong_index_is_refused(index, error):
    with pytest.raises(error, match="index must"):
        tc.solve(T.SquaredDistance(normal(2, 3)), 1.0).summary(index)


def test_a_batch_counts_statuses_and_how_often_each_limit_binds():
    y = f64([[1, 1, 0, 0, 0], [0, 0, 1, 1, 1], [0, 0, 0, 1, 1], [nan] * 5, [0] * 5])
    found = tc.solve(T.SquaredDistance(y), f64([1, 1, 1, 1, -1]), lower=0.0, limits=[SECTORS], on_failure="nan")
    assert cells(found.summary()) == [
        ["5 problems: 3 OPTIMAL, 1 NAN_INPUT, 1 INFEASIBLE"],
        ["binds in"],
        ["budget", "3 of 3", "100%"],
        ["sectors: oil", "0 of 3", "0%"],
        ["sectors: tech", "1 of 3", "33%"],
        ["status INFEASIBLE: problem [4] asks for sum(x) == -1, but its bounds allow 0 to inf."],
        ["Widen the bounds or raise the budget."],
    ]
    assert found.summary(4).splitlines() == found.summary().splitlines()[-2:]
    assert found.summary(3).startswith("status NAN_INPUT: an input is NaN")
    assert "binds" not in tc.solve(T.SquaredDistance(y[0]), 1.0, mask=[False] * 5).summary()
    for limits in ([], [SECTORS]):
        assert tc.solve(T.SquaredDistance(y[:0]), 1.0, limits=limits).summary() == "0 problems"


def test_a_long_table_shows_the_binding_rows_first():
    y = torch.zeros(500, dtype=torch.float64)
    y[[400, 70]] = f64([3, 2])
    limit = tc.Limit(segments=[f"g{at:03}" for at in range(500)], at_most=1, name="caps")
    table = cells(tc.solve(T.SquaredDistance(y), 9, sense="<=", limits=[limit]).summary())[3:]
    assert [row[0] for row in table[:4]] == ["budget", "caps: g400", "caps: g070", "caps: g000"]
    assert table[-1] == [f"{501 - len(table[:-1])} more left out, none of them binding"]
    table = cells(tc.solve(T.SquaredDistance(y + 5), limits=[limit]).summary())[3:]
    assert table[-1] == [f"{500 - len(table[:-1])} more left out, {500 - len(table[:-1])} of them binding"]


def test_every_kind_of_row_has_a_name():
    level = tc.Limit(cumulative=True, at_least=0.0, at_most=1.5, name="level")
    battery = tc.solve(T.Linear(f64([1, 2, 5, 4])), lower=-1.0, upper=1.0, limits=[level])
    assert cells(battery.summary())[4] == ["level: step 1", "1.5", "0", "1.5", "2", "binds"]
    rows = tc.Limit(matrix=torch.eye(2).to_sparse(), at_most=0.25, name="risk")
    assert cells(tc.solve_qp(torch.eye(2), [0, -1], limits=[rows]).summary())[4] == [
        "risk: row 1",
        "0.25",
        "0.25",
        "0.75",
        "binds",
    ]
    plan = tc.solve_transport(T.Linear(f64([[0, 1], [2, 0]])), [3, 1], 2.5, column_sense="<=", integer=True)
    assert [row[:2] for row in cells(plan.summary())[3:]] == [
        ["row 0", "3"],
        ["row 1", "1"],
        ["column 0", "2"],
        ["column 1", "2"],
    ]
    ball = tc.solve(T.Linear(f64([3, 4])), 2, usage=T.Quadratic(1.0), sense="<=")
    assert cells(ball.summary())[3] == ["budget", "2", "2", "2.5", "binds"]
    table = T.PiecewiseLinear(torch.arange(99.0), torch.arange(1.0, 99).expand(2, 98))
    assert cells(tc.solve(table, 5.0, lower=0.0).summary())[3] == ["budget", "5", "5", "5", "-2", "binds"]


def test_whole_numbers_count_their_own_bounds():
    found = tc.solve_integer(T.Reciprocal(f64([1, 100, 900])), 10**7, upper=f64([inf, 4.5, inf]))
    assert "2 free, 0 at the lower bound, 1 at the upper bound" in found.summary()
    assert cells(found.summary())[3][:2] == ["budget", "10000000"]


HALVES = tc.Limit(segments=[0, 0, 1, 1], at_least=0.75)
FAILURES = {
    "one budget": lambda y, b, **o: tc.solve(T.SquaredDistance(y), b, lower=0.4, **o),
    "segments": lambda y, b, **o: tc.solve(T.SquaredDistance(y), b, lower=0.6, segments=[0, 0, 0, 0], **o),
    "coupled": lambda y, b, **o: tc.solve(T.SquaredDistance(y), b, limits=[HALVES], **o),
    "unbounded": lambda y, b, **o: tc.solve_qp((b != 1).view(-1, 1, 1) * torch.eye(4), y, b, **o),
    "invalid": lambda y, b, **o: tc.solve(T.Quadratic(b - 1.5, y), b, **o),
    "holding": lambda y, b, **o: tc.solve(T.Absolute(1.0, b - 4), mask=y < 4, limits=[HALVES], **o),
    "whole": lambda y, b, **o: tc.solve_integer(T.SquaredDistance(y), b / 2, **o),
    "whole groups": lambda y, b, **o: tc.solve_integer(T.SquaredDistance(y), 0.8 + b, sense="<=", limits=[HALVES], **o),
    "whole plan": lambda y, b, **o: tc.solve_transport(T.Linear(y.view(2, 2)), b / 2, b / 2, integer=True, **o),
}


@pytest.mark.parametrize("name", FAILURES)
def test_a_failed_problem_says_why_in_the_words_of_its_error(name):
    solve, y = FAILURES[name], f64([1, 2, 3, 5])
    found = solve(y, f64([[4], [1], [1]]), on_failure="nan")
    for index, budgets in ((None, [[4], [1], [4]]), (2, [[4], [4], [1]])):
        with pytest.raises(tc.ConrapError) as error:
            solve(y, f64(budgets))
        text = found.summary((index, 0) if index and name == "segments" else index)
        assert text.endswith(str(error.value).partition(", or pass")[0] + ".")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("limits", [[], [tc.Limit([1, 2, 3], at_most=9)]])
def test_a_price_that_is_only_rounding_reads_0(dtype, limits):
    def price(budget):
        found = tc.solve(T.SquaredDistance(torch.tensor([0.1, 0.2, 0.3], dtype=dtype)), budget, limits=limits)
        return float(cells(found.summary())[3][4])

    assert price(0.6) == 0
    assert price(0.6 - 3e-5) == pytest.approx(1e-5, rel=1e-2)
