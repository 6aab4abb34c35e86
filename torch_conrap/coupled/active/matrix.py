"""The symmetric matrix ``K = [H A'; A 0]`` of one model. These are compiled loops.

Its *unknowns* are the values of the variables, and after those the multipliers of the rows.
"""

from math import exp, inf, log, sqrt
from typing import NamedTuple

from torch_conrap.backends.cpu.loops import Floats, Places

# Sweeps that bring each column's mean to 1. Geometric means undo the caller's units, and plain ones outliers.
_GEOMETRIC_SWEEPS = 4
_SWEEPS = 2
# Coefficients that differ by less than this need only the second kind.
_WIDE = 2.0**26

# With up to this many unknowns, the rounding of a solve stays within the digits that the tolerances spare.
SMALL = 2**10


class Matrix(NamedTuple):
    """``H`` is a diagonal, plus sparse places, plus a ``dense`` matrix on the entries that the first variables make."""

    size: int
    variables: int
    length: int  # of the entries
    pieces: int  # the variables of each, which lie `length` apart
    is_dense: int
    starts: Places  # of each unknown's column
    places: Places
    values: Floats
    curvature: Floats
    dense: Floats
    diagonal: Floats  # of `H`
    unit: Floats  # of each unknown, in which the coefficients of `A` are about 1


class Coordinates(NamedTuple):
    """The sparse places of ``H``, and those of ``A`` without their mirror images."""

    stored: int
    firsts: Places
    seconds: Places
    values: Floats


def fill(values: Floats, count: int, value: float) -> None:
    """Set the first values of an array."""
    for at in range(count):
        values[at] = value


def assemble(matrix: Matrix, given: Coordinates) -> None:
    """Sort the coordinates into columns, and find the diagonal."""
    starts, diagonal = matrix.starts, matrix.diagonal
    for unknown in range(matrix.size + 1):
        starts[unknown] = 0
    for at in range(given.stored):
        if given.values[at] != 0:
            starts[given.seconds[at]] += 1
            starts[given.firsts[at]] += given.firsts[at] >= matrix.variables
    for unknown in range(matrix.size):
        starts[unknown + 1] += starts[unknown]
        diagonal[unknown] = matrix.curvature[unknown]
    for at in range(given.stored):
        first, second, value = given.firsts[at], given.seconds[at], given.values[at]
        for _ in range((value != 0) * (1 + (first >= matrix.variables))):
            starts[second] -= 1
            matrix.places[starts[second]] = first
            matrix.values[starts[second]] = value
            first, second = second, first
        if first == second:
            diagonal[first] += value
    for piece in range(matrix.pieces * matrix.is_dense):
        for entry in range(matrix.length):
            diagonal[piece * matrix.length + entry] += matrix.dense[entry * (matrix.length + 1)]


def balance(matrix: Matrix, largest: Floats) -> None:
    """Find the units. They do not depend on the costs, unless a variable is in no row."""
    unit, variables = matrix.unit, matrix.variables
    fill(unit, matrix.size, 1.0)
    least, most = inf, 0.0
    fill(largest, matrix.size, 0.0)
    for row in range(variables, matrix.size):
        for at in range(matrix.starts[row], matrix.starts[row + 1]):
            size, variable = abs(matrix.values[at]), matrix.places[at]
            least, most = min(least, size), max(most, size)
            largest[row], largest[variable] = max(largest[row], size), max(largest[variable], size)
    for sweep in range(0 if most > _WIDE * least else _GEOMETRIC_SWEEPS, _GEOMETRIC_SWEEPS + _SWEEPS):
        is_geometric = sweep < _GEOMETRIC_SWEEPS
        for unknown in range(matrix.size - 1, -1, -1):
            total = count = 0.0
            for at in range(matrix.starts[unknown], matrix.starts[unknown + 1]):
                other, size = matrix.places[at], abs(matrix.values[at])
                # What is tiny in both its row and its column says nothing of their units.
                if max(unknown, other) >= variables and size * _WIDE > min(largest[unknown], largest[other]):
                    size *= unit[other]
                    total += log(size) if is_geometric else size
                    count += 1
            unit[unknown] = -1.0 if count == 0 else exp(-total / count) if is_geometric else count / total
    total = count = 0.0
    for unknown in range(variables):
        if unit[unknown] > 0 and matrix.diagonal[unknown] > 0:
            total += unit[unknown] * sqrt(matrix.diagonal[unknown])
            count += 1
    usual = total / count if count > 0 else 1.0
    for unknown in range(matrix.size):
        if unit[unknown] < 0:
            unit[unknown] = usual / sqrt(matrix.diagonal[unknown]) if matrix.diagonal[unknown] > 0 else 1.0


def times_dense(matrix: Matrix, move: Floats, image: Floats) -> None:
    """Set ``image`` to the dense part's product."""
    length = matrix.length
    fill(image, matrix.size, 0.0)
    if not matrix.is_dense:
        return
    for entry in range(length):
        amount = move[entry]
        for piece in range(1, matrix.pieces):
            amount += move[piece * length + entry]
        if amount != 0:
            row = matrix.dense[entry * length :]
            for other in range(length):
                image[other] += amount * row[other]
    for piece in range(1, matrix.pieces):
        copy = image[piece * length :]
        for entry in range(length):
            copy[entry] = image[entry]


def add_column(matrix: Matrix, unknown: int, amount: float, image: Floats) -> None:
    """Add a multiple of a column, without its dense part."""
    image[unknown] += amount * matrix.curvature[unknown]
    places, values = matrix.places, matrix.values
    for at in range(matrix.starts[unknown], matrix.starts[unknown + 1]):
        image[places[at]] += amount * values[at]
