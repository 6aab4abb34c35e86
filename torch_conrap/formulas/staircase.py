"""The first try for a linear objective, whose usage is a staircase with no slope for Newton's method to follow.

Each entry jumps from one bound to the other at its own multiplier. A sweep finds the nearest jumps on both sides
of a point, so the bracket closes on one of them exactly.
"""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.formulas.response import respond
from torch_conrap.formulas.search import Goal, Rules
from torch_conrap.graph.control import choose, iterate
from torch_conrap.graph.elementwise import finite_or, indicator, within
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.reductions import Reduction

_STEP_LIMIT = 48


class _Extent(NamedTuple):
    height: Tensor
    steps: Tensor
    max_highest: Tensor
    max_negated_lowest: Tensor


class _Sweep(NamedTuple):
    height: Tensor  # of the jumps above the point
    max_below: Tensor
    max_negated_above: Tensor


class _Bracket(NamedTuple):
    low: Tensor
    high: Tensor
    from_low: Tensor  # the height of the jumps from low on, which is more than the budget leaves
    beyond_high: Tensor  # that of the jumps above high, which is not
    steps: Tensor
    done: Tensor


def applies(entries: Entries) -> bool:
    """Tell whether both terms are linear."""
    return entries.has_linear_usage and entries.objective_traits.is_linear


def minimiser(
    entries: Entries, reduction: Reduction, goal: Goal, rules: Rules, is_special: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``x``, the multiplier and the number of sweeps."""
    weights, zero, spare = entries.weights, torch.zeros_like(goal.budget), goal.budget - goal.least
    frugal = torch.where(weights > 0, entries.floor, entries.ceiling)
    lavish = torch.where(weights > 0, entries.ceiling, entries.floor)
    height, jumps = weights * (lavish - frugal), entries.among_present(weights != 0)
    place = torch.where(jumps, -entries.objective.derivative(zero) / weights, -inf)
    summands = (torch.where(jumps, height, 0.0), indicator(jumps, zero), place, torch.where(jumps, -place, -inf))
    extent, stored = reduction.total_and_store(_Extent(*summands), {} if entries.has_unit_weights else {"place": place})
    place, half_step = stored.get("place", place), 0.5 * extent.height / extent.steps

    def log_odds(part: Tensor) -> Tensor:
        """Return a scale on which the staircase of bell-shaped costs is about straight."""
        return torch.log((part + half_step) / (extent.height - part + half_step))

    def narrow(now: _Bracket) -> _Bracket:
        top = log_odds(now.from_low)
        fraction = torch.clamp((top - log_odds(spare)) / (top - log_odds(now.beyond_high)), 0.02, 0.98)
        point = now.low + torch.where(now.steps < 8, fraction, 0.5) * (now.high - now.low)
        point = torch.where(point < now.high, point, now.low)
        is_above = place > point
        sweep = reduction.total(
            _Sweep(
                torch.where(is_above, height, 0.0),
                torch.where(is_above, -inf, place),
                torch.where(is_above, -place, -inf),
            )
        )
        is_over = sweep.height > spare
        low, high = (
            torch.where(is_over, -sweep.max_negated_above, now.low),
            torch.where(is_over, now.high, sweep.max_below),
        )
        from_low, beyond_high = (
            torch.where(is_over, sweep.height, now.from_low),
            torch.where(is_over, now.beyond_high, sweep.height),
        )
        return _Bracket(low, high, from_low, beyond_high, now.steps + 1, ~(low < high) | (now.steps >= _STEP_LIMIT))

    low, high = -extent.max_negated_lowest, extent.max_highest
    is_done = is_special | ~(low < high) | ~(spare < extent.height) | ~(extent.height < inf)
    end = iterate(narrow, _Bracket(low, high, extent.height, zero, zero, is_done))

    # Beyond the range of the usage, or of the multiplier, an inequality is slack.
    found = torch.where(spare < extent.height, end.low, -inf)
    multiplier = within(found, rules.lowest, rules.highest)
    share = (spare - end.beyond_high) / (end.from_low - end.beyond_high)
    tied = entries.clamp(frugal + share * (lavish - frugal))
    x = torch.where(place > found, lavish, torch.where(place < found, frugal, tied))
    x = choose((multiplier == found) & (weights != 0), lambda: x, lambda: respond(entries, zero))
    is_closed = (end.low == end.high) | (found == -inf)
    return torch.where(is_closed & torch.isfinite(multiplier), x, torch.nan), finite_or(multiplier, 0.0), end.steps
