"""The linear maps from entries to the rows of a limit. Vectors lie along the last axis, and the others broadcast."""

from collections.abc import Sequence
from functools import cache, reduce
from operator import add
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_conrap.backends.cpu.loops import Floats
from torch_conrap.coupled.matrices import (
    Coordinates,
    Dense,
    Matrix,
    Sparse,
    added_by_id,
    nonzeros_of,
    outer_product,
    picked,
    times,
)
from torch_conrap.coupled.model import Model, as_array
from torch_conrap.coupled.running_sums import running_sum
from torch_conrap.problem.reductions import Reduction, Segments
from torch_conrap.pytorch_state import is_plain_eager, surely_at_most

# Up to these many entries a scatter, which adds them one by one, and a matrix product are exact enough for a limit.
_SHORT_SCATTER = 2**10
_SHORT_PRODUCT = 2**16
# Up to this many entries, a product is several times faster than a sum along a very short axis.
_SMALL_PLAN = 64
# Up to this many partial sums, the active set is faster on their triangle than with a variable for each.
_SHORT_CHAIN = 128


class Partition:
    """Each entry counts in at most one of ``count`` rows. This one has a single row that holds them all, or none."""

    def __init__(self, length: int, count: int = 1) -> None:
        self.length = length
        self.count = count

    def sum(self, value: Tensor) -> Tensor:
        """Return the total of each row."""
        return Reduction(self.length).sum(value) if self.count else value[..., :0]

    def exact_sum(self, value: Tensor) -> Tensor:
        """Do as ``sum``, with a rounding that does not grow with the length."""
        return self.sum(value)

    def max(self, value: Tensor) -> Tensor:
        """Return the largest value in each row."""
        return Reduction(self.length).max(value)

    def spread(self, value: Tensor) -> Tensor:
        """Hand each entry the value of its row. This is the transpose of ``sum``."""
        return value if self.count else value.new_zeros((*value.shape[:-1], 1))

    def absolute(self) -> Self:
        """Return the map of the coefficients' sizes."""
        return self

    def dense(self, like: Tensor) -> Tensor:
        """Return the map as a matrix."""
        return self._whole(self.spread(torch.eye(self.count, dtype=like.dtype, device=like.device)))

    def write(self, model: Model, first: int, rates: Floats | None, *, is_sparse: bool) -> None:
        """Give some rows of a model their coefficients. Each entry counts at its rate."""
        if self.count:
            model.add_terms(np.full(self.length, first), np.arange(self.length), 1.0, rates)

    def _whole(self, value: Tensor) -> Tensor:
        return value if value.shape[-1] == self.length else value.expand(*value.shape[:-1], self.length)


class Groups(Partition):
    """Rows by id. The entries with the id -1 are kept in one more segment, which no result shows."""

    def __init__(self, ids: Tensor, count: int) -> None:
        super().__init__(ids.shape[0], count)
        self.given = ids
        self._ids: Tensor | None = None
        self._members: Tensor | None = None

    @property
    def ids(self) -> Tensor:
        """The segment of each entry."""
        if self._ids is None:
            self._ids = self.given.remainder(self.count + 1)
        return self._ids

    @property
    def members(self) -> Tensor | None:
        """The size of each group, if that can be read."""
        if self._members is None and is_plain_eager(self.given):
            self._members = self.ids.bincount(minlength=self.count + 1)[:-1]
        return self._members

    def sum(self, value: Tensor) -> Tensor:
        if value.shape[-1] == 1 and self.members is not None:
            return torch.where(self.members > 0, value * self.members, 0.0)
        return added_by_id(self._whole(value), self.ids, self.count + 1)[..., :-1]

    def exact_sum(self, value: Tensor) -> Tensor:
        is_short = surely_at_most(self.length, _SHORT_SCATTER) or (
            self.members is not None and (self.members <= _SHORT_SCATTER).all()
        )
        return self.sum(value) if is_short else Segments(self.ids, self.count + 1).sum(value)[..., :-1]

    def max(self, value: Tensor) -> Tensor:
        return Segments(self.ids, self.count + 1).max(value)[..., :-1]

    def spread(self, value: Tensor) -> Tensor:
        return picked(torch.cat([value, value.new_zeros((*value.shape[:-1], 1))], -1), self.ids)

    def write(self, model: Model, first: int, rates: Floats | None, *, is_sparse: bool) -> None:
        ids = self.given.numpy(force=True)
        (members,) = (ids >= 0).nonzero()
        model.add_terms(ids[members] + first, members, 1.0, rates)


class Lines(Partition):
    """The rows of a flattened ``shape``, or with ``axis=-2`` its columns. ``axis`` is the one that is added up."""

    def __init__(self, shape: tuple[int, int], axis: int) -> None:
        super().__init__(shape[0] * shape[1], shape[0] if axis == -1 else shape[1])
        self.shape = shape
        self.axis = axis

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
        if surely_at_most(self.length, _SMALL_PLAN):
            return value @ self.dense(value).T
        return value.reshape(*value.shape[:-1], *self.shape).sum(self.axis)

    def max(self, value: Tensor) -> Tensor:
        return Reduction(self.shape[self.axis]).max(self.fold(self._whole(value))).squeeze(-1)

    def spread(self, value: Tensor) -> Tensor:
        return value.unsqueeze(self.axis).expand(*value.shape[:-1], *self.shape).reshape(*value.shape[:-1], self.length)

    def write(self, model: Model, first: int, rates: Floats | None, *, is_sparse: bool) -> None:
        entries = np.arange(self.length)
        model.add_terms(first + np.divmod(entries, self.shape[1])[0 if self.axis == -1 else 1], entries, 1.0, rates)


class DenseRows:
    """Rows with any coefficients, of shape ``(..., count, length)``. The methods are those of a ``Partition``."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.count, self.length = matrix.shape[-2:]

    def sum(self, value: Tensor) -> Tensor:
        return times(self.matrix, value.expand(*value.shape[:-1], self.length))

    def exact_sum(self, value: Tensor) -> Tensor:
        is_short = surely_at_most(self.length, _SHORT_PRODUCT)
        return self.sum(value) if is_short else (self.matrix * value.unsqueeze(-2)).sum(-1)

    def spread(self, value: Tensor) -> Tensor:
        return times(self.matrix.transpose(-1, -2), value)

    def absolute(self) -> "DenseRows":
        return DenseRows(self.matrix.abs())

    def dense(self, like: Tensor) -> Tensor:
        return self.matrix

    def write(self, model: Model, first: int, rates: Floats | None, *, is_sparse: bool) -> None:
        rows, entries, values = nonzeros_of(as_array(self.matrix))
        model.add_terms(rows + first, entries, values, rates)

    def gradient(self, per_row: Tensor, per_entry: Tensor) -> Tensor:
        """Return the gradient of ``per_row' A per_entry`` in the operand that holds the coefficients."""
        return outer_product(per_row, per_entry, self.matrix)


class SparseRows:
    """Rows by their coordinates. The methods are those of ``DenseRows``."""

    def __init__(self, given: Coordinates, count: int, length: int) -> None:
        self.given = given
        self.count = count
        self.length = length

    def sum(self, value: Tensor) -> Tensor:
        return added_by_id(self._products(value), self.given.rows, self.count)

    def exact_sum(self, value: Tensor) -> Tensor:
        rows = self.given.rows
        is_short = self.length <= _SHORT_SCATTER or (is_plain_eager(rows) and (rows.bincount() <= _SHORT_SCATTER).all())
        return self.sum(value) if is_short else Segments(self.given.rows, self.count).sum(self._products(value))

    def spread(self, value: Tensor) -> Tensor:
        return added_by_id(self.given.values * picked(value, self.given.rows), self.given.columns, self.length)

    def absolute(self) -> "SparseRows":
        return SparseRows(self.given._replace(values=self.given.values.abs()), self.count, self.length)

    def write(self, model: Model, first: int, rates: Floats | None, *, is_sparse: bool) -> None:
        rows, entries, values = self.given
        model.add_terms(rows.numpy(force=True) + first, entries.numpy(force=True), as_array(values), rates)

    def gradient(self, per_row: Tensor, per_entry: Tensor) -> Tensor:
        return picked(per_row, self.given.rows) * picked(per_entry, self.given.columns)

    def _products(self, value: Tensor) -> Tensor:
        return self.given.values * (value if value.shape[-1] == 1 else picked(value, self.given.columns))


class Prefixes:
    """A row for each partial sum."""

    def __init__(self, length: int) -> None:
        self.count = self.length = length

    def sum(self, value: Tensor) -> Tensor:
        return running_sum(value.expand(*value.shape[:-1], self.length))

    def exact_sum(self, value: Tensor) -> Tensor:
        return self.sum(value)

    def spread(self, value: Tensor) -> Tensor:
        return running_sum(value, backwards=True)

    def absolute(self) -> Self:
        return self

    def write(self, model: Model, first: int, rates: Floats | None, *, is_sparse: bool) -> None:
        """A long chain gets a variable for each level, with ``level[t - 1] + rate[t] * x[t] - level[t] == 0``."""
        if self.length <= _SHORT_CHAIN and not is_sparse:
            rows, entries = _triangle(self.length)
            model.add_terms(rows + first, entries, 1.0, rates)
            return

        def start(x: Floats, multiplier: Floats) -> tuple[Floats, Floats]:
            levels = self.sum(torch.from_numpy(x if rates is None else rates * x))
            return levels.numpy(), self.spread(torch.from_numpy(multiplier[:, first : first + self.count])).numpy()

        steps = np.arange(self.length)
        levels, balances = model.add_defined(self.length, 0.0, start)
        model.add_terms(balances, steps, 1.0, rates)
        model.add_coefficients(balances[1:], levels[:-1], 1.0)
        model.add_coefficients(steps + first, levels, 1.0)


_triangle = cache(np.tril_indices)

Pattern: TypeAlias = Partition | DenseRows | SparseRows | Prefixes


class Jacobian(NamedTuple):
    """The derivative of a limit's rows: a pattern applied to ``rate * x``. None stands for a rate of 1."""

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

    def absolute(self) -> "Jacobian":
        """Return the map of the coefficients' sizes."""
        return Jacobian(self.pattern.absolute(), None if self.rate is None else self.rate.abs())


class Stack:
    """Several Jacobians, one above the other. The methods are those of one."""

    def __init__(self, parts: Sequence[Jacobian]) -> None:
        self.parts = parts
        self.counts = [part.pattern.count for part in parts]

    def times(self, x: Tensor) -> Tensor:
        return joined([part.times(x) for part in self.parts])

    def transposed(self, value: Tensor) -> Tensor:
        pieces = split(value, self.counts)
        first, last = self.parts[0].pattern, self.parts[-1].pattern
        if len(pieces) == 2 and isinstance(first, Lines) and isinstance(last, Lines):  # with no copy of either side
            plan = pieces[0].unsqueeze(first.axis) + pieces[1].unsqueeze(last.axis)
            return plan.reshape(*value.shape[:-1], first.length)
        return reduce(add, [part.transposed(piece) for part, piece in zip(self.parts, pieces, strict=True)])

    def absolute(self) -> "Stack":
        return Stack([part.absolute() for part in self.parts])


def rows_of(matrix: Matrix) -> DenseRows | SparseRows:
    """Return rows that are 0 just where ``P x`` is."""
    if isinstance(matrix, Sparse):
        return SparseRows(matrix.given, matrix.length, matrix.length)
    return DenseRows(matrix.matrix if isinstance(matrix, Dense) else matrix.factors.mT)


def joined(parts: Sequence[Tensor], axis: int = -1) -> Tensor:
    """Do as ``torch.cat``, without a copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)


def split(value: Tensor, counts: Sequence[int]) -> Sequence[Tensor]:
    """Undo ``joined``."""
    return [value] if len(counts) == 1 else value.split(list(counts), -1)
