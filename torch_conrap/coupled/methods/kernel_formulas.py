"""Both passes under a few rows, on symbols. Each row has sums of its own, and their linear system is unrolled."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from math import inf
from operator import add, and_
from typing import NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from torch_conrap.coupled import tolerances
from torch_conrap.coupled.certificate import binds
from torch_conrap.coupled.methods import newton
from torch_conrap.errors import Status
from torch_conrap.formulas.kkt import Linearisation
from torch_conrap.formulas.response import respond_with_compliance
from torch_conrap.graph.control import Tree, choose, iterate
from torch_conrap.graph.elementwise import finite_or, indicator
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Problem
from torch_conrap.terms import Term
from torch_conrap.terms.priced import Priced
from torch_conrap.terms.sums import Sum

# The lower triangle of a symmetric matrix, without the places that are known to hold 0.
Triangle: TypeAlias = dict[tuple[int, int], Tensor]


class Block(NamedTuple):
    """Rows of one kind."""

    size: int
    is_partition: bool  # whether the input `ids[block]` puts each entry in at most one of them
    role: str  # of the term that they add up, or "" for `x` itself


class Vector(tuple[Tensor, ...]):
    """A value for each row. Loops and branches take it as they take a named tuple."""

    def __new__(cls, *values: Tensor) -> Self:
        return super().__new__(cls, values)


def minimise(problem: Problem, blocks: Sequence[Block]) -> dict[str, Tensor]:
    """Return ``x``, its ``residual``, a ``status`` that is 0 if that passes, and each ``multiplier#k`` and then a 0."""
    dual = _Dual(problem, blocks)
    zero = problem.tensor(0.0)
    last = iterate(lambda state: newton.step(dual, state), newton.begin(dual, dual.multipliers, Vector(zero), zero))
    multipliers = last.line.start
    (least_extent,) = last.line.response
    response, compliance, entries = dual.respond(multipliers)
    x = response
    if entries.is_piecewise_linear:  # another response can come as close to a bound as it likes
        reach = tolerances.ON_BOUND * (x.abs() + dual.price(multipliers).abs() * compliance)
        reach = torch.where(x == 0, 0.0, reach)  # a row of zeros has no size to measure a move against
        for place in (entries.floor, entries.ceiling, *[kink.place for kink in entries.kinks().values()]):
            x = torch.where(torch.abs(response - place) <= reach, place, x)
        x = entries.keep(entries.clamp(x))
    (moved,), stored = problem.reduction().sums_and_store([torch.abs(x - response)], {"x": x})
    is_posed = reduce(and_, dual.each(torch.le, dual.low, dual.high))
    residual = last.line.residual + torch.where(moved > 0, moved / least_extent, 0.0)
    residual = torch.where(is_posed & (last.line.trusted_reach >= 0), residual, inf)
    status = torch.where(residual <= dual.tolerance, zero, float(Status.NOT_CONVERGED))
    found = {f"multiplier#{k}": value for k, value in enumerate([*multipliers, zero])}
    return {**stored, "residual": residual, "status": status, "iterations": last.sweeps, **found}


def pull_back(problem: Problem, setting: tuple[Sequence[Block], Sequence[str]]) -> dict[str, Tensor]:
    """Return the gradients of parameters of the objective. It does not refine, so its ``status`` is 0 only if exact."""
    blocks, wanted = setting
    rows = _Rows(problem, blocks)
    zero = problem.tensor(0.0)
    entries = problem.separable_part()
    x = problem.named("x")
    cotangent = problem.named("cotangent")
    kkt = Linearisation(entries, x, zero)
    compliance = kkt.compliances()
    unheld = torch.where(kkt.curved, cotangent, 0.0) * compliance
    flat = indicator(zero > 0 if kkt.flat is None else kkt.flat, zero)
    for pace in map(kkt.carrying_pace, wanted):  # an entry that the end of its domain carries is left as well
        flat = flat if pace is None else flat + torch.abs(pace)
    parts = [*rows.uses(entries, x), rows.uses(entries, unheld)[0], [flat]]
    (totals, sizes, right, (flats,)), gram = rows.sums(parts, rows.gram(rows.weights, compliance))
    tolerance = problem.named("tolerance")
    is_at_end = partial(binds, reach=problem.named("reach"))
    binding = rows.each(is_at_end, totals, sizes, rows.low, rows.high, rows.multipliers)
    v = torch.where(kkt.curved, cotangent - rows.price(_solved(gram, right, binding)), 0.0) * compliance

    # Only where the curvature has no floor can one entry's cotangent drown the others.
    size = v.abs() + unheld.abs() if entries.objective_traits.score else v.abs()
    checks = [*rows.within(w * v for w in rows.weights), *rows.within(w.abs() * size for w in rows.weights)]
    gradients = {f"gradient of {name}": kkt.gradient(name, cotangent, v, v) for name in wanted}
    sums, stored = problem.reduction().sums_and_store(checks, gradients)
    holds = [
        ~is_binding | (sums[k].abs() <= tolerance * sums[len(binding) + k]) for k, is_binding in enumerate(binding)
    ]
    is_exact = reduce(and_, holds, (problem.named("status") == float(Status.OPTIMAL)) & (flats == 0))
    status = torch.where(is_exact, zero, float(Status.NOT_CONVERGED))
    return {**dict(zip(wanted, stored.values(), strict=True)), "status": status}


class _Rows:
    """Row ``k`` is ``low[k] <= sum(row[k] * usage(x)) <= high[k]``. Those of a partition share the first's ``row``.

    The stack ``end#`` has all lower ends and then all upper ones.
    """

    def __init__(self, problem: Problem, blocks: Sequence[Block]) -> None:
        self.problem = problem
        self.usages = {block.role: problem.term(block.role) for block in blocks if block.role}
        self.roles: list[str] = []
        self.weights: list[Tensor] = []
        self._members: list[Tensor | None] = []
        self._partitions: list[int | None] = []
        for at, (size, is_partition, role) in enumerate(blocks):
            first = len(self.roles)
            for k in range(size):
                weight = problem.named(f"row[{first if is_partition else first + k}]")
                is_known = problem.optional("mask") is None or problem.reduction().is_shared(weight)
                self.weights.append(weight if is_known else torch.where(problem.named("mask"), weight, 0.0))
                self._members.append(problem.named(f"ids[{at}]") == k if is_partition else None)
                self._partitions.append(at if is_partition else None)
                self.roles.append(role)
        count = len(self.roles)
        self.low, self.high, self.multipliers = (
            Vector(*[problem.named(f"{name}#{first + k}") for k in range(count)])
            for name, first in (("end", 0), ("end", count), ("multiplier", 0))
        )

    def each(self, formula: Callable[..., Tensor], *values: Vector) -> Vector:
        """Apply a formula row by row."""
        return Vector(*map(formula, *values))

    def within(self, values: Iterable[Tensor]) -> Vector:
        """Return each row's value at its own entries, and 0 at the others."""
        return Vector(*[self._within(k, value) for k, value in enumerate(values)])

    def price(self, multipliers: Vector, role: str = "") -> Tensor:
        """Return what the rows of one role charge each entry for a unit of their usage."""
        charges = self.within(weight * each for weight, each in zip(self.weights, multipliers, strict=True))
        own = [charge for charge, its in zip(charges, self.roles, strict=True) if its == role]
        return reduce(add, own) if own else self.problem.tensor(0.0)

    def uses(self, entries: Entries, x: Tensor) -> tuple[Vector, Vector]:
        """Return each entry's part of each row's total, and of its size."""
        values = {role: entries.keep(usage.value(x)) for role, usage in self.usages.items()}
        sizes = {role: value.abs() for role, value in values.items()}
        values[""] = x
        sizes[""] = x if entries.has_nonnegative_usage else x.abs()
        pairs = list(zip(self.weights, self.roles, strict=True))
        return self.within(w * values[role] for w, role in pairs), self.within(
            w.abs() * sizes[role] for w, role in pairs
        )

    def gram(self, rates: Sequence[Tensor], compliance: Tensor) -> Triangle:
        """Return each entry's part of ``J H^-1 J'``, for rows whose gradients are ``rates``."""
        parts: Triangle = {}
        for k, partition in enumerate(self._partitions):
            for j in range(k + 1):
                if j == k or partition is None or partition != self._partitions[j]:
                    part = self._within(j, rates[k] * compliance * rates[j])
                    parts[k, j] = part if j == k else self._within(k, part)
        return parts

    def sums(self, parts: Sequence[Sequence[Tensor]], gram: Triangle) -> tuple[list[Vector], Triangle]:
        """Add up some values per row, and a ``gram``, in one pass."""
        sums = iter(self.problem.reduction().sums([*[value for part in parts for value in part], *gram.values()]))
        return [Vector(*[next(sums) for _ in part]) for part in parts], dict(zip(gram, sums, strict=True))

    def _within(self, k: int, value: Tensor) -> Tensor:
        return value if (member := self._members[k]) is None else torch.where(member, value, 0.0)


class _Dual(_Rows):
    """A ``newton.Dual`` on all rows."""

    def __init__(self, problem: Problem, blocks: Sequence[Block]) -> None:
        super().__init__(problem, blocks)
        self.tolerance: Tensor | float = problem.named("tolerance")
        self.stall: Tensor | float = problem.named("stall")
        self.allowance: Tensor | float = problem.named("allowance")
        x, compliance, entries = self.respond(self.multipliers)
        rates = self._rates(entries, x)
        # A rate that all entries share is its own mean.
        varying = [k for k, rate in enumerate(rates) if not problem.reduction().is_shared(rate)]
        parts = [[self._within(k, value) for value in (rates[k].abs(), indicator(x == x, x))] for k in varying]
        ((size, pace), *sums), _ = self.sums([[x.abs(), compliance], *parts], {})
        means = {k: length / count for k, (length, count) in zip(varying, sums, strict=True)}
        usual = Vector(*[means.get(k, rate.abs()) for k, rate in enumerate(rates)])
        usual = self.each(lambda mean: torch.where(mean > 0, mean, 1.0), usual)
        self.units = usual, finite_or(size / pace, 0.0)

    def respond(self, multipliers: Vector) -> tuple[Tensor, Tensor, Entries]:
        """Return the response, its compliance, and the entries whose objective has the nonlinear rows in it."""
        box = self.problem.separable_part()
        terms: list[Term] = [box.objective]
        for role, usage in self.usages.items():
            terms += [Priced(part, self.price(multipliers, role)) for part in usage._parts()]
        entries = Entries(Sum(*terms), box.usage, box.lower, box.upper, box.mask, box.numbers) if terms[1:] else box
        x, compliance = respond_with_compliance(entries, self.price(multipliers))
        return entries.keep(x), entries.keep(finite_or(compliance, 0.0)), entries

    def sweep(self, multipliers: Vector) -> newton.Sweep[Vector]:
        x, compliance, entries = self.respond(multipliers)
        parts = self.gram(self._rates(entries, x), torch.where(entries.is_inside(x), compliance, 0.0))
        (totals, sizes), gram = self.sums(self.uses(entries, x), parts)

        def solve(damping: Vector, right: Vector, moves: Vector) -> Vector:
            return _solved(gram | {(k, k): gram[k, k] + each for k, each in enumerate(damping)}, right, moves)

        # The least move of the entries that would change some row by its size.
        extents = self.each(lambda size, rate: torch.where(size > 0, size / rate, inf), sizes, self.units[0])
        return newton.Sweep(totals, sizes, Vector(reduce(torch.minimum, extents)), lambda: self.units, solve)

    def sum(self, value: Vector) -> Tensor:
        return reduce(add, value)

    def max(self, value: Vector) -> Tensor:
        return reduce(torch.maximum, value)

    def choose(self, condition: Tensor, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
        return choose(condition, if_true, if_false)

    def _rates(self, entries: Entries, x: Tensor) -> list[Tensor]:
        slopes = {role: entries.keep(finite_or(entries.slope(term, x), 0.0)) for role, term in self.usages.items()}
        return [w * slopes[role] if role else w for w, role in zip(self.weights, self.roles, strict=True)]


def _solved(matrix: Triangle, right: Sequence[Tensor], moves: Sequence[Tensor]) -> Vector:
    """Solve on the rows that move, by elimination. A row that depends on those before it gets 0."""
    rest = dict(matrix)
    values = list(right)
    inverses = []
    for k in range(len(right)):
        is_independent = rest[k, k] > tolerances.LEAST_REGULARISATION * matrix[k, k]
        inverses.append(torch.where(moves[k] & is_independent, 1 / rest[k, k], 0.0))
        below = [i for i in range(k + 1, len(right)) if (i, k) in rest]
        for at, i in enumerate(below):
            factor = rest[i, k] * inverses[k]
            values[i] = values[i] - factor * values[k]
            for j in below[: at + 1]:
                rest[i, j] = rest.get((i, j), 0.0) - factor * rest[j, k]
    for k in reversed(range(len(right))):
        known = [-rest[i, k] * values[i] for i in range(k + 1, len(right)) if (i, k) in rest]
        values[k] = reduce(add, known, values[k]) * inverses[k]
    return Vector(*values)
