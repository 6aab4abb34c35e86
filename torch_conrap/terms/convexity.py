"""A spot check that a user's term is convex, at the scales that matter to one problem."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.graph.control import iterate
from torch_conrap.graph.elementwise import epsilon, finite_or, tiny

# How many roundings a user's formula may pile up.
ROUNDINGS = 64
# The rounding of a constant that a formula may hold, whatever the type of its problem.
SINGLE = torch.finfo(torch.float32).eps
# The least share of a value by which it must miss a tangent to count.
_DENT = ROUNDINGS * SINGLE


class Curve(NamedTuple):
    """A term on its box."""

    value: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    floor: Tensor
    ceiling: Tensor
    noise: Tensor  # how far cancellation may move any slope
    size: Callable[[Tensor], Tensor] | None  # of what cancels in a value; None if values need not fit the slopes


class Flaw(NamedTuple):
    """Two points between which the term is not convex, or twice one at which the term is undefined. NaN for neither."""

    one: Tensor
    other: Tensor


class _Findings(NamedTuple):
    flaw: Flaw
    dent: Flaw  # the two probes whose values fit their slopes worst
    depth: Tensor


class _Walk(NamedTuple):
    distance: Tensor
    last_point: Tensor
    last_slope: Tensor
    last_value: Tensor
    findings: _Findings
    done: Tensor


class _Verdict(NamedTuple):
    holds: Tensor
    done: Tensor


def confirmed(is_suspect: Tensor, test: Callable[[], Tensor]) -> Tensor:
    """Return ``is_suspect & test()``. Unlike ``choose``, this skips the test on tensors too if nothing is suspect."""
    start = _Verdict(is_suspect, ~is_suspect)
    return iterate(lambda now: _Verdict(now.holds & test(), ~now.done), start).holds


def find_flaw(curve: Curve, x: Tensor, scale: Tensor) -> Flaw:
    """Probe towards both bounds and towards the answer ``x``, from distances around ``scale`` and that of ``x``."""
    centre = torch.clamp(torch.zeros_like(x), curve.floor, curve.ceiling)
    nowhere = Flaw(x + torch.nan, x + torch.nan)
    found = _Findings(nowhere, nowhere, torch.zeros_like(x))
    for side, behind, ahead in ((1.0, curve.floor, curve.ceiling), (-1.0, curve.ceiling, curve.floor)):
        origin = finite_or(behind, centre)
        room = side * (ahead - origin)
        span = torch.maximum(torch.abs(x - origin), scale)
        found = _walk(curve, found, origin, side, finite_or(0.97 * room, 15 * span), torch.minimum(span, room) / 64)
        # From a bound, this would repeat the walk above.
        start = torch.where(x == origin, 0.0, torch.minimum(0.9 * side * (ahead - x), 1.3 * scale))
        found = _walk(curve, found, x, side, start, torch.minimum(start, torch.abs(x - origin)) / 16)
    flaw, dent, depth = found
    if (size := curve.size) is None:
        return flaw
    is_suspect = (depth > 0) & torch.isnan(flaw.one)
    is_dented = confirmed(is_suspect, lambda: depth > _DENT * (size(dent.one) + size(dent.other)))
    return Flaw(torch.where(is_dented, dent.one, flaw.one), torch.where(is_dented, dent.other, flaw.other))


def _walk(curve: Curve, earlier: _Findings, origin: Tensor, side: float, start: Tensor, stop: Tensor) -> _Findings:
    """Close in on ``origin`` from the distance ``start`` to ``stop``, comparing each slope with its neighbours."""
    base_value, base_slope = curve.value(origin), curve.slope(origin)
    rounding = ROUNDINGS * epsilon(origin)
    closest = torch.maximum(rounding * torch.abs(origin), epsilon(origin) ** 2 * stop + tiny(origin))

    def step(now: _Walk) -> _Walk:
        point = origin + side * now.distance
        value, slope = curve.value(point), curve.slope(point)
        size = finite_or(torch.abs(value), 0.0)

        def falls(inner: Tensor, outer: Tensor, other_value: Tensor) -> Tensor:
            # A fall counts only if it is large enough to show in the values too.
            unseen = rounding * torch.maximum(size, finite_or(torch.abs(other_value), 0.0)) / now.distance
            relative = epsilon(slope) ** 0.5 * (torch.abs(inner) + torch.abs(outer))
            return side * (inner - outer) > curve.noise + unseen + relative + tiny(slope)

        # Far out in an open box, NaN is more likely an overflow than the end of the domain.
        is_undefined = torch.isnan(value) & ((now.distance < 64) | (curve.ceiling - curve.floor < inf))
        other = torch.where(falls(base_slope, slope, base_value), origin, torch.nan)
        other = torch.where(falls(slope, now.last_slope, now.last_value), now.last_point, other)
        other = torch.where(is_undefined, point, other)
        found = ~torch.isnan(other)

        # The chord of a convex function is no steeper than its outer end, and no less steep than its inner one.
        run, rise = now.last_point - point, now.last_value - value
        outer_miss = torch.maximum(slope * run - rise, rise - now.last_slope * run)
        inner_miss = value - base_value - slope * (point - origin)
        is_outer = (outer_miss > inner_miss) | torch.isnan(inner_miss)
        depth = torch.where(is_outer, outer_miss, inner_miss) - _DENT * (size + torch.abs(slope * point))
        is_deepest = (depth > now.findings.depth) & (depth < inf)
        pair = Flaw(point, torch.where(is_outer, now.last_point, origin))
        dent = Flaw(*[torch.where(is_deepest, new, old) for new, old in zip(pair, now.findings.dent, strict=True)])
        flaw = Flaw(torch.where(found, point, torch.nan), other)

        # Values hint at a bend closer in if they lie below the origin's tangent, or have levelled off.
        tangent = base_slope * side * now.distance
        hint = finite_or(base_value, 0.0) + tangent - value > rounding * (size + torch.abs(tangent))
        hint = hint | (100 * torch.abs(slope) * now.distance < finite_or(torch.abs(value - base_value), 0.0))
        distance = now.distance / torch.clamp(torch.sqrt(now.distance / stop) / 16, min=3.0)
        done = found | ~(distance > closest) | ((distance < stop) & ~hint)
        findings = _Findings(flaw, dent, torch.where(is_deepest, depth, now.findings.depth))
        return _Walk(distance, point, slope, value, findings, done)

    unknown = base_slope + torch.nan
    done = ~torch.isnan(earlier.flaw.one + torch.zeros_like(unknown)) | ~((start > closest) & (start < inf))
    return iterate(step, _Walk(start, unknown, unknown, unknown, earlier, done)).findings
