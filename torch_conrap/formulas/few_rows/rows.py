"""The rows of a few limits on symbols, and the small linear system that they make."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from torch_conrap.problem.problem import Problem

# The lower triangle of a symmetric matrix, without the places that are known to hold 0.
Triangle: TypeAlias = dict[tuple[int, int], Tensor]
# A row whose pivot is below this share of its diagonal entry depends on those before it.
_DEPENDENT = 1e-13


class Block(NamedTuple):
    """Rows of one kind."""

    size: int
    is_partition: bool  # whether the input `ids[block]` puts each entry in at most one of them
    role: str  # of the term that they add up, or "" for `x` itself


class Vector(tuple[Tensor, ...]):
    """A value for each row. Loops and branches take it as they take a named tuple."""

    def __new__(cls, *values: Tensor) -> Self:
        return super().__new__(cls, values)


class Rows:
    """Row ``k`` is ``low[k] <= sum(row[k] * usage(x)) <= high[k]``. Those of a partition share the first's ``row``.

    The stack ``end#`` has all lower ends and then all upper ones.
    """

    def __init__(self, problem: Problem, blocks: Sequence[Block]) -> None:
        self.problem, mask = problem, problem.optional("mask")
        self.roles: list[str] = []
        self.weights: list[Tensor] = []
        self._members: list[Tensor | None] = []
        self._partitions: list[int | None] = []
        for at, (size, is_partition, role) in enumerate(blocks):
            first = len(self.roles)
            for k in range(size):
                weight = problem.named(f"row[{first if is_partition else first + k}]")
                is_known = mask is None or problem.reduction().is_shared(weight)
                self.weights.append(weight if is_known else torch.where(problem.named("mask"), weight, 0.0))
                self._members.append(problem.named(f"ids[{at}]") == k if is_partition else None)
                self._partitions.append(at if is_partition else None)
                self.roles.append(role)
        count = len(self.roles)
        self.low, self.high, self.multipliers = (
            Vector(*[problem.named(f"{name}#{first + k}") for k in range(count)])
            for name, first in (("end", 0), ("end", count), ("multiplier", 0))
        )

    def within(self, values: Iterable[Tensor]) -> list[Tensor]:
        """Return each row's value at its own entries, and 0 at the others."""
        return [self._within(k, value) for k, value in enumerate(values)]

    def price(self, multipliers: Vector, role: str = "") -> Tensor:
        """Return what the rows of one role charge each entry for a unit of their usage."""
        charges = self.within(weight * each for weight, each in zip(self.weights, multipliers, strict=True))
        own = [charge for charge, its in zip(charges, self.roles, strict=True) if its == role]
        return total(own) if own else self.problem.tensor(0.0)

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


def solved(matrix: Triangle, side: Sequence[Tensor], works: Sequence[Tensor]) -> Vector:
    """Solve on the rows that work, by elimination. A row that depends on those before it gets 0."""
    rest, values, inverses, size = dict(matrix), list(side), [], len(side)
    for k in range(size):
        inverses.append(torch.where(works[k] & (rest[k, k] > _DEPENDENT * matrix[k, k]), 1 / rest[k, k], 0.0))
        below = [i for i in range(k + 1, size) if (i, k) in rest]
        for at, i in enumerate(below):
            factor = rest[i, k] * inverses[k]
            values[i] = values[i] - factor * values[k]
            for j in below[: at + 1]:
                rest[i, j] = rest.get((i, j), 0.0) - factor * rest[j, k]
    for k in reversed(range(size)):
        known = [-rest[i, k] * values[i] for i in range(k + 1, size) if (i, k) in rest]
        values[k] = total([values[k], *known]) * inverses[k]
    return Vector(*values)


def total(values: Iterable[Tensor]) -> Tensor:
    """Do as ``sum``, without its 0."""
    return reduce(add, values)
