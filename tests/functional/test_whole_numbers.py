"""``solve_integer`` and ``round_to_sum``."""

import heapq
import io
import itertools
import math
from fractions import Fraction
from math import inf, nan

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, f32, f64, normal, uniform
from torch_conrap.backends import whole_numbers

T = tc.terms
TERMS = {
    "quadratic": lambda a, b: T.Quadratic(a, 3 * b),
    "linear": lambda a, b: T.Linear(b.round()),
    "kinked": lambda a, b: T.Absolute(a, 1.3 + b) + T.Quadratic(0.2 * a),
    "reciprocal": lambda a, b: T.Reciprocal(a**4, b),
    "log": lambda a, b: T.Log(a, b.sign(), 5 * (b < 0).double(), 0.3 * b),
    "entropy": lambda a, b: T.Entropy(a, b),
    "custom": lambda a, b: T.Custom(lambda x, a, b: a * (x - 2 * b).cosh(), a, b),
}


@pytest.mark.parametrize("sense", ["==", "<=", ">="])
@pytest.mark.parametrize("name", TERMS)
def test_it_agrees_with_brute_force(name, sense):
    term, budget = TERMS[name](uniform(0.5, 2, 200, 1, 3), normal(200, 1, 3)), torch.randint(11, (200, 1)).double()
    lower, upper = uniform(-1, 1.5, 200, 1, 3), uniform(1.6, 4.9, 200, 1, 3)
    budget = budget if sense == "==" else budget + 0.4
    backend = "auto" if sense == "==" else "torch"
    found = tc.solve_integer(term, budget, sense=sense, lower=lower, upper=upper, on_failure="nan", backend=backend)

    points = f64(list(itertools.product(range(5), repeat=3)))
    meets = {"==": torch.eq, "<=": torch.le, ">=": torch.ge}[sense](points.sum(-1), budget)
    allowed = meets & ((points >= lower) & (points <= upper)).all(-1)
    best = torch.where(allowed, term.value(points).sum(-1), inf).amin(-1, keepdim=True)
    assert torch.equal(found.status, torch.where(best < inf, 0, int(tc.Status.INFEASIBLE)))
    assert_near(found.value, torch.where(best < inf, best, nan))
    is_solved = best[:, 0] < inf
    assert ((found.x == points).all(-1) & allowed).any(-1)[is_solved].all()
    assert found.kkt_residual()[is_solved].max() < 1e-14


def by_divisors(votes, seats, priority):
    counts, queue = [0] * len(votes), [(-priority(each, 0), at) for at, each in enumerate(votes)]
    heapq.heapify(queue)
    for _ in range(seats):
        _, at = heapq.heappop(queue)
        counts[at] += 1
        heapq.heappush(queue, (-priority(votes[at], counts[at]), at))
    return counts


@pytest.mark.parametrize(
    ("make", "priority"),
    [
        (lambda v: T.Quadratic(1 / v, 0.5 / v), lambda v, seats: Fraction(v, seats + 1)),
        (lambda v: T.Quadratic(1 / v), lambda v, seats: Fraction(v, 2 * seats + 1)),
        (lambda v: T.Reciprocal(v**2), lambda v, seats: Fraction(v**2, seats * (seats + 1)) if seats else inf),
    ],
    ids=["D'Hondt", "Sainte-Lague", "Huntington-Hill"],
)
def test_it_gives_the_divisor_methods_with_ties_to_the_first(make, priority):
    votes = torch.cat([torch.randint(1, 13, (150, 6)), torch.randint(1, 10**6, (50, 6))])
    seats = torch.randint(6, 40, (200,))
    expected = [by_divisors(row, count, priority) for row, count in zip(votes.tolist(), seats.tolist(), strict=True)]
    assert tc.solve_integer(make(votes.double()), seats).x.tolist() == expected


@pytest.mark.parametrize("budget", [10**5, 10**12, 10**15])
def test_no_exchange_helps_at_any_budget(budget):
    scale = uniform(1, 30, 2000) ** 2
    found = tc.solve_integer(T.Reciprocal(scale), budget)
    pairs = [(Fraction(c), int(x)) for c, x in zip(scale.tolist(), found.x.tolist(), strict=True)]
    assert sum(x for _, x in pairs) == budget and found.iterations < 40
    assert max(c / (x * (x + 1)) for c, x in pairs) <= min(c / (x * (x - 1)) for c, x in pairs) * (1 + 1e-14)


@pytest.mark.parametrize(("dtype", "sense"), [(torch.float64, "=="), (torch.float32, "=="), (torch.float64, "<=")])
@pytest.mark.parametrize("kinds", [2**12, 2**40], ids=["ties", "no ties"])
def test_long_rows_take_the_cheapest_steps(kinds, dtype, sense, monkeypatch):
    n, budget, lengths, search = 2**16, 10**6 + 1, [], whole_numbers._searched
    monkeypatch.setattr(whole_numbers, "_searched", lambda _, one: lengths.append(one.shape[-1]) or search(_, one))
    scale, mask = (1 + 8 * torch.randint(kinds, (2, n)).double() / kinds).to(dtype), torch.rand(n) < 0.9
    x = tc.solve_integer(T.Reciprocal(scale), budget, sense=sense, lower=1, upper=22, mask=mask).x
    counts = torch.arange(1, 22.0).double()
    gains = (scale.double() * mask).unsqueeze(-1) / (counts * (counts + 1))
    best = gains.flatten(1).argsort(descending=True, stable=True)[:, : budget - mask.sum()] // len(counts)
    assert torch.equal(x.long(), torch.stack([row.bincount(minlength=n) for row in best]) + mask)
    assert max(lengths) < n / 4


def test_ties_go_to_the_first():
    assert (
        tc.solve_integer(T.Quadratic(f64([1, 1, 1, 1])), 4 * 10**12 + 2).x.tolist() == [10**12 + 1] * 2 + [10**12] * 2
    )
    assert tc.solve_integer(T.Linear(f64([2, 1, 1, 1])), 9, upper=4).x.tolist() == [0, 4, 4, 1]
    assert tc.solve_integer(T.Linear(f64([1, 1])), 10**12).x.tolist() == [10**12, 0]
    assert tc.solve_integer(T.Linear(f64([1, 1])), 3, lower=-inf).x.sum() == 3
    assert tc.solve_integer(T.SquaredDistance(f64([-3.5, 0.5])), -3, lower=-inf).x.tolist() == [-3, 0]


def test_masks_segments_and_dim():
    y, mask, ids = 3 * normal(9), torch.arange(9) != 2, torch.arange(9) % 3
    y[[0, 3, 6]] = 1.0
    found = tc.solve_integer(
        T.SquaredDistance(y[:, None]),
        f64([4, 5, 6, 7])[:, None],
        mask=mask[:, None],
        segments=ids,
        num_segments=4,
        dim=0,
    )
    for at in range(3):
        own = mask & (ids == at)
        assert torch.equal(found.x[own, 0], tc.solve_integer(T.SquaredDistance(y[own]), 4 + at).x)
    assert found.x[2] == 0 and found.status[:, 0].tolist() == [0, 0, 0, tc.Status.EMPTY]
    assert tc.solve_integer(T.SquaredDistance(f32([[1, nan], [1, -inf]])), 3).x.nan_to_num(-1).tolist() == [
        [-1, -1],
        [3, 0],
    ]


def test_the_gradient_is_that_of_the_continuous_problem():
    inputs, way = (
        [uniform(1, 9, 2, 5).requires_grad_(), f64([20, 21]).requires_grad_(), f64(5).requires_grad_()],
        normal(2, 5),
    )
    whole, soft = (
        solve(T.Reciprocal(inputs[0]), inputs[1], upper=inputs[2]).x for solve in (tc.solve_integer, tc.solve)
    )
    for one, other in zip(*(torch.autograd.grad(x, inputs, way) for x in (whole, soft)), strict=True):
        assert torch.equal(one, other)


class Both(torch.nn.Module):
    def forward(self, y):
        found = tc.solve_integer(T.SquaredDistance(3 * y), 7.5, sense="<=", lower=-1)
        stock = tc.solve_integer(T.SquaredDistance(3 * y), limits=[tc.Limit(cumulative=True, at_most=6.5)])
        scores = torch.stack([y, y.sin()], -1)
        plan = tc.solve_transport(T.SquaredDistance(4 * scores), 3, 8.5, column_sense="<=", integer=True)
        plans = plan.x + tc.soft_assignment(scores, hard=True) + plan.kkt_residual()[..., None, None]
        return found.x + (found.value + stock.value).unsqueeze(-1) + tc.round_to_sum(2 * y) + stock.x + plans[..., 0]


def test_both_work_under_transforms_compilers_and_export():
    layer, y = Both(), normal(3, 5) + 1
    torch.export.save(torch.export.export(layer, (y,)), file := io.BytesIO())
    jacobian = torch.autograd.functional.jacobian(layer, y)
    for call in (
        torch.vmap(layer),
        torch.compile(layer, fullgraph=torch.__version__ >= "2.13", backend="aot_eager"),
        torch.export.load(file).module(),
    ):
        assert_near(call(y), layer(y))
        assert_near(torch.autograd.functional.jacobian(call, y), jacobian)
    assert_near(torch.func.jacfwd(layer)(y), jacobian)
    draws = torch.vmap(lambda x: tc.round_to_sum(x, stochastic=True), randomness="different")(torch.full((40, 2), 0.5))
    assert draws.sum(-1).eq(1).all() and 0 < draws[:, 0].sum() < 40


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"budget": 4.5}, tc.InfeasibleError, "== 4.5, but that is not whole"),
        ({"budget": 2}, tc.InfeasibleError, "allow none at a finite cost"),
        ({"budget": 4, "lower": 1.2, "upper": 1.8}, tc.InfeasibleError, "allow none"),
        ({"budget": 2**24 + 1}, ValueError, "up to 16777215.*Use float64"),
        ({"budget": torch.tensor(2**24 + 1)}, ValueError, "Use float64"),
        ({"budget": 900, "dtype": torch.bfloat16}, ValueError, "up to 256, but an entry is 300. Use float64"),
        ({"budget": 1e17, "dtype": torch.float64}, ValueError, "larger units"),
    ],
)
def test_bad_counts_are_named(arguments, error, words):
    options = dict(arguments)
    with pytest.raises(error, match=words):
        tc.solve_integer(T.Reciprocal(torch.ones(3, dtype=options.pop("dtype", torch.float32))), **options)


def test_the_largest_remainders_go_up():
    assert tc.round_to_sum(f64([10 / 3] * 3)).tolist() == [4, 3, 3]
    assert tc.round_to_sum(f32([[-0.6, -1.7, 2.0, 0.2], [0.25, 0.25, 0, 0], [1.25, 0.25, 0, 0]])).tolist() == [
        [0, -2, 2, 0],
        [0, 0, 0, 0],
        [2, 0, 0, 0],
    ]
    x = f32([0.4, 0.6, 0.4, nan, 0.7]).requires_grad_()
    rounded = tc.round_to_sum(x, mask=~x.isnan(), segments=[0, 1, 0, 0, 1])
    assert rounded.tolist() == [1, 0, 0, 0, 1]
    assert torch.autograd.grad(rounded, x, torch.arange(5.0))[0].tolist() == [0, 1, 2, 0, 4]
    assert tc.round_to_sum(f32([[0.5, nan], [0.5, inf], [0.7, -inf]])).nan_to_num(-1).tolist() == [
        [-1, -1],
        [-1, -1],
        [1, 0],
    ]


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_long_float32_row_keeps_its_sum(stochastic):
    x = 0.1 * torch.randn(300_000) - 0.3
    rounded, total = tc.round_to_sum(x, stochastic=stochastic), math.fsum(x.tolist())
    assert ((rounded == x.floor()) | (rounded == x.ceil())).all()
    assert rounded.double().sum() in ((math.floor(total), math.ceil(total)) if stochastic else (round(total),))


@pytest.mark.parametrize("segments", [None, [0, 1, 0, 1, 2, 1, 0]])
def test_draws_are_unbiased_and_follow_their_generator(segments):
    x = f32([0.3, 1.0, 0.7, 0.0, -2.25, 0.9, 0.05]).expand(40_000, -1)
    one, other = (
        tc.round_to_sum(x, stochastic=True, segments=segments, generator=torch.Generator().manual_seed(1))
        for _ in range(2)
    )
    assert torch.equal(one, other) and (one[:, 1] == 1).all() and (one[:, 3] == 0).all()
    assert (one.mean(0) - x[0]).abs().max() < 4 * 0.5 / 200
    assert set(one[:, [0, 2, 6] if segments else slice(None)].sum(-1).tolist()) == ({1, 2} if segments else {0, 1})


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_soft_top_k_draws_exactly_k(dtype):
    assert tc.round_to_sum(tc.soft_topk(torch.randn(3000, 50).to(dtype), 7), stochastic=True).sum(-1).eq(7).all()


def test_a_fraction_that_float32_would_lose_is_still_infeasible():
    with pytest.raises(tc.InfeasibleError, match=r"5000000\.25"):
        tc.solve_integer(tc.terms.Quadratic(torch.ones(8)), 5000000.25)
