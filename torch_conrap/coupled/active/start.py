"""Making a start of any point, and undoing what a poor one has left. These are compiled loops."""

from math import inf

from torch_conrap.backends.cpu.loops import Places
from torch_conrap.coupled.active.inverse import Inverse
from torch_conrap.coupled.active.matrix import Matrix
from torch_conrap.coupled.active.point import Margins, Point, Vectors
from torch_conrap.coupled.tolerances import FAR_TIE


def place(matrix: Matrix, data: Vectors, point: Point, is_wanted: Places, is_warm: int) -> None:
    """Put the entries into their pieces, and guess the basis."""
    for piece in range(matrix.pieces):
        for entry in range(matrix.length):
            point.value[piece * matrix.length + entry] = point.x[entry]
            point.rest[piece * matrix.length + entry] = 0.0
    for at in range(matrix.size):
        lower, upper, value = data.lower[at], data.upper[at], point.value[at]
        if not abs(value) < inf:
            value = 0.0
        if at < matrix.variables:
            value = min(max(value, lower), upper)
            is_wanted[at] = lower < value < upper and (is_warm > 0 or -lower == upper == inf)
        else:
            value = value if abs(upper if value > 0 else lower) < inf else 0.0
            is_wanted[at] = lower == upper or value != 0
        if value != point.value[at]:
            point.value[at], point.rest[at] = value, 0.0


def snap(matrix: Matrix, data: Vectors, point: Point, margins: Margins, is_wanted: Places) -> bool:
    """Put at 0 the smaller of each slack and its price, which a barrier leaves. Tell whether anything has moved."""
    amounts = slopes = 0.0
    for at in range(matrix.variables):
        amounts += abs(point.value[at]) / matrix.unit[at]
        slopes += margins.size[at] * matrix.unit[at]
    has_moved = False
    for at in range(matrix.variables):
        dual, unit = margins.dual[at], matrix.unit[at]
        distance = margins.above[at] if dual > 0 else margins.below[at]
        if is_wanted[at] and distance * max(matrix.diagonal[at], slopes / amounts / unit / unit) < abs(dual):
            point.value[at], is_wanted[at] = data.upper[at] if dual > 0 else data.lower[at], 0
            has_moved = True
    for at in range(matrix.variables, matrix.size):
        dual, unit = margins.dual[at], matrix.unit[at]
        slack = margins.above[at] if dual > 0 else margins.below[at]
        if dual != 0 and data.lower[at] < data.upper[at] and abs(dual) < slack * slopes / amounts * unit * unit:
            point.value[at], point.rest[at], is_wanted[at] = 0.0, 0.0, 0
            has_moved = True
    return has_moved


def is_far(matrix: Matrix, data: Vectors, point: Point, margins: Margins) -> bool:
    """Tell whether some variable is far larger than the ends call for, as when a huge number stands for no bound."""
    largest = asked = 0.0
    for at in range(matrix.size):
        is_variable, dual = at < matrix.variables, margins.dual[at]
        end = max(data.lower[at], -data.upper[at])
        if abs(dual) > (margins.tolerance[at] if is_variable else 0.0):
            end = abs(data.upper[at] if dual > 0 else data.lower[at])
        asked = max(asked, end / matrix.unit[at] if is_variable else end * matrix.unit[at])
        if is_variable and data.curvature[at] == 0:
            largest = max(largest, abs(point.value[at]) / matrix.unit[at])
    return largest > FAR_TIE * asked


def drop_idle(matrix: Matrix, inverse: Inverse, data: Vectors, point: Point, margins: Margins) -> None:
    """Put as near to 0 as it can be what is not basic, and is not held by its slope either."""
    for at in range(matrix.size):
        if not inverse.is_basic[at] and at >= matrix.variables:
            point.value[at] = point.rest[at] = 0.0
        elif not inverse.is_basic[at] and abs(margins.dual[at]) <= margins.tolerance[at]:
            point.value[at], point.rest[at] = min(max(0.0, data.lower[at]), data.upper[at]), 0.0
