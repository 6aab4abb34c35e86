"""Finding a jump in a user's term. No slope shows one, so each place where the formula changes is looked up."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from math import inf
from operator import or_
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_conrap.formulas.search import Rules
from torch_conrap.formulas.whole_numbers import box_of
from torch_conrap.graph.control import choose, iterate
from torch_conrap.graph.elementwise import epsilon, finite_or, tiny
from torch_conrap.problem.entries import Entries, within_reach
from torch_conrap.terms.base import Term, is_built_in
from torch_conrap.terms.convexity import ROUNDINGS, SINGLE, Flaw, confirmed
from torch_conrap.terms.sums import Sum
from torch_conrap.terms.switches import may_jump, sizes_of, switches_of

# After so many steps only bisection is left.
_SECANT_STEPS = 16
# A staircase has no end. So many of its steps are looked at on each side of 0, ever further apart.
_STAIR_STOPS = 48


class _Gaps(tuple[Tensor, ...]):
    """Any number of values in the state of a loop."""

    def __new__(cls, *gaps: Tensor) -> Self:
        return super().__new__(cls, gaps)


class _Hunt(NamedTuple):
    low: Tensor  # every gap has the sign that it had at the start
    root: Tensor
    high: Tensor  # some gap has another, or this is infinite
    point: Tensor
    last_point: Tensor
    last_gaps: _Gaps
    stride: Tensor
    steps: Tensor
    done: Tensor


class _Scan(NamedTuple):
    side: Tensor
    start: Tensor  # times the side
    stops: Tensor
    flaw: Flaw
    done: Tensor


def find_jump(entries: Entries, term: Term, x: Tensor, rules: Rules) -> Flaw:
    """Return two points between which ``term`` jumps in a way that rules out ``x`` as a certain answer.

    The scan goes from the point of the box nearest to 0 to the ceiling, and then from there to the floor.
    """
    own = _own_parts(term)
    value = own.value(x)
    zero = torch.zeros_like(x + value + entries.floor + entries.ceiling)
    origin = entries.clamp(zero)
    at_origin = switches_of(own, origin)
    most_stops = 4 * len(at_origin.gaps) + _STAIR_STOPS * bool(at_origin.stairs)

    def step(now: _Scan) -> _Scan:
        end = within_reach(torch.where(now.side > 0, entries.ceiling, -entries.floor))
        stairs = zip(switches_of(own, now.side * now.start).stairs, at_origin.stairs, strict=True)
        levels = [_levels_around(stair, first) for stair, first in stairs]

        def gaps(point: Tensor) -> _Gaps:
            found = switches_of(own, now.side * point)
            steps = [stair - level for stair, pair in zip(found.stairs, levels, strict=True) for level in pair]
            return _Gaps(*[gap + zero for gap in (*found.gaps, *steps)])

        low, root, high = _next_switch(gaps, now.start, end)
        points = [now.side * point for point in (low, root, high)]
        flaw = choose(high < inf, lambda: _jump_among(entries, term, points, x, rules), lambda: now.flaw)
        has_ended = ~(high < end) | (now.stops >= most_stops)
        side = torch.where(has_ended, -1.0, now.side)
        start = torch.where(has_ended, -origin, high)
        done = ~torch.isnan(flaw.one) | (has_ended & ((now.side < 0) | ~(origin > entries.floor)))
        return _Scan(side, start, torch.where(has_ended, 0.0, now.stops + 1), flaw, done)

    nowhere = Flaw(x + value + torch.nan, x + value + torch.nan)
    done = ~entries.among_present(entries.floor + zero < entries.ceiling)
    return iterate(step, _Scan(zero + 1, origin, zero, nowhere, done)).flaw


def rests_on_a_spike(entries: Entries, term: Term, x: Tensor, rules: Rules) -> Tensor:
    """Tell where ``x`` is on a bound at which ``term`` jumps up. That is convex, but any point beside is better."""
    own = _own_parts(term)
    inwards = torch.where(x == entries.floor, 1.0, torch.where(x == entries.ceiling, -1.0, torch.zeros_like(x)))
    beside = entries.clamp(x + inwards * _reach(x))
    # Next to a pole of the slope, a value falls many times faster than the slope beside it says.
    height = (own.value(x) - own.value(beside)) / ROUNDINGS - torch.abs(own.derivative(beside) * (x - beside))
    return confirmed(height > 0, lambda: height > _rounding(own, x, beside, rules))


def jumping_terms(entries: Entries) -> list[Term]:
    """Return the terms that have an operation that can jump."""
    return [term for term in entries.user_terms() if may_jump(term, entries.floor)]


def _own_parts(term: Term) -> Term:
    """Leave out the built-in parts, which are continuous and would only add rounding."""
    return Sum(*[part for part in term._parts() if not is_built_in(part.maker())])


def _reach(x: Tensor) -> Tensor:
    return epsilon(x) * torch.abs(x) + tiny(x) ** 0.5


def _levels_around(stair: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
    """Return the whole numbers to stop at next. They lie further apart as the stair leaves its ``first`` value."""
    skipped = torch.floor(torch.abs(stair - first) / 8)
    return torch.floor(stair) - skipped, torch.floor(stair) + 1 + skipped


def _next_switch(gaps: Callable[[Tensor], _Gaps], start: Tensor, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a root of some gap from ``start >= 0`` on, between two points that are a few floats from it."""
    first = gaps(start)

    def step(now: _Hunt) -> _Hunt:
        here = gaps(now.point)
        has_switched = reduce(or_, [torch.sign(a) != torch.sign(b) for a, b in zip(first, here, strict=True)])
        low, high = torch.where(has_switched, now.low, now.point), torch.where(has_switched, now.point, now.high)
        roots = map(partial(_secant_root, now.last_point, now.point), now.last_gaps, here)
        nearest = reduce(torch.minimum, [torch.where((root >= low) & (root <= high), root, inf) for root in roots])
        root = torch.clamp(finite_or(nearest, now.root), low, high)

        # Aim just beside the root, and ever further while rounding keeps the gap level.
        stride = torch.where(torch.abs(root - now.root) <= now.stride, 4 * now.stride, _reach(root))
        aim = torch.where(has_switched & (root - stride > low), root - stride, root + stride)
        by_exponent = torch.sqrt(low + _reach(low)) * torch.sqrt(high)
        middle = torch.where(high > 4 * low, by_exponent, 0.5 * low + 0.5 * high)
        point = torch.where((aim < high) & (now.steps < _SECANT_STEPS), aim, middle)
        done = ~(high - low > 8 * _reach(low)) | (high == inf)
        return _Hunt(low, root, high, point, now.point, here, stride, now.steps + 1, done)

    zero = torch.zeros_like(start)
    found = iterate(step, _Hunt(start, start, zero + inf, end, start, first, zero - 1, zero, ~(start < end)))
    return found.low, found.root, found.high


def _secant_root(one: Tensor, other: Tensor, at_one: Tensor, at_other: Tensor) -> Tensor:
    """Measure from the point that is nearer to the root, so that a linear gap gives its root to the last bit."""
    pace = (other - one) / (at_other - at_one)
    return torch.where(torch.abs(at_one) < torch.abs(at_other), one - at_one * pace, other - at_other * pace)


def _jump_among(entries: Entries, term: Term, points: list[Tensor], x: Tensor, rules: Rules) -> Flaw:
    """Return the neighbours among three close points whose values differ by more than slopes and rounding explain.

    A jump up onto a bound is convex. So is one to infinity, unless the answer ``x`` lies there.
    """
    own = _own_parts(term)
    left, root, right = points
    steepest = torch.maximum(*[finite_or(torch.abs(own.derivative(point)), 0.0) for point in (left, right)])
    is_walled_in = own.value(x) == inf
    heights = []
    for (a, at_a), (b, at_b) in pairwise([(point, own.value(point)) for point in points]):
        top = torch.where(at_a > at_b, a, b)
        height = torch.abs(at_b - at_a) - _grain(rules) * finite_or(torch.abs(at_a), 0.0)
        counts = (top > entries.floor) & (top < entries.ceiling) & ((height < inf) | is_walled_in)
        if rules.allows_harmless_jumps:  # a jump up on the way out from x leaves that the best point
            rise_outwards = torch.where((b - a) * (x - a) > 0, at_a - at_b, at_b - at_a)
            counts = counts & (rise_outwards < 0)
        heights.append(torch.where(counts & (height > 0), height, 0.0))
    height = torch.maximum(*heights) - 2 * steepest * torch.abs(right - left)

    def is_real() -> Tensor:
        is_jump = height > _rounding(own, left, right, rules)
        return is_jump & _bends_down(entries, term, root, rules) if rules.is_relaxation else is_jump

    is_found = confirmed(height > 0, is_real)
    other = torch.where(heights[0] > heights[1], left, right)
    return Flaw(torch.where(is_found, root, torch.nan), torch.where(is_found, other, torch.nan))


def _rounding(term: Term, one: Tensor, other: Tensor, rules: Rules) -> Tensor:
    """Return by how much the values at two close points may differ where the term is meant to be continuous."""
    whole, selected = map(torch.maximum, sizes_of(term, one), sizes_of(term, other))
    # Two formulas may meet only as well as a float32 constant or an approximation lets them, as in `softplus`.
    is_one_formula = _agree(term.derivative, one, other) & _agree(term.second_derivative, one, other)
    return _grain(rules) * whole + torch.where(is_one_formula, 0.0, 2 * SINGLE * selected)


def _grain(rules: Rules) -> Tensor:
    """Return the rounding of the data. Half precision is computed in float32."""
    return torch.clamp(rules.slack, max=2 * SINGLE)


def _agree(function: Callable[[Tensor], Tensor], one: Tensor, other: Tensor) -> Tensor:
    value = function(one)
    return torch.abs(function(other) - value) <= ROUNDINGS**2 * epsilon(one) * torch.abs(value)


def _bends_down(entries: Entries, term: Term, place: Tensor, rules: Rules) -> Tensor:
    """Tell where a unit step near ``place`` costs less than the one before it."""
    least, most = box_of(entries)
    points = [torch.floor(place) + offset for offset in range(-2, 3)]
    values = [torch.where((point >= least) & (point <= most), term.value(point), torch.nan) for point in points]
    rounding = _grain(rules) * sizes_of(term, place).whole
    steps = [after - before for before, after in pairwise(values)]
    allowed = [rounding + rules.rounding * finite_or(torch.abs(step), 0.0) for step in steps]
    return reduce(or_, [steps[at] - steps[at + 1] > allowed[at] for at in range(len(steps) - 1)])
