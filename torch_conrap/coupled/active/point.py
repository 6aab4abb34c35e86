"""A point of one model, held to twice the digits, and the certificate there. These are compiled loops.

Each unknown has a *primal* quantity between two ends: a variable's value, or a row's total. Its *dual* quantity is
minus the variable's slope, or the row's multiplier. That may be positive only at the upper end, and negative only at
the lower one. All sums are taken without rounding, so neither a huge value nor a huge multiplier can hide an error.
"""

from math import inf
from typing import NamedTuple

from torch_conrap.backends.cpu.loops import Floats
from torch_conrap.coupled.active.matrix import Matrix, fill
from torch_conrap.coupled.running_sums import rounding_of_sum
from torch_conrap.coupled.tolerances import EXACT, NEXT_TO_NOTHING, NOISE, STALL, counted

# Dekker's factor, which cuts a float into halves whose products are exact.
_SPLITTER = 2.0**27 + 1


class Vectors(NamedTuple):
    """A model's data for each unknown, in the order of ``Field``."""

    lower: Floats
    upper: Floats
    offset: Floats
    offset_size: Floats
    curvature: Floats
    centre: Floats
    anchor: Floats
    tilt: Floats


class Point(NamedTuple):
    """An unknown is ``value + rest``. A ``shift`` of a row's ends or of a slope settles a conflict of rounding."""

    value: Floats
    rest: Floats
    shift: Floats
    x: Floats  # the entries


class Margins(NamedTuple):
    """The quantities of each unknown."""

    below: Floats  # the distance of the primal one from its lower end
    above: Floats
    dual: Floats
    size: Floats  # of the terms of its sum: a variable's slope, or a row's total
    tolerance: Floats  # of that sum
    noise: Floats  # its rounding


class Sums(NamedTuple):
    """Each is ``total + lost``."""

    total: Floats
    lost: Floats
    size: Floats  # of its terms
    doubt: Floats  # the size of those in `lost`


def _add_product(sums: Sums, at: int, factor: float, value: float, rest: float) -> None:
    product = factor * value
    high = _SPLITTER * factor - (_SPLITTER * factor - factor)
    upper = _SPLITTER * value - (_SPLITTER * value - value)
    low, lower = factor - high, value - upper
    lost = high * upper - product + high * lower + low * upper + low * lower + rounding_of_sum(sums.total[at], product)
    sums.lost[at] += lost + factor * rest
    sums.doubt[at] += abs(lost) + abs(factor * rest)
    sums.total[at] += product
    sums.size[at] += abs(product)


def _add_columns(matrix: Matrix, data: Vectors, point: Point, sums: Sums) -> None:
    for unknown in range(matrix.size):
        value, anchor, rest = point.value[unknown], data.anchor[unknown], point.rest[unknown]
        amount, more = value - anchor, rounding_of_sum(value, -anchor) + rest
        for at in range(matrix.starts[unknown], matrix.starts[unknown + 1] if amount != 0 or more != 0 else 0):
            _add_product(sums, matrix.places[at], matrix.values[at], amount, more)


def _add_objective(matrix: Matrix, data: Vectors, point: Point, sums: Sums) -> None:
    """Start the sums with all that is not sparse, and add up the entries from their pieces."""
    length = matrix.length
    for each in sums:
        fill(each, matrix.size, 0.0)
    for entry in range(length):
        amount = more = 0.0
        for piece in range(entry, matrix.pieces * length, length):
            way = point.value[piece] - data.anchor[piece]
            more += (
                rounding_of_sum(point.value[piece], -data.anchor[piece])
                + rounding_of_sum(amount, way)
                + point.rest[piece]
            )
            amount += way
        point.x[entry] = amount + more
        row = matrix.dense[entry * length * matrix.is_dense :]
        for other in range(length if matrix.is_dense and amount != 0 else 0):
            _add_product(sums, other, row[other], amount, more)
    for each in sums:
        for piece in range(length, matrix.pieces * length):
            each[piece] = each[piece - length]
    for unknown in range(matrix.size):
        value, centre, curvature = point.value[unknown], data.centre[unknown], data.curvature[unknown]
        _add_product(sums, unknown, 1.0, data.offset[unknown], 0.0)
        _add_product(sums, unknown, 1.0, data.tilt[unknown], 0.0)
        sums.size[unknown] += data.offset_size[unknown]
        if curvature != 0:
            more = rounding_of_sum(value, -centre) + point.rest[unknown]
            _add_product(sums, unknown, curvature, value - centre, more)


def _cost(data: Vectors, at: int) -> float:
    return abs(data.offset[at]) + abs(data.tilt[at]) + data.offset_size[at]


def _least_data(matrix: Matrix, data: Vectors) -> tuple[float, float]:
    """Return the least cost and the least amount that are not 0, in the matrix's units."""
    cost = amount = inf
    for at in range(matrix.size):
        unit = matrix.unit[at]
        for end in (data.lower[at], data.upper[at]):
            if abs(end) > NEXT_TO_NOTHING:
                amount = min(amount, abs(end) / unit if at < matrix.variables else abs(end) * unit)
        if at < matrix.variables and data.lower[at] < data.upper[at]:
            own = _cost(data, at)
            if own > 0:
                cost = min(cost, own * unit)
    return cost, amount


def measure(
    matrix: Matrix, data: Vectors, point: Point, margins: Margins, sums: Sums, rounding: float
) -> tuple[float, float]:
    """Find the margins, and return the largest violation of the KKT conditions as a share of its tolerance.

    Also return by how many times the terms of any sum exceed what it is measured against. That is ``inf`` if
    even twice the digits leave a slope in doubt. Rows may conflict by ``rounding`` of their size.
    """
    below, above, dual, size, tolerance, noise = margins
    total, lost, _, doubt = sums
    _add_objective(matrix, data, point, sums)
    _add_columns(matrix, data, point, sums)
    least_cost, least_amount = _least_data(matrix, data)
    worst = cancellation = 0.0
    for at in range(matrix.size):
        if not abs(total[at] + lost[at]) < inf:
            return inf, 0.0
        lower, upper = data.lower[at], data.upper[at]
        is_variable, is_plain = at < matrix.variables, data.offset[at] == data.tilt[at] == 0
        if is_variable:  # a cost that is exact excuses nothing, however large
            own = least_cost / matrix.unit[at]
            if matrix.diagonal[at] > 0:
                own = min(own, matrix.diagonal[at] * (least_amount * matrix.unit[at] + abs(point.value[at])))
            own += data.offset_size[at]
            most_shift = EXACT * size[at]
        else:
            end = abs(lower if total[at] - lower < upper - total[at] else upper)
            size[at] += end if end < inf else 0.0
            own = data.offset_size[at] + abs(data.offset[at]) + end + least_amount / matrix.unit[at]
            most_shift = rounding * size[at]
        scale = counted(size[at], own)
        if is_variable and own < inf and is_plain and matrix.diagonal[at] == 0:
            scale += own  # with no cost of its own, its terms may all be rounding
        if scale > 0:
            cancellation = max(cancellation, size[at] / scale)
        if not abs(point.shift[at]) <= most_shift:
            point.shift[at] = 0.0
        noise[at] = NOISE * (doubt[at] + abs(point.shift[at]) + NOISE * NOISE * size[at])
        tolerance[at] = EXACT * scale + noise[at]

        primal, more, dual[at] = total[at], lost[at] - point.shift[at], point.value[at]
        if is_variable:
            primal, more, dual[at] = point.value[at], point.rest[at], -total[at] - lost[at] - point.shift[at]
        cost = _cost(data, at) + matrix.diagonal[at] * abs(primal) if is_variable and lower < upper else 0.0
        if cost > 0 and max(STALL * max(cost, scale), abs(dual[at])) < NOISE * doubt[at]:
            cancellation = inf
        below[at], above[at] = primal - lower + more, upper - primal - more
        to_end = above[at] if dual[at] > 0 else below[at]
        if dual[at] == 0:
            violation = max(0.0, -below[at], -above[at])
        else:
            violation = (abs(dual[at]) if to_end != 0 else 0.0) if is_variable else abs(to_end)
        if violation > worst * tolerance[at]:
            worst = min(violation / tolerance[at], 1 / EXACT)
    return worst, cancellation
