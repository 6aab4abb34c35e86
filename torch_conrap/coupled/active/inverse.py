"""The inverse of ``K`` on the *basis*: the free variables and the rows that bind. These are compiled loops.

An unknown that enters or leaves the basis changes the inverse by ``u u' / pivot``, for its direction ``u``.
So the inverse is kept as a list of those sparse terms. A large basis starts from a factorisation, by a call to Python.
"""

from typing import NamedTuple

from torch_conrap.backends.cpu.loops import Floats, Places, call_back
from torch_conrap.coupled.active.matrix import Matrix, add_column, fill, times_dense
from torch_conrap.coupled.tolerances import DEPENDENT, EXACT, NO_RATE, SOUND_RATE

# What asks Python for a solve. The number of a problem asks it to factor that one's basis.
SOLVE = -1
# The counters of an inverse.
TERMS, HAS_FACTORS, IS_FRESH, IS_INTERRUPTED, COUNTERS = range(5)
# With more unknowns than this, a factorisation takes less time than their terms.
MOST_IN_TERMS = 128


class Inverse(NamedTuple):
    """The term ``t`` is ``u[t] (own[t] u[t] + cross[t] u[partners[t]])'``."""

    is_basic: Places
    counters: Places
    most_terms: int
    room: int  # for the nonzeros of all terms
    starts: Places
    places: Places
    values: Floats
    own: Floats
    cross: Floats
    partners: Places
    products: Floats
    right: Floats  # the right-hand side of the next solve, which is 0 outside the basis
    factored: Floats  # what the factorisation makes of it
    python: int  # the address of the callback
    problem: int


class Direction(NamedTuple):
    """A change of the unknowns, its product with ``K``, and where it is not 0."""

    move: Floats
    image: Floats
    support: Places


class Measures(NamedTuple):
    """What is known of a direction. All but the first two are in the matrix's units."""

    nonzeros: int
    curvature: float  # u' H u, or 0 if that is only rounding
    primal: float  # the largest change of a variable
    dual: float  # that of a multiplier, or of a term of a slope
    bend: float  # the largest change of a slope through `H`


def solve(matrix: Matrix, inverse: Inverse, move: Floats) -> None:
    """Apply the inverse. A sum that cancels to its rounding is 0, which keeps the terms sparse and rays exact."""
    starts, places, values, right = inverse.starts, inverse.places, inverse.values, inverse.right
    fill(move, matrix.size, 0.0)
    if inverse.counters[HAS_FACTORS]:
        inverse.counters[IS_INTERRUPTED] |= call_back(inverse.python, SOLVE)
        for unknown in range(matrix.size):
            move[unknown] = inverse.factored[unknown]
    products = inverse.products
    for term in range(inverse.counters[TERMS]):
        total = size = 0.0
        for at in range(starts[term], starts[term + 1]):
            part = values[at] * right[places[at]]
            total += part
            size += abs(part)
        products[term] = total if abs(total) > EXACT * size else 0.0
    for term in range(inverse.counters[TERMS]):
        amount = inverse.own[term] * products[term] + inverse.cross[term] * products[inverse.partners[term]]
        if amount != 0:
            for at in range(starts[term], starts[term + 1]):
                part = amount * values[at]
                total = move[places[at]] + part
                move[places[at]] = total if abs(total) > EXACT * abs(part) else 0.0
    for unknown in range(matrix.size):
        move[unknown] = move[unknown] if inverse.is_basic[unknown] else 0.0


def multiply(matrix: Matrix, direction: Direction) -> Measures:
    """Find the image and the support of a move."""
    move, image, support = direction
    unit, diagonal = matrix.unit, matrix.diagonal
    times_dense(matrix, move, image)
    count = 0
    primal = dual = 0.0
    for unknown in range(matrix.variables):
        if move[unknown] != 0:
            support[count] = unknown
            count += 1
            add_column(matrix, unknown, move[unknown], image)
            primal = max(primal, abs(move[unknown]) / unit[unknown])
    curvature = size = bend = 0.0
    for at in range(count):
        unknown = support[at]
        amount = abs(move[unknown])
        curvature += move[unknown] * image[unknown]
        bend = max(bend, abs(image[unknown]) * unit[unknown])
        dual = max(dual, amount * diagonal[unknown] * unit[unknown])
        if amount > NO_RATE * primal * unit[unknown]:
            size += amount * diagonal[unknown] * amount
    for unknown in range(matrix.variables, matrix.size):
        if move[unknown] != 0:
            support[count] = unknown
            count += 1
            add_column(matrix, unknown, move[unknown], image)
            dual = max(dual, abs(move[unknown]) / unit[unknown])
    return Measures(count, curvature if size > 0 and curvature > EXACT * size else 0.0, primal, dual, bend)


def trace(matrix: Matrix, inverse: Inverse, unknown: int, direction: Direction) -> Measures:
    """Find the direction that keeps all other equations of the basis.

    It raises by 1 an unknown that is not basic, and otherwise a row's total or minus a variable's slope.
    """
    move, right, is_basic = direction.move, inverse.right, inverse.is_basic
    if is_basic[unknown]:
        fill(right, matrix.size, 0.0)
        right[unknown] = -1.0 if unknown < matrix.variables else 1.0
    else:
        fill(move, matrix.size, 0.0)
        move[unknown] = -1.0
        times_dense(matrix, move, right)
        add_column(matrix, unknown, -1.0, right)
        for other in range(matrix.size):
            right[other] = right[other] if is_basic[other] else 0.0
    solve(matrix, inverse, move)
    if not is_basic[unknown]:
        move[unknown] = 1.0
    return multiply(matrix, direction)


def find_residual(matrix: Matrix, inverse: Inverse, source: int, direction: Direction) -> tuple[float, float]:
    """Make what a direction leaves of the other equations the right-hand side. Return the largest of each kind."""
    right, image, is_basic = inverse.right, direction.image, inverse.is_basic
    for unknown in range(matrix.size):
        right[unknown] = -image[unknown] if is_basic[unknown] else 0.0
    right[source] = 0.0
    of_slopes = of_rows = 0.0
    for at in range(matrix.size):
        if right[at] != 0:
            size = abs(right[at]) * matrix.unit[at]
            of_slopes, of_rows = (
                (max(of_slopes, size), of_rows) if at < matrix.variables else (of_slopes, max(of_rows, size))
            )
    return of_slopes, of_rows


def refine(matrix: Matrix, inverse: Inverse, direction: Direction) -> Measures:
    """Correct a direction for its residual."""
    move, correction, _ = direction
    solve(matrix, inverse, correction)
    for unknown in range(matrix.size):
        move[unknown] += correction[unknown]
    return multiply(matrix, direction)


def has_room(matrix: Matrix, inverse: Inverse) -> bool:
    """Tell whether two more terms fit."""
    terms = inverse.counters[TERMS]
    return terms + 2 <= inverse.most_terms and inverse.starts[terms] + 2 * matrix.size <= inverse.room


def append(inverse: Inverse, direction: Direction, nonzeros: int, own: float, cross: float, partner: int) -> None:
    """Add a term. Its ``partner`` is so many terms further on."""
    term = inverse.counters[TERMS]
    start = inverse.starts[term]
    for at in range(nonzeros):
        inverse.places[start + at] = direction.support[at]
        inverse.values[start + at] = direction.move[direction.support[at]]
    inverse.starts[term + 1] = start + nonzeros
    inverse.own[term] = own
    inverse.cross[term] = cross
    inverse.partners[term] = term + partner
    inverse.counters[TERMS] = term + 1


def rebuild(matrix: Matrix, inverse: Inverse, is_wanted: Places, one: Direction, other: Direction) -> None:
    """Start afresh, with as many of the wanted unknowns as leave ``K`` regular on the basis.

    Each row enters together with a variable. The variables that are left then need curvature of their own.
    """
    counters, is_basic = inverse.counters, inverse.is_basic
    wanted = 0
    for unknown in range(matrix.size):
        wanted += is_wanted[unknown]
    counters[TERMS] = inverse.starts[0] = 0
    counters[IS_FRESH] = 1
    counters[HAS_FACTORS] = wanted > MOST_IN_TERMS
    for unknown in range(matrix.size):
        is_basic[unknown] = is_wanted[unknown] * counters[HAS_FACTORS]
    if counters[HAS_FACTORS]:
        counters[IS_INTERRUPTED] |= call_back(inverse.python, inverse.problem)
        return
    for unknown in range(matrix.size - 1, -1, -1):
        if is_basic[unknown] or not is_wanted[unknown]:
            continue
        own = trace(matrix, inverse, unknown, one)
        if unknown < matrix.variables:
            if own.curvature > 0:
                append(inverse, one, own.nonzeros, 1 / own.curvature, 0.0, 0)
                is_basic[unknown] = 1
            continue
        partner = _partner(matrix, is_wanted, is_basic, one.image, own.dual)
        if partner >= 0:
            its = trace(matrix, inverse, partner, other)
            cross = 1 / one.image[partner]
            append(inverse, one, own.nonzeros, -its.curvature * cross * cross, cross, 1)
            append(inverse, other, its.nonzeros, 0.0, cross, -1)
            is_basic[unknown] = is_basic[partner] = 1


def _partner(matrix: Matrix, is_wanted: Places, is_basic: Places, rates: Floats, dual: float) -> int:
    """Return the variable that meets a row at the least cost, among those with a sound rate, or -1."""
    most = 0.0
    for variable in range(matrix.variables):
        if is_wanted[variable] > is_basic[variable]:
            most = max(most, abs(rates[variable]) * matrix.unit[variable])
    found, least, found_rate = -1, 0.0, 0.0
    for variable in range(matrix.variables if most > DEPENDENT * dual else 0):
        rate = abs(rates[variable]) * matrix.unit[variable]
        if is_wanted[variable] > is_basic[variable] and rate > SOUND_RATE * most:
            cost = matrix.diagonal[variable] / rates[variable] / rates[variable]
            if found < 0 or cost < least or (cost == least and rate > found_rate):
                found, least, found_rate = variable, cost, rate
    return found
