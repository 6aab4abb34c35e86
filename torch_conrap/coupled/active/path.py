"""The walk from one basis to the optimal one, by the parametric self-dual method. These are compiled loops.

An unknown is *held* if its primal quantity is fixed, and then its dual one moves; otherwise it is the other way round.
Each basis gives the moving quantities values, of which some are beyond their ends. A made-up *drift* would put them all
well inside. The walk takes that drift back, and changes the basis whenever a quantity meets an end.
The drift differs from unknown to unknown, so no two ends are met at once, and the walk cannot cycle.

A change that would make ``K`` singular opens a *ray*. The first quantity that stops it changes too.
If none does, the ray shows that the problem has no minimum, or no feasible point.
"""

from math import inf
from typing import NamedTuple

from torch_conrap.backends.cpu.loops import Floats
from torch_conrap.coupled.active.inverse import (
    IS_FRESH,
    IS_INTERRUPTED,
    Direction,
    Inverse,
    Measures,
    append,
    find_residual,
    has_room,
    multiply,
    refine,
    solve,
    trace,
)
from torch_conrap.coupled.active.matrix import SMALL, Matrix, fill
from torch_conrap.coupled.active.point import Margins, Point, Vectors
from torch_conrap.coupled.running_sums import rounding_of_sum
from torch_conrap.coupled.tolerances import EXACT, NO_RATE, NOISE, STALL

# How a walk ends. After a ray, the first direction holds it.
ARRIVED, NEEDS_REBUILD, OUT_OF_STEPS, PRIMAL_RAY, DUAL_RAY = range(5)
# What `Path.scalars` holds: the largest primal and dual move so far, in the matrix's units, and the steps taken.
PRIMAL, DUAL, STEPS, SCALARS = range(4)
# Multiples of this fall evenly between 0 and 1.
_GOLDEN = 0.6180339887498949
# The drifts differ by up to this share. With more, the walk would stray from the order of the true violations.
_VARIETY = 2.0**-4
# Of a direction. Each squares its error.
_REFINEMENTS = 2


class Path(NamedTuple):
    """For each unknown's moving quantity: its room to either side at the current basis, and its drift."""

    down: Floats
    up: Floats
    drift: Floats
    step: Floats  # the change of the unknown itself since the point was measured
    scalars: Floats


def _is_held(matrix: Matrix, inverse: Inverse, unknown: int) -> bool:
    return (inverse.is_basic[unknown] != 0) != (unknown < matrix.variables)


def _unit(matrix: Matrix, inverse: Inverse, unknown: int) -> float:
    """Return the unit of the moving quantity."""
    return matrix.unit[unknown] if inverse.is_basic[unknown] else 1 / matrix.unit[unknown]


def _find_room(margins: Margins, path: Path, unknown: int, is_held: bool) -> None:
    """A quantity that is fixed away from an end, or from 0, leaves the other no room."""
    below, above, dual = margins.below[unknown], margins.above[unknown], margins.dual[unknown]
    if is_held:
        path.down[unknown] = inf if below == 0 else dual
        path.up[unknown] = inf if above == 0 else -dual
    else:
        path.down[unknown] = -above if dual > 0 else below
        path.up[unknown] = -below if dual < 0 else above
    path.drift[unknown] = 0.0


def _put_on_end(data: Vectors, margins: Margins, unknown: int, side: float) -> None:
    width = data.upper[unknown] - data.lower[unknown]
    margins.below[unknown] = width if side > 0 else 0.0
    margins.above[unknown] = 0.0 if side > 0 else width


def _toggle(
    inverse: Inverse, data: Vectors, margins: Margins, path: Path, at: int, was_held: bool, side: float
) -> None:
    """Fix the quantity that has met its end on a side, and let the other move."""
    if was_held:
        margins.dual[at] = 0.0
    else:
        _put_on_end(data, margins, at, side if margins.dual[at] == 0 else margins.dual[at])
    inverse.is_basic[at] = 1 - inverse.is_basic[at]
    _find_room(margins, path, at, not was_held)


def _follow(matrix: Matrix, inverse: Inverse, source: int, direction: Direction) -> tuple[Measures, int]:
    """Find the direction that moves a fixed quantity, and its rates. Return the kind of ray too, or 0.

    That is ``NEEDS_REBUILD`` if the inverse has lost too many digits.
    """
    own = trace(matrix, inverse, source, direction)
    kind = 0
    for refinements in range(_REFINEMENTS + 1):
        if _is_held(matrix, inverse, source):
            kind = PRIMAL_RAY if own.curvature == 0 else 0
        else:
            kind = DUAL_RAY if own.curvature == 0 or own.bend <= NO_RATE * own.dual else 0
        of_slopes, of_rows = find_residual(matrix, inverse, source, direction)
        error = of_slopes / own.dual if of_slopes > 0 and kind != PRIMAL_RAY else 0.0
        error = max(error, of_rows / own.primal if of_rows > 0 and kind != DUAL_RAY else 0.0)
        if refinements == _REFINEMENTS and error > STALL and not inverse.counters[IS_FRESH]:
            return own, NEEDS_REBUILD
        # The error of a ray would pass for a rate that stops it. It adds up along a long one, unseen.
        is_doubtful = kind != 0 and refinements == 0 and (error > NOISE or matrix.size > SMALL)
        if refinements == _REFINEMENTS or (error <= NO_RATE and not is_doubtful):
            break
        own = refine(matrix, inverse, direction)
    _as_rates(matrix, inverse, direction, own, kind)
    return own, kind


def _as_rates(matrix: Matrix, inverse: Inverse, direction: Direction, own: Measures, kind: int) -> None:
    """Turn an image into the rates of the moving quantities."""
    move, rates, _ = direction
    unit, is_basic, variables = matrix.unit, inverse.is_basic, matrix.variables
    for at in range(variables):
        rates[at] = move[at] if is_basic[at] else -rates[at]
    for at in range(variables, matrix.size):
        rates[at] = move[at] if is_basic[at] else rates[at]
    if kind:  # along a ray only the quantities of one kind change
        least = NO_RATE * (own.primal if kind == PRIMAL_RAY else own.dual)
        for at in range(matrix.size):
            if (at < variables) != (kind == PRIMAL_RAY) or not abs(move[at]) > least * unit[at]:
                move[at] = 0.0
            if is_basic[at]:
                rates[at] = move[at]
            elif (at < variables) == (kind == PRIMAL_RAY) or not abs(rates[at]) * unit[at] > least:
                rates[at] = 0.0


def _advance(size: int, path: Path, direction: Direction, own: Measures, kind: int, by: float, drift: float) -> None:
    move, rates, _ = direction
    down, up, drifts, step, scalars = path
    for at in range(size):
        down[at] += by * rates[at]
        up[at] -= by * rates[at]
    for at in range(size):
        drifts[at] += drift * rates[at]
    for at in range(size):
        step[at] += by * move[at]
    if kind != DUAL_RAY:
        scalars[PRIMAL] = max(scalars[PRIMAL], abs(by) * own.primal)
    if kind != PRIMAL_RAY:
        scalars[DUAL] = max(scalars[DUAL], abs(by) * own.dual)


def begin(matrix: Matrix, inverse: Inverse, data: Vectors, margins: Margins, path: Path, one: Direction) -> bool:
    """Take Newton's step on the basis, and tell whether there was one. Rounding is left: it would drown small sums."""
    below, above, dual, _, _, noise = margins
    right = inverse.right
    has_step = False
    for at in range(matrix.size):
        right[at] = 0.0
        if inverse.is_basic[at] and at < matrix.variables:
            right[at] = dual[at]
            dual[at] = 0.0
        elif inverse.is_basic[at]:
            side = dual[at] if dual[at] != 0 else below[at] - above[at]
            right[at] = above[at] if side > 0 else -below[at]
            _put_on_end(data, margins, at, side)
        if abs(right[at]) <= noise[at]:
            right[at] = 0.0
        has_step |= right[at] != 0
        _find_room(margins, path, at, _is_held(matrix, inverse, at))
    fill(path.step, matrix.size, 0.0)
    path.scalars[PRIMAL] = path.scalars[DUAL] = 0.0
    if has_step:
        solve(matrix, inverse, one.move)
        own = multiply(matrix, one)
        _as_rates(matrix, inverse, one, own, 0)
        _advance(matrix.size, path, one, own, 0, 1.0, 0.0)
    return has_step


def _is_violated(matrix: Matrix, inverse: Inverse, margins: Margins, path: Path, at: int) -> bool:
    noise = EXACT * path.scalars[DUAL if _is_held(matrix, inverse, at) else PRIMAL] * _unit(matrix, inverse, at)
    if not inverse.is_basic[at]:
        noise += NOISE / EXACT * margins.tolerance[at]
    return min(path.down[at], path.up[at]) < -noise


def _choose_drift(matrix: Matrix, inverse: Inverse, margins: Margins, path: Path) -> None:
    """Move all quantities of a kind inwards by about the largest violation among them."""
    primal = dual = 0.0
    for at in range(matrix.size):
        violation = -min(path.down[at], path.up[at]) / _unit(matrix, inverse, at)
        if _is_held(matrix, inverse, at):
            dual = max(dual, violation)
        else:
            primal = max(primal, violation)
        if at < matrix.variables:
            dual = max(dual, STALL * margins.size[at] * matrix.unit[at])
        else:
            primal = max(primal, STALL * margins.size[at] * matrix.unit[at])
    for at in range(matrix.size):
        most = dual if _is_held(matrix, inverse, at) else primal
        generic = (at + 1) * (path.scalars[STEPS] + 1) * _GOLDEN
        share = _VARIETY * (1 + generic - int(generic))
        way = (1 + share) * (most if most > 0 else 1.0) * _unit(matrix, inverse, at)
        near, far = min(path.down[at], path.up[at]), max(path.down[at], path.up[at])
        if near < inf:
            way = min(way, (0.5 - share) * (near + far) - near)
            path.drift[at] = way if path.down[at] == near else -way


def _next(matrix: Matrix, inverse: Inverse, margins: Margins, path: Path, share: float) -> tuple[int, float]:
    """Return the first quantity to meet its end as the drift's ``share`` falls, or -1, and the share there."""
    found, latest = -1, -1.0
    down, up, drift = path.down, path.up, path.drift
    for at in range(matrix.size):
        lack = -min(down[at], up[at])
        if lack > 0:
            inwards = drift[at] if down[at] < 0 else -drift[at]
            own = share if lack >= share * inwards else lack / inwards
            if own > latest and _is_violated(matrix, inverse, margins, path, at):
                found, latest = at, own
    return found, latest


def _blocker(matrix: Matrix, path: Path, rates: Floats, side: float, share: float, room: float) -> int:
    """Return the first quantity that stops a ray within some ``room``, or -1."""
    found, found_rate = -1, 0.0
    for at in range(matrix.size):
        rate = side * rates[at]
        if rate != 0:
            margin = path.up[at] - share * path.drift[at] if rate > 0 else path.down[at] + share * path.drift[at]
            length = max(margin, 0.0) / abs(rate)
            if length < room or (length == room and found >= 0 and abs(rate) > found_rate):
                found, room, found_rate = at, length, abs(rate)
    return found


def walk(
    matrix: Matrix,
    inverse: Inverse,
    data: Vectors,
    point: Point,
    margins: Margins,
    path: Path,
    one: Direction,
    other: Direction,
    allowance: int,
    may_shift: bool,
) -> int:
    """Change the basis until no quantity is beyond its ends."""
    size, counters = matrix.size, inverse.counters
    share = 1.0
    if _next(matrix, inverse, margins, path, share)[0] >= 0:
        _choose_drift(matrix, inverse, margins, path)
    while True:
        first, share = _next(matrix, inverse, margins, path, share)
        if first < 0:
            return ARRIVED
        if path.scalars[STEPS] >= allowance or counters[IS_INTERRUPTED]:
            return OUT_OF_STEPS
        if not has_room(matrix, inverse):
            return NEEDS_REBUILD
        path.scalars[STEPS] += 1
        side = 1.0 if path.up[first] < 0 else -1.0
        gap, drift = side * min(path.down[first], path.up[first]), path.drift[first]
        is_held = _is_held(matrix, inverse, first)
        own, kind = _follow(matrix, inverse, first, one)
        if kind == NEEDS_REBUILD:
            return NEEDS_REBUILD
        if not kind:
            append(inverse, one, own.nonzeros, (1.0 if is_held else -1.0) / own.curvature, 0.0, 0)
            _toggle(inverse, data, margins, path, first, is_held, side)
            one.image[first] = 1.0
            _advance(size, path, one, own, kind, -gap / own.curvature, drift / own.curvature)
            counters[IS_FRESH] = 0
            continue

        one.image[first] = 0.0
        room = _own_room(data, margins, first, is_held, side)
        second = _blocker(matrix, path, one.image, side, share, room)
        is_open, is_spare = second < 0 and room == inf, False
        # A violation that the rounding of the ray's rows covers is left to them: to mend it may move prices far.
        if kind == DUAL_RAY and (is_open or may_shift):
            spare, leeway = _spare_row(matrix, inverse, point, margins, one.image, abs(gap))
            is_spare = spare >= 0
            second, is_open = spare if is_spare else second, not is_spare and (is_open or abs(gap) < leeway)
        if is_open:
            for at in range(size):
                one.move[at] *= side
            return kind
        if second < 0:
            _advance(size, path, one, own, kind, side * room, 0.0)
            _cross(data, margins, path, first, is_held, side)
            continue

        rate = one.image[second]
        its, its_kind = _follow(matrix, inverse, second, other)
        if its_kind == NEEDS_REBUILD:
            return NEEDS_REBUILD
        curvature = 0.0 if its_kind else its.curvature
        cross = (1.0 if is_held else -1.0) / rate
        append(inverse, one, own.nonzeros, cross * curvature / rate, cross, 1)
        append(inverse, other, its.nonzeros, 0.0, cross, -1)
        its_gap = path.up[second] if side * rate > 0 else -path.down[second]
        its_drift = path.drift[second]
        _toggle(inverse, data, margins, path, first, is_held, side)
        if is_spare:
            its_gap = its_drift = 0.0
            _let_go(inverse, margins, path, second)
        else:
            _toggle(inverse, data, margins, path, second, not is_held, side * rate)
        one.image[first] = other.image[second] = 1.0
        one.image[second] = other.image[first] = 0.0
        by, drift = -gap / rate, drift / rate
        _advance(size, path, other, its, its_kind, by, drift)
        _advance(size, path, one, own, kind, (its_gap + curvature * by) / rate, (curvature * drift - its_drift) / rate)
        counters[IS_FRESH] = 0


def _spare_row(
    matrix: Matrix, inverse: Inverse, point: Point, margins: Margins, rates: Floats, violation: float
) -> tuple[int, float]:
    """Return the largest row along a dual ray if its rounding covers a violation, or -1, and what all its rows cover.

    With that row out of the basis, those that are far smaller can be met.
    """
    found, most, leeway = -1, violation, 0.0
    for at in range(matrix.variables, matrix.size):
        if inverse.is_basic[at] and rates[at] != 0:
            leeway += abs(rates[at]) * (margins.tolerance[at] / 2 - abs(point.shift[at]))
            rounding = abs(rates[at]) * NOISE / EXACT * margins.tolerance[at]
            if rounding > most:
                found, most = at, rounding
    return found, leeway


def _let_go(inverse: Inverse, margins: Margins, path: Path, row: int) -> None:
    """Take a row out of the basis with the multiplier that it has. For an equality, any but 0 stands for that."""
    margins.dual[row] = path.down[row] if path.down[row] < inf else -path.up[row] if path.up[row] < inf else 1.0
    inverse.is_basic[row] = 0
    _find_room(margins, path, row, False)


def _own_room(data: Vectors, margins: Margins, at: int, is_held: bool, side: float) -> float:
    """Return how far a fixed quantity can go to a side."""
    if is_held:
        return margins.above[at] if side > 0 else margins.below[at]
    return -side * margins.dual[at] if side * margins.dual[at] < 0 and data.lower[at] < data.upper[at] else inf


def _cross(data: Vectors, margins: Margins, path: Path, at: int, is_held: bool, side: float) -> None:
    """Note that a fixed quantity has gone as far as it can. That lifts the violation of the moving one."""
    violation, drift = -min(path.down[at], path.up[at]), path.drift[at]
    if is_held:
        _put_on_end(data, margins, at, side)
        margins.dual[at] = side * violation
    else:
        _put_on_end(data, margins, at, -side)
        margins.below[at] += side * violation
        margins.above[at] -= side * violation
        margins.dual[at] = 0.0
    _find_room(margins, path, at, is_held)
    path.drift[at] = drift


def commit(matrix: Matrix, inverse: Inverse, data: Vectors, point: Point, margins: Margins, path: Path) -> None:
    """Move the point. What the rounding of this walk has left of a bound, or of 0, is put there."""
    for at in range(matrix.size):
        value, rest = point.value[at], point.rest[at]
        rest += rounding_of_sum(value, path.step[at])
        value += path.step[at]
        value, rest = value + rest, rounding_of_sum(value, rest)
        is_variable, is_basic = at < matrix.variables, inverse.is_basic[at] != 0
        noise = EXACT * path.scalars[PRIMAL if is_variable else DUAL] * matrix.unit[at]
        if is_basic and abs(value) <= noise:
            value = rest = 0.0
        if not is_variable:
            if min(path.down[at], path.up[at]) <= noise if is_basic else margins.dual[at] == 0:
                value = rest = 0.0
        else:
            below, above = value - data.lower[at] + rest, data.upper[at] - value - rest
            if not is_basic:
                below, above, noise = margins.below[at], margins.above[at], 0.0
            if min(below, above) <= noise:
                value, rest = data.lower[at] if below <= above else data.upper[at], 0.0
        point.value[at], point.rest[at] = value, rest
