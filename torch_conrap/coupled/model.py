"""A flat batch of quadratic programs in NumPy arrays. It is all that the active set and the engine know.

    minimise  x' P x / 2 + sum(offset * v + curvature * (v - centre)**2 / 2)
    with      lower <= v <= upper,  and for each row  lower <= offset + A (v - anchor) <= upper

An entry of ``x`` is cut at its kinks into *pieces*, and is the sum of their ``v - anchor``. So a kink is only a bound.
Any further variables are defined by rows of their own.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

from torch_conrap.backends.cpu.loops import Floats, Places

Values: TypeAlias = Floats | float
# From the entries and the multipliers to the values of some further variables, and to the multipliers of their rows.
Definition: TypeAlias = Callable[[Floats, Floats], tuple[Floats, Floats]]


class Field(IntEnum):
    """The data of a variable or of a row. Those that are not given are 0."""

    LOWER = 0
    UPPER = 1
    OFFSET = 2
    OFFSET_SIZE = 3  # of what has cancelled in it
    CURVATURE = 4
    CENTRE = 5
    ANCHOR = 6
    TILT = 7  # a further offset, which is kept apart since it may be far larger


class Arrays(NamedTuple):
    """A whole model. The rows are numbered after the variables. A batch axis of 1 is shared."""

    vectors: Floats  # by problem, field, and variable or row
    firsts: Places  # of the sparse places: a row of `A`, or a variable for a place of `P`
    seconds: Places
    values: Floats


class Model:
    """Puts a model together. Each value has a batch axis, and those of the pieces have one for them before it."""

    def __init__(self, count: int, length: int, pieces: int, fields: dict[Field, Values]) -> None:
        self.count = count
        self.length = length
        self.pieces = pieces
        self.variables = pieces * length
        self.rows = 0
        self.dense: Floats | None = None
        # The first variables of the stretches that add up to `x`.
        self.addends = range(0, self.variables, length)
        self.definitions: list[tuple[slice, slice, Definition]] = []
        self._of_pieces = fields
        self._of_variables: list[tuple[slice, dict[Field, Values]]] = []
        self._of_rows: list[tuple[slice, dict[Field, Values]]] = []
        self._hessian: list[tuple[Places, Places, Values]] = []
        self._coefficients: list[tuple[Places, Places, Values]] = []

    def add_variables(self, size: int, fields: dict[Field, Values]) -> int:
        """Return the number of the first."""
        self._of_variables.append((slice(self.variables, self.variables + size), fields))
        self.variables += size
        return self.variables - size

    def add_rows(self, size: int, fields: dict[Field, Values]) -> int:
        """Return the number of the first."""
        self._of_rows.append((slice(self.rows, self.rows + size), fields))
        self.rows += size
        return self.rows - size

    def add_defined(self, size: int, curvature: float, definition: Definition | None = None) -> tuple[Places, Places]:
        """Add free variables, each with a row whose other terms it equals. Return the numbers of both."""
        first = self.add_variables(size, {Field.LOWER: -np.inf, Field.UPPER: np.inf, Field.CURVATURE: curvature})
        row = self.add_rows(size, {})
        if definition is not None:
            self.definitions.append((slice(first, first + size), slice(row, row + size), definition))
        variables, rows = np.arange(first, first + size), np.arange(row, row + size)
        self.add_coefficients(rows, variables, -1.0)
        return variables, rows

    def link(self) -> None:
        """Give each entry a variable of its own, so that no matrix is repeated for its pieces."""
        variables, rows = self.add_defined(self.length, 0.0)
        self.add_terms(rows, np.arange(self.length), 1.0)
        self.addends = range(variables[0], variables[0] + 1)

    def add_coefficients(self, rows: Places, variables: Places, values: Values) -> None:
        """Add to ``A``."""
        self._coefficients.append((rows, variables, values))

    def add_terms(self, rows: Places, entries: Places, values: Values, rates: Floats | None = None) -> None:
        """Add multiples of some entries to rows, each at its entry's rate. That may differ from piece to piece."""
        is_by_piece = rates is not None and rates.ndim == 3
        for piece, first in enumerate(
            range(0, self.pieces * self.length, self.length) if is_by_piece else self.addends
        ):
            own = values
            if rates is not None:
                rate = rates[piece] if is_by_piece else rates
                own = values * (rate if rate.shape[-1] == 1 else rate.take(entries, -1))
            self._coefficients.append((rows, entries + first if first else entries, own))

    def add_hessian(self, ones: Places, others: Places, values: Values) -> None:
        """Add to the sparse places of ``P``, of which both triangles are given."""
        self._hessian += [(ones + one, others + other, values) for one in self.addends for other in self.addends]

    def first_kinks(self) -> Values:
        """Return where each entry's first piece ends, or 0 if it has no other."""
        return np.asarray(self._of_pieces[Field.UPPER])[0] if self.pieces > 1 else 0.0

    def arrays(self) -> Arrays:
        """Return all that has been added."""
        vectors = np.zeros((self.count, len(Field), self.variables + self.rows))
        of_pieces = vectors[..., : self.pieces * self.length].reshape(self.count, len(Field), self.pieces, self.length)
        for field, value in self._of_pieces.items():
            of_pieces[:, field].swapaxes(0, 1)[...] = value
        for part, stretches in ((vectors, self._of_variables), (vectors[..., self.variables :], self._of_rows)):
            for places, fields in stretches:
                for field, value in fields.items():
                    part[:, field, places] = value
        blocks = [*self._hessian, *self._coefficients]
        stored = sum([len(ones) for ones, _, _ in blocks])
        batch = max([len(value) for _, _, value in blocks if not isinstance(value, float)], default=1)
        firsts, seconds = np.empty((2, stored), np.int64)
        values = np.empty((batch, stored))
        start = 0
        for ones, others, value in blocks:
            places = slice(start, start := start + len(ones))
            firsts[places], seconds[places], values[:, places] = ones, others, value
        firsts[sum([len(ones) for ones, _, _ in self._hessian]) :] += self.variables
        return Arrays(vectors, firsts, seconds, values)


def as_array(value: Tensor) -> Floats:
    """Return a tensor on the CPU, with a batch axis."""
    array = value.numpy(force=True)
    return array if array.ndim > 1 else array[None]
