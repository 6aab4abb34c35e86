"""What a ray that nothing stops proves. It is checked against the data, sum by sum. These are compiled loops.

A primal ray is a direction along which the cost falls for ever. A dual one adds up some rows to one that every point
within the bounds breaks, as in Farkas's lemma.
"""

from math import inf

from torch_conrap.coupled.active.inverse import Direction, multiply
from torch_conrap.coupled.active.matrix import Matrix, fill
from torch_conrap.coupled.active.point import Margins, Point, Sums, Vectors, rounding_of
from torch_conrap.coupled.tolerances import EXACT, STALL


def is_proof(
    matrix: Matrix,
    data: Vectors,
    point: Point,
    margins: Margins,
    sums: Sums,
    ray: Direction,
    is_primal: bool,
    of_rows: float,
) -> bool:
    """Tell whether a ray gains more than rounding. If not, shift its gain into the sums along it, by their sizes.

    The gain must show both at the point, where an error of the ray costs little, and in the data alone.
    """
    is_flat = multiply(matrix, ray).curvature == 0
    sizes = sums.total
    fill(sizes, matrix.size, 0.0)
    at_point = in_data = doubt = error = size = 0.0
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
        doubt += abs(weight) * margins.tolerance[at] / EXACT + abs(datum)
        size += abs(weight) * margins.size[at]
        for place in range(matrix.starts[at], matrix.starts[at + 1]):
            sizes[matrix.places[place]] += abs(weight * matrix.values[place])
    for at in range(matrix.variables if is_primal else 0, matrix.size if is_primal else matrix.variables):
        rate = ray.image[at]
        if abs(rate) <= STALL * sizes[at]:
            continue
        if not is_primal:
            datum = rate * ((data.lower[at] if rate > 0 else data.upper[at]) - data.anchor[at])
            in_data += datum
            doubt += abs(datum)
        elif abs(data.upper[at] if rate > 0 else data.lower[at]) < inf:
            in_data = -inf
    if is_flat and min(at_point - STALL * error, in_data) > rounding_of(is_primal, of_rows) * doubt:
        return True
    for at in range(matrix.size if at_point > 0 else 0):
        if ray.move[at] != 0:
            point.shift[at] += (at_point if ray.move[at] > 0 else -at_point) / size * margins.size[at]
    return False
