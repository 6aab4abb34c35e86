"""The linear maps from entries to the rows of a limit. Vectors lie along the last axis, and the others broadcast."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_conrap.coupled.matrices import times
from torch_conrap.problem.reductions import Reduction, Segments

# Up to this many entries, adding them one by one is exact enough for a limit.
_SHORT = 1024
_TINY = 64


class Partition:
    """Each entry counts in at most one of ``count`` rows. This one has a single row that holds them all."""

    def __init__(self, length: int, count: int = 1) -> None:
        self.length, self.count = length, count

    def sum(self, value: Tensor) -> Tensor:
        """Return the total of each row."""
        return Reduction(self.length).sum(value)

    def exact_sum(self, value: Tensor) -> Tensor:
        """Do as ``sum``, with a rounding that does not grow with the length."""
        return self.sum(value)

    def max(self, value: Tensor) -> Tensor:
        """Return the largest value in each row."""
        return Reduction(self.length).max(value)

    def spread(self, value: Tensor) -> Tensor:
        """Hand each entry the value of its row. This is the transpose of ``sum``."""
        return value

    def dense(self, like: Tensor) -> Tensor:
        """Return the map as a matrix."""
        return self._whole(self.spread(torch.eye(self.count, dtype=like.dtype, device=like.device)))

    def absolute(self) -> Self:
        """Return the map of the coefficients' sizes."""
        return self

    def squared(self) -> Self:
        """Return the map of their squares."""
        return self

    def _whole(self, value: Tensor) -> Tensor:
        return value if value.shape[-1] == self.length else value.expand(*value.shape[:-1], self.length)


class Groups(Partition):
    """Rows by id. The entries with the id -1 are kept in one more segment, which no result shows."""

    def __init__(self, ids: Tensor, count: int) -> None:
        super().__init__(ids.shape[0], count)
        self.ids = ids.remainder(count + 1)

    def sum(self, value: Tensor) -> Tensor:
        return _added_by_id(self._whole(value), self.ids, self.count + 1)[..., :-1]

    def exact_sum(self, value: Tensor) -> Tensor:
        return self.sum(value) if self.length <= _SHORT else Segments(self.ids, self.count + 1).sum(value)[..., :-1]

    def max(self, value: Tensor) -> Tensor:
        return Segments(self.ids, self.count + 1).max(value)[..., :-1]

    def spread(self, value: Tensor) -> Tensor:
        padded = torch.cat([value, value.new_zeros((*value.shape[:-1], 1))], -1)
        return padded.gather(-1, self.ids.expand(*value.shape[:-1], self.length))


class Lines(Partition):
    """The rows of a flattened ``shape``, or with ``axis=-2`` its columns. ``axis`` is the one that is added up."""

    def __init__(self, shape: tuple[int, int], axis: int) -> None:
        super().__init__(shape[0] * shape[1], shape[0] if axis == -1 else shape[1])
        self.shape, self.axis = shape, axis

    def fold(self, value: Tensor) -> Tensor:
        """Return a value per entry with an axis for the lines, and the last one along each."""
        if value.shape[-1] == 1 != self.length:
            return value.unsqueeze(-1)
        plan = value.reshape(*value.shape[:-1], *self.shape)
        return plan if self.axis == -1 else plan.transpose(-1, -2)

    def unfold(self, value: Tensor) -> Tensor:
        """Undo ``fold``."""
        return (value if self.axis == -1 else value.transpose(-1, -2)).reshape(*value.shape[:-2], self.length)

    def sum(self, value: Tensor) -> Tensor:
        if value.shape[-1] == 1:
            return (value * self.shape[self.axis]).expand(*value.shape[:-1], self.count)
        if self.length <= _TINY:  # a sum along a very short axis is several times slower than a product
            return value @ self.dense(value).T
        return value.reshape(*value.shape[:-1], *self.shape).sum(self.axis)

    def max(self, value: Tensor) -> Tensor:
        return Reduction(self.shape[self.axis]).max(self.fold(self._whole(value))).squeeze(-1)

    def spread(self, value: Tensor) -> Tensor:
        return value.unsqueeze(self.axis).expand(*value.shape[:-1], *self.shape).reshape(*value.shape[:-1], self.length)


class Matrix:
    """Rows with any coefficients, of shape ``(..., count, length)``. The methods are those of a ``Partition``."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, (self.count, self.length) = matrix, matrix.shape[-2:]

    def sum(self, value: Tensor) -> Tensor:
        return times(self.matrix, value.expand(*value.shape[:-1], self.length))

    def exact_sum(self, value: Tensor) -> Tensor:
        return self.sum(value) if self.length <= 64 * _SHORT else (self.matrix * value.unsqueeze(-2)).sum(-1)

    def spread(self, value: Tensor) -> Tensor:
        return times(self.matrix.transpose(-1, -2), value)

    def dense(self, like: Tensor) -> Tensor:
        return self.matrix

    def absolute(self) -> "Matrix":
        return Matrix(self.matrix.abs())

    def squared(self) -> "Matrix":
        return Matrix(self.matrix.square())


Pattern = Partition | Matrix


class Rows(NamedTuple):
    """A pattern applied to ``rate * x``. None stands for a rate of 1."""

    pattern: Pattern
    rate: Tensor | None

    def rated(self, value: Tensor) -> Tensor:
        """Return ``rate * value``."""
        return value if self.rate is None else value * self.rate

    def times(self, x: Tensor) -> Tensor:
        """Apply the map."""
        return self.pattern.sum(self.rated(x))

    def transposed(self, value: Tensor) -> Tensor:
        """Apply its transpose."""
        return self.rated(self.pattern.spread(value))

    def absolute(self) -> "Rows":
        """Return the map of the coefficients' sizes."""
        return Rows(self.pattern.absolute(), None if self.rate is None else self.rate.abs())

    def dense(self, like: Tensor) -> Tensor:
        """Return the map as a matrix, with at least the batch of ``like``."""
        matrix = self.pattern.dense(like)
        matrix = matrix if self.rate is None else matrix * self.rate.unsqueeze(-2)
        return matrix if matrix.dim() == 3 and len(matrix) > 1 else matrix.expand(len(like), -1, -1)


def joined(parts: Sequence[Tensor], axis: int = -1) -> Tensor:
    """Do as ``torch.cat``, without a copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)


def split(value: Tensor, counts: Sequence[int]) -> Sequence[Tensor]:
    """Undo ``joined``."""
    return [value] if len(counts) == 1 else value.split(list(counts), -1)


def transposed(stack: Sequence[Rows], value: Tensor) -> Tensor:
    """Apply the transpose of several maps that stand one above the other."""
    parts = split(value, [rows.pattern.count for rows in stack])
    if len(stack) == 2 and isinstance(one := stack[0].pattern, Lines) and isinstance(other := stack[1].pattern, Lines):
        plan = parts[0].unsqueeze(one.axis) + parts[1].unsqueeze(other.axis)  # with no copy of either
        return plan.reshape(*value.shape[:-1], one.length)
    return reduce(add, [rows.transposed(part) for rows, part in zip(stack, parts, strict=True)])


def less_transposed(value: Tensor, rows: Rows, per_row: Tensor) -> Tensor:
    """Return ``value - rows.transposed(per_row)``, in one pass for the lines of a plan."""
    lines = rows.pattern
    if not isinstance(lines, Lines) or value.shape[-1] == 1:
        return value - rows.transposed(per_row)
    return (value.unflatten(-1, lines.shape) - per_row.unsqueeze(lines.axis)).flatten(-2)


def gram(one: Rows, other: Rows, weight: Tensor) -> Tensor:
    """Return ``one @ diag(weight) @ other.T``, in time and memory that are linear in the number of entries."""
    return _gram(one.pattern, other.pattern, one.rated(other.rated(weight)))


def _gram(a: Pattern, b: Pattern, weight: Tensor) -> Tensor:
    if type(a) is Partition:
        return b.sum(weight).unsqueeze(-2)
    if type(b) is Partition or (isinstance(a, Matrix) and not isinstance(b, Matrix)):
        return _gram(b, a, weight).transpose(-1, -2)
    if isinstance(b, Matrix):
        weighted = b.matrix * weight.unsqueeze(-2)
        return (weighted @ a.matrix.squeeze(0).mT if isinstance(a, Matrix) else a.sum(weighted)).transpose(-1, -2)
    if a is b:
        return torch.diag_embed(a.sum(weight))
    if isinstance(a, Lines):
        return a.fold(weight)
    assert isinstance(a, Groups) and isinstance(b, Groups)
    pairs = _added_by_id(weight, a.ids * (b.count + 1) + b.ids, (a.count + 1) * (b.count + 1))
    return pairs.reshape(*weight.shape[:-1], a.count + 1, b.count + 1)[..., :-1, :-1]


def _added_by_id(value: Tensor, ids: Tensor, count: int) -> Tensor:
    return value.new_zeros((*value.shape[:-1], count)).scatter_add(-1, ids.expand(value.shape), value)
