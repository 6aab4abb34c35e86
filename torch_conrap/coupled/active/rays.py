"""What a ray that nothing stops proves. It is checked against the data, sum by sum. These are compiled loops.

A primal ray is a direction along which the cost falls for ever. A dual one adds up some rows to one that every point
within the bounds breaks, as in Farkas's lemma.
"""

from math import inf

from torch_conrap.coupled.active.inverse import Direction, multiply
from torch_conrap.coupled.active.matrix import Matrix, fill
from torch_conrap.coupled.active.point import Margins, Point, Sums, Vectors
from torch_conrap.coupled.tolerances import EXACT, NEXT_TO_NOTHING, STALL

PROOF, SHIFTED, IN_VAIN = range(3)


def judge(
    matrix: Matrix,
    data: Vectors,
    point: Point,
    margins: Margins,
    sums: Sums,
    ray: Direction,
    spare: Direction,
    is_primal: bool,
    of_rows: float,
) -> int:
    """Tell whether a ray gains more than rounding. If not, shift its gain into the sums along it, by their sizes.

    The gain must show both at the point, where an error of the ray costs little, and in the data alone.
    """
    is_flat = multiply(matrix, ray).curvature == 0
    sizes = sums.total
    fill(sizes, matrix.size, 0.0)
    rounding = EXACT if is_primal else of_rows  # costs count as exact
    nothing = 0.0 if is_primal else NEXT_TO_NOTHING * min(1.0, _largest_row(matrix, margins, ray.support[0], spare))
    at_point = in_data = doubt = error = room = negligible = 0.0
    for at in range(matrix.size):
        weight = ray.move[at]
        if weight == 0:
            continue
        excess, datum = weight * margins.dual[at], -weight * data.offset[at]
        if not is_primal:
            excess = -abs(weight) * (margins.above[at] if weight > 0 else margins.below[at])
            datum = weight * (data.offset[at] - (data.upper[at] if weight > 0 else data.lower[at]))
        at_point += excess
        error += abs(excess)
        in_data += datum
        doubt += rounding * (abs(weight) * margins.tolerance[at] / EXACT + abs(datum))
        room += weight * _room(point, margins, at, weight, rounding)
        if margins.size[at] <= nothing:
            negligible += abs(weight) * margins.size[at]
        for place in range(matrix.starts[at], matrix.starts[at + 1]):
            sizes[matrix.places[place]] += abs(weight * matrix.values[place])
    for at in range(matrix.variables if is_primal else 0, matrix.size if is_primal else matrix.variables):
        rate = ray.image[at]
        if abs(rate) <= STALL * sizes[at]:
            continue
        if not is_primal:
            datum = rate * ((data.lower[at] if rate > 0 else data.upper[at]) - data.anchor[at])
            in_data += datum
            doubt += rounding * abs(datum)
        elif abs(data.upper[at] if rate > 0 else data.lower[at]) < inf:
            in_data = -inf
    if is_flat and min(at_point - STALL * error, in_data) > doubt + 2 * negligible:
        return PROOF
    if not 0 < at_point <= room + 2 * negligible:
        return IN_VAIN
    share = at_point / room if room > at_point else 1.0
    more = (at_point - share * room) / negligible if negligible > 0 else 0.0
    for at in range(matrix.size):
        if ray.move[at] != 0:
            point.shift[at] += share * _room(point, margins, at, ray.move[at], rounding)
            if margins.size[at] <= nothing:  # this is beyond what the certificate allows a shift
                data.offset[at] -= more * (margins.size[at] if ray.move[at] > 0 else -margins.size[at])
    return SHIFTED


def _room(point: Point, margins: Margins, at: int, side: float, rounding: float) -> float:
    """Return by how much a sum's shift may still change to a side."""
    most = (1 - STALL) * rounding * margins.size[at]
    return (most if side > 0 else -most) - point.shift[at]


def _largest_row(matrix: Matrix, margins: Margins, start: int, spare: Direction) -> float:
    """Return the size of the largest row that entries and rows tie to an unknown."""
    is_seen, _, waiting = spare
    fill(is_seen, matrix.size, 0.0)
    is_seen[start], waiting[0] = 1.0, start
    count, most = 1, 0.0
    while count:
        count -= 1
        unknown = waiting[count]
        if unknown >= matrix.variables:
            most = max(most, margins.size[unknown])
        for at in range(matrix.starts[unknown], matrix.starts[unknown + 1]):
            if not is_seen[matrix.places[at]]:
                is_seen[matrix.places[at]], waiting[count] = 1.0, matrix.places[at]
                count += 1
    return most
