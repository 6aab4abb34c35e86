"""The first try at a problem with a few limits: damped Newton steps on all multipliers, written out row by row.

Like the first try under one budget it needs no guarantee, because a response that meets every row is optimal.
The damping follows the distance from the limits, so a step has about the length ``radius`` where the dual is flat.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from math import inf
from operator import add
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_conrap.formulas.certificate import end_in_force
from torch_conrap.formulas.response import respond_with_compliance
from torch_conrap.graph.control import choose, iterate
from torch_conrap.graph.elementwise import finite_or, indicator, tiny
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Problem
from torch_conrap.terms import Linear, Quadratic, Term
from torch_conrap.terms.base import knowing
from torch_conrap.terms.priced import Priced
from torch_conrap.terms.sums import Sum

_SWEEPS = 60
# Below this relative miss, a step that gains nothing has met the rounding of the response.
_NEAR = 1e-9


class Vector(tuple[Tensor, ...]):
    """A value for each row. Loops and branches take it as they take a named tuple."""

    def __new__(cls, *values: Tensor) -> Self:
        return super().__new__(cls, values)


def solve(problem: Problem, roles: tuple[str, ...]) -> dict[str, Tensor]:
    """Return ``x``, the largest relative ``miss`` of a row, and each ``last multiplier[k]``.

    Row ``k`` is ``low[k] <= sum(row[k] * usage(x)) <= high[k]``. Its usage is the term in its role, or ``x`` for "".
    The search starts at ``multiplier[k]``. The objective gains ``Quadratic(stiffness, tilt)`` if those are given.
    """
    dual, zero = _Dual(problem, roles), problem.tensor(0.0)
    start = Vector(*[problem.named(f"multiplier[{k}]") for k in range(len(roles))])
    norms, radius = dual.scales(start)
    none = Vector(*[zero] * len(roles))
    first = _State(_Line(start, none, none, zero, zero, zero + inf, radius), zero + 1, zero + 1, zero, zero > 0)
    last = iterate(lambda state: _step(dual, norms, state), first)
    x, _, _ = dual.respond(last.line.start)
    found = {"x": problem.reduction().store("x", x), "miss": last.miss, "iterations": last.sweeps}
    return found | {f"last multiplier[{k}]": value for k, value in enumerate(last.line.start)}


class _Dual:
    """The passes over the entries."""

    def __init__(self, problem: Problem, roles: Sequence[str]) -> None:
        self.problem, self.roles, self.box = problem, roles, problem.entries()
        self.rows, self.low, self.high = (
            [problem.named(f"{part}[{k}]") for k in range(len(roles))] for part in ("row", "low", "high")
        )
        self.usages = {role: problem.term(role) for role in roles if role}

    def respond(self, multipliers: Vector) -> tuple[Tensor, Tensor, Entries]:
        """Return the response, its compliance, and the entries whose objective has the nonlinear rows in it."""
        problem, box = self.problem, self.box

        def price(role: str) -> Tensor:
            own = [row * each for row, each, its in zip(self.rows, multipliers, self.roles, strict=True) if its == role]
            return _sum(own) if own else problem.tensor(0.0)

        terms: list[Term] = [box.objective]
        terms += [Priced(part, price(role)) for role, usage in self.usages.items() for part in usage._parts()]
        if (stiffness := problem.optional("stiffness")) is not None:
            terms.append(Quadratic(stiffness, problem.named("tilt")))
        unit = knowing(Linear(problem.tensor(1.0)), {"linear": 1.0})
        objective = Sum(*terms) if terms[1:] else box.objective
        entries = Entries(objective, unit, box.lower, box.upper, box.mask, box.numbers)
        x, compliance = respond_with_compliance(entries, price(""))
        return entries.keep(x), entries.keep(finite_or(compliance, 0.0)), entries

    def rates(self, entries: Entries, x: Tensor) -> list[Tensor]:
        """Return the gradient of each row."""
        slopes = {role: entries.keep(finite_or(entries.slope(term, x), 0.0)) for role, term in self.usages.items()}
        return [row * slopes[role] if role else row for row, role in zip(self.rows, self.roles, strict=True)]

    def scales(self, multipliers: Vector) -> tuple[list[Tensor], Tensor]:
        """Return the squared length of each gradient, and a change of the slopes that would move every entry far."""
        x, compliance, entries = self.respond(multipliers)
        squares = [rate * rate for rate in self.rates(entries, x)]
        size, total, count, *norms = self.problem.reduction().sums(
            [x.abs(), compliance, indicator(x == x, x), *squares]
        )
        slope = finite_or(size / total, 0.0)
        return [torch.where(each > 0, each, 1.0) for each in norms], 8 * count**0.5 * torch.where(slope > 0, slope, 1.0)

    def sweep(self, multipliers: Vector) -> tuple[list[Tensor], list[Tensor], list[list[Tensor]]]:
        """Return each row's total, the size of that sum, and the lower triangle of ``J H^-1 J'``."""
        x, compliance, entries = self.respond(multipliers)
        values = {role: entries.keep(usage.value(x)) for role, usage in self.usages.items()} | {"": x}
        uses = [row * values[role] for row, role in zip(self.rows, self.roles, strict=True)]
        rates, weight, count = self.rates(entries, x), torch.where(entries.is_inside(x), compliance, 0.0), len(uses)
        products = [rate * weight * other for k, rate in enumerate(rates) for other in rates[: k + 1]]
        sums = self.problem.reduction().sums([*uses, *[use.abs() for use in uses], *products])
        triangle = iter(sums[2 * count :])
        return sums[:count], sums[count : 2 * count], [[next(triangle) for _ in range(k + 1)] for k in range(count)]


class _Line(NamedTuple):
    """The points ``start + length * step`` up to a length of 1, on which no multiplier passes through 0."""

    start: Vector
    step: Vector
    ends: Vector  # those in force
    slope: Tensor  # of the dual, at the start
    reach: Tensor  # the length of the step
    merit: Tensor  # the start's distance from the limits
    radius: Tensor


class _State(NamedTuple):
    line: _Line
    length: Tensor  # to try next
    miss: Tensor  # at the line's start
    sweeps: Tensor
    done: Tensor


def _step(dual: _Dual, norms: Sequence[Tensor], state: _State) -> _State:
    """Try a point. Either a new line starts there, or the next try on this one is shorter."""
    line, length, sweeps = state.line, state.length, state.sweeps + 1
    point = Vector(*[start + length * step for start, step in zip(line.start, line.step, strict=True)])
    totals, sizes, gram = dual.sweep(point)
    ends = Vector(*map(end_in_force, totals, dual.low, dual.high, point))
    excess = [total - end for total, end in zip(totals, ends, strict=True)]
    misses = [e.abs() / (size + end.abs() + tiny(e)) for e, size, end in zip(excess, sizes, ends, strict=True)]
    miss = reduce(torch.maximum, [finite_or(each, inf) for each in misses])
    merit = _sum(each * each / norm for each, norm in zip(excess, norms, strict=True)) ** 0.5
    slope = _sum(step * (total - end) for step, total, end in zip(line.step, totals, line.ends, strict=True))
    is_met, is_stuck = miss <= dual.problem.named("tolerance"), (state.miss < _NEAR) & ~(merit < line.merit)
    is_before_top = slope >= torch.where(merit <= line.merit, -0.6, -1e-6) * line.slope
    is_taken = (miss < inf) & (is_before_top | (merit <= 0.5 * line.merit) | is_met) & ~is_stuck

    def onward() -> _Line:
        gone = length * line.reach
        radius = torch.maximum(length * line.radius, torch.where(length < 1, 2 * gone, 4 * gone))
        sides = [
            torch.where(low == high, 0.0, torch.sign(torch.where(each == 0, over, each)))
            for each, over, low, high in zip(point, excess, dual.low, dual.high, strict=True)
        ]
        works = [(side != 0) | (low == high) for side, low, high in zip(sides, dual.low, dual.high, strict=True)]
        damped = [[*row[:-1], row[-1] + merit / radius * norm] for row, norm in zip(gram, norms, strict=True)]
        step = _signed_step(
            damped,
            point,
            sides,
            _Pinning(Vector(*[0 * merit] * len(point)), Vector(*excess), Vector(*works), is_met | ~is_taken),
        )
        rise = _sum(each * over for each, over in zip(step, excess, strict=True))
        reach = _sum(each * each * norm for each, norm in zip(step, norms, strict=True)) ** 0.5
        return _Line(point, step, ends, rise, reach, merit, radius)

    secant = torch.clamp(finite_or(0.9 * line.slope / (line.slope - slope), 0.0), 0.1, 0.7)
    return _State(
        choose(is_taken, onward, lambda: line),
        torch.where(is_taken, 1.0, secant * length),
        torch.where(is_taken, miss, state.miss),
        sweeps,
        is_met | is_stuck | (sweeps >= _SWEEPS),
    )


class _Pinning(NamedTuple):
    step: Vector
    rise: Vector  # of the model, after that step
    works: Vector
    done: Tensor


def _signed_step(matrix: list[list[Tensor]], point: Vector, sides: Sequence[Tensor], first: _Pinning) -> Vector:
    """Head for the model's top. Hold at 0 the first multiplier that would pass it, and go on with the others."""

    def advance(state: _Pinning) -> _Pinning:
        way = _solved(matrix, state.rise, state.works)
        now = [each + step for each, step in zip(point, state.step, strict=True)]
        shares = [
            torch.where((at + go) * side < 0, -at / go, 2.0) for at, go, side in zip(now, way, sides, strict=True)
        ]
        least = reduce(torch.minimum, shares)
        share, stops = torch.clamp(least, 0.0, 1.0), [(each <= least) & (each < 2) for each in shares]
        steps = zip(stops, point, state.step, way, strict=True)
        return _Pinning(
            Vector(*[torch.where(stop, -each, step + share * go) for stop, each, step, go in steps]),
            Vector(*[(1 - share) * each for each in state.rise]),
            Vector(*[works & ~stop for works, stop in zip(state.works, stops, strict=True)]),
            ~(least < 2),
        )

    return iterate(advance, first).step


def _solved(matrix: list[list[Tensor]], side: Vector, works: Vector) -> list[Tensor]:
    """Solve on the rows that work, by elimination. A row that depends on those before it gets 0."""
    rest, values, inverses = [list(row) for row in matrix], list(side), []
    for k in range(len(side)):
        inverses.append(torch.where(works[k] & (rest[k][k] > 1e-13 * matrix[k][k]), 1 / rest[k][k], 0.0))
        for i in range(k + 1, len(side)):
            factor = rest[i][k] * inverses[k]
            values[i] = values[i] - factor * values[k]
            for j in range(k + 1, i + 1):
                rest[i][j] = rest[i][j] - factor * rest[j][k]
    for k in reversed(range(len(side))):
        values[k] = _sum([values[k], *[-rest[i][k] * values[i] for i in range(k + 1, len(side))]]) * inverses[k]
    return values


def _sum(values: Iterable[Tensor]) -> Tensor:
    return reduce(add, values)
