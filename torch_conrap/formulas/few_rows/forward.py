"""Damped Newton steps on the multipliers of a few limits.

Like the first try under one budget it needs no guarantee, because a response that meets every row is optimal.
The damping follows the distance from the limits, so a step has about the length ``radius`` where the dual is flat.
"""

from collections.abc import Sequence
from functools import reduce
from math import inf
from operator import and_
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.formulas.certificate import end_in_force
from torch_conrap.formulas.few_rows.rows import Block, Rows, Triangle, Vector, solved, total
from torch_conrap.formulas.response import respond_with_compliance
from torch_conrap.graph.control import choose, iterate
from torch_conrap.graph.elementwise import finite_or, indicator, tiny
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Problem
from torch_conrap.terms import Quadratic, Term
from torch_conrap.terms.priced import Priced
from torch_conrap.terms.sums import Sum

_SWEEPS = 60
# Below this relative miss, a step that gains nothing has met the rounding of the response.
_NEAR = 1e-9


class _Margins(NamedTuple):
    max_size: Tensor
    max_nearness: Tensor  # minus the least distance of a free entry from what could hold it


def solve(problem: Problem, blocks: Sequence[Block]) -> dict[str, Tensor]:
    """Return ``x``, the largest relative ``miss`` of a row, and each ``multiplier#k`` and then a 0.

    The ``status`` is 0 where the rows are met and no entry is about to reach a bound, which it should then equal.
    The search starts at the rows' multipliers. The objective gains ``Quadratic(stiffness, tilt)`` if those are given.
    """
    dual, zero = _Dual(problem, blocks), problem.tensor(0.0)
    rows, none = dual.rows, Vector(*[zero] * len(dual.rows.roles))
    norms, radius = dual.scales(rows.multipliers)
    line = _Line(rows.multipliers, none, none, zero, zero, zero + inf, radius)
    last = iterate(lambda state: _step(dual, norms, state), _State(line, zero + 1, zero + 1, zero, zero > 0))

    x, _, entries = dual.respond(last.line.start)
    margins, stored = problem.reduction().total_and_store(_margins(entries, x), {"x": x})
    is_clear = -margins.max_nearness > (_NEAR * margins.max_size if entries.is_piecewise_linear else zero)
    is_posed = reduce(and_, [low <= high for low, high in zip(rows.low, rows.high, strict=True)])
    is_plain = is_posed & is_clear & (last.miss <= problem.named("tolerance"))
    status = torch.where(is_plain, zero, float(Status.NOT_CONVERGED))
    multipliers = {f"multiplier#{k}": value for k, value in enumerate([*last.line.start, zero])}
    return {**stored, "miss": last.miss, "status": status, "iterations": last.sweeps, **multipliers}


def _margins(entries: Entries, x: Tensor) -> _Margins:
    places = [entries.floor, entries.ceiling, *[kink.place for kink in entries.kinks().values()]]
    distance = reduce(torch.minimum, [torch.abs(x - place) for place in places])
    return _Margins(x.abs(), torch.where(entries.among_present(distance > 0), _NEAR * x.abs() - distance, -inf))


class _Dual:
    """The passes over the entries."""

    def __init__(self, problem: Problem, blocks: Sequence[Block]) -> None:
        self.problem, self.rows, self.box = problem, Rows(problem, blocks), problem.separable_part()
        self.usages = {block.role: problem.term(block.role) for block in blocks if block.role}

    def respond(self, multipliers: Vector) -> tuple[Tensor, Tensor, Entries]:
        """Return the response, its compliance, and the entries whose objective has the nonlinear rows in it."""
        problem, box = self.problem, self.box
        terms: list[Term] = [box.objective]
        for role, usage in self.usages.items():
            terms += [Priced(part, self.rows.price(multipliers, role)) for part in usage._parts()]
        if (stiffness := problem.optional("stiffness")) is not None:
            terms.append(Quadratic(stiffness, problem.named("tilt")))
        entries = Entries(Sum(*terms), box.usage, box.lower, box.upper, box.mask, box.numbers) if terms[1:] else box
        x, compliance = respond_with_compliance(entries, self.rows.price(multipliers))
        return entries.keep(x), entries.keep(finite_or(compliance, 0.0)), entries

    def rates(self, entries: Entries, x: Tensor) -> list[Tensor]:
        """Return the gradient of each row, at its own entries."""
        slopes = {role: entries.keep(finite_or(entries.slope(term, x), 0.0)) for role, term in self.usages.items()}
        return [w * slopes[role] if role else w for w, role in zip(self.rows.weights, self.rows.roles, strict=True)]

    def scales(self, multipliers: Vector) -> tuple[list[Tensor], Tensor]:
        """Return the squared length of each gradient, and a change of the slopes that would move every entry far."""
        x, compliance, entries = self.respond(multipliers)
        squares = self.rows.within(rate * rate for rate in self.rates(entries, x))
        ((size, yields, count), norms), _ = self.rows.sums([[x.abs(), compliance, indicator(x == x, x)], squares], {})
        slope = finite_or(size / yields, 0.0)
        return [torch.where(each > 0, each, 1.0) for each in norms], 8 * count**0.5 * torch.where(slope > 0, slope, 1.0)

    def sweep(self, multipliers: Vector) -> tuple[Vector, Vector, Triangle]:
        """Return each row's total, the size of that sum, and ``J H^-1 J'``."""
        rows, (x, compliance, entries) = self.rows, self.respond(multipliers)
        values = {role: entries.keep(usage.value(x)) for role, usage in self.usages.items()} | {"": x}
        sizes = {role: value.abs() for role, value in values.items()}
        sizes[""] = x if entries.has_nonnegative_usage else sizes[""]
        pairs = list(zip(rows.weights, rows.roles, strict=True))
        uses, magnitudes = [w * values[role] for w, role in pairs], [w.abs() * sizes[role] for w, role in pairs]
        gram = rows.gram(self.rates(entries, x), torch.where(entries.is_inside(x), compliance, 0.0))
        (totals, size), gram = rows.sums([rows.within(uses), rows.within(magnitudes)], gram)
        return totals, size, gram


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
    ends = Vector(*map(end_in_force, totals, dual.rows.low, dual.rows.high, point))
    excess = [each - end for each, end in zip(totals, ends, strict=True)]
    misses = [e.abs() / (size + end.abs() + tiny(e)) for e, size, end in zip(excess, sizes, ends, strict=True)]
    miss = reduce(torch.maximum, [finite_or(each, inf) for each in misses])
    merit = total(each * each / norm for each, norm in zip(excess, norms, strict=True)) ** 0.5
    slope = total(step * (each - end) for step, each, end in zip(line.step, totals, line.ends, strict=True))
    is_met, is_stuck = miss <= dual.problem.named("tolerance"), (state.miss < _NEAR) & ~(merit < line.merit)
    is_before_top = slope >= torch.where(merit <= line.merit, -0.6, -1e-6) * line.slope
    is_taken = (miss < inf) & (is_before_top | (merit <= 0.5 * line.merit) | is_met) & ~is_stuck

    def onward() -> _Line:
        gone = length * line.reach
        radius = torch.maximum(length * line.radius, torch.where(length < 1, 2 * gone, 4 * gone))
        sides = [
            torch.where(low == high, 0.0, torch.sign(torch.where(each == 0, over, each)))
            for each, over, low, high in zip(point, excess, dual.rows.low, dual.rows.high, strict=True)
        ]
        works = [
            (side != 0) | (low == high) for side, low, high in zip(sides, dual.rows.low, dual.rows.high, strict=True)
        ]
        damped = gram | {(k, k): gram[k, k] + merit / radius * norm for k, norm in enumerate(norms)}
        step = _signed_step(
            damped,
            point,
            sides,
            _Pinning(Vector(*[0 * merit] * len(point)), Vector(*excess), Vector(*works), is_met | ~is_taken),
        )
        rise = total(each * over for each, over in zip(step, excess, strict=True))
        reach = total(each * each * norm for each, norm in zip(step, norms, strict=True)) ** 0.5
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


def _signed_step(matrix: Triangle, point: Vector, sides: Sequence[Tensor], first: _Pinning) -> Vector:
    """Head for the model's top. Hold at 0 the first multiplier that would pass it, and go on with the others."""

    def advance(state: _Pinning) -> _Pinning:
        way = solved(matrix, state.rise, state.works)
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
