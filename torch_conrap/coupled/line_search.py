"""How far to go along a direction in which the dual rises. It reads slopes alone, since values would cancel."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import batches
from torch_conrap.coupled.dual import Dual, Point
from torch_conrap.errors import Status
from torch_conrap.graph.control import map_leaves

_TRIES, _LONGEST = 40, 256.0


class Line(NamedTuple):
    """The points ``start + length * step``, on which no multiplier passes through 0."""

    multiplier: Tensor
    anchor: Tensor
    inner_multiplier: Tensor
    multiplier_step: Tensor
    anchor_step: Tensor
    inner_step: Tensor  # only a prediction
    ends: Tensor  # those in force
    side: Tensor  # the sign that each multiplier must keep, or 0
    slope: Tensor  # at the start
    good_merit: Tensor  # a point with no more than this is taken, whatever its slope
    fair_merit: Tensor  # one with no more than this may lie a little beyond the top
    patience: Tensor  # the number of tries


class Found(NamedTuple):
    """Where the search has ended. It is the start, with a length of 0, if no better point was found."""

    point: Point
    length: Tensor


class _Search(NamedTuple):
    line: Line
    found: Found  # the furthest point at which the dual still rises
    length: Tensor  # to try next
    high: Tensor  # the nearest length at which it falls
    last_length: Tensor
    last_slope: Tensor
    tries: Tensor
    done: Tensor


def search(dual: Dual, start: Point, line: Line) -> Found:
    """Return a point near the top of the dual on a line."""
    one = torch.ones_like(line.slope)
    point, slope = _probe(dual, line, one)
    if _is_taken(line, point, slope).all():  # the usual case, which needs none of the search's state
        return Found(point, one)
    first = _Search(line, Found(start, 0 * one), one, inf * one, 0 * one, line.slope, 0 * one, one < 0)
    return batches.until_done(_try_again, dual, _narrowed(first, point, slope)).found


def slope_at(point: Point, multiplier_step: Tensor, anchor_step: Tensor, ends: Tensor) -> Tensor:
    """Return the dual's derivative along a step."""
    slope = (multiplier_step * (point.totals - ends)).sum(-1, keepdim=True)
    return slope + (anchor_step * point.pull).sum(-1, keepdim=True) if anchor_step.shape[-1] else slope


def _probe(dual: Dual, line: Line, length: Tensor) -> tuple[Point, Tensor]:
    multiplier = line.multiplier + length * line.multiplier_step
    multiplier = torch.where(multiplier * line.side < 0, 0.0, multiplier)
    guess = line.inner_multiplier + length * line.inner_step
    point = dual.at(multiplier, line.anchor + length * line.anchor_step, guess)
    slope = slope_at(point, line.multiplier_step, line.anchor_step, line.ends)
    return point, torch.where(point.status == Status.OPTIMAL, slope.nan_to_num(-inf, inf, -inf), -inf)


def _is_taken(line: Line, point: Point, slope: Tensor) -> Tensor:
    is_near_top = (slope <= 0.6 * line.slope) & (
        slope >= torch.where(point.merit <= line.fair_merit, -0.6, -1e-6) * line.slope
    )
    return is_near_top | ((point.merit <= line.good_merit) & (slope > -inf)) | (line.good_merit == inf)


def _try_again(dual: Dual, state: _Search) -> _Search:
    return _narrowed(state, *_probe(dual, state.line, state.length))


def _narrowed(state: _Search, point: Point, slope: Tensor) -> _Search:
    line, length, tries = state.line, state.length, state.tries + 1
    is_taken, rises = _is_taken(line, point, slope), slope > 0
    found = map_leaves(lambda new, old: torch.where(is_taken | rises, new, old), Found(point, length), state.found)
    low, high = found.length, torch.where(rises, state.high, length)

    # The slope is often straight in pieces, so the secant through the last two points tends to be exact.
    secant = length + (0.1 * line.slope - slope) * (length - state.last_length) / (slope - state.last_slope)
    middle = torch.where(low > 0, (low * high).sqrt(), high / 4 ** tries.clamp(max=6))
    is_inside = (secant > low + 1e-3 * (high - low)) & (secant < high) & (tries % 3 != 0)
    shrinks = line.multiplier_step * line.side < 0
    room = torch.where(shrinks, -line.multiplier / line.multiplier_step, _LONGEST)
    room = torch.cat([room, torch.full_like(length, _LONGEST)], -1).amin(-1, keepdim=True)
    following = torch.where(high == inf, torch.minimum(length * 4**tries, room), torch.where(is_inside, secant, middle))
    done = is_taken | (rises & (length >= room)) | (tries >= line.patience.clamp(max=_TRIES))
    return _Search(line, found, following, high, length, slope, tries, done)
