"""The minimiser over whole numbers, which takes every unit step ``phi(j + 1) - phi(j)`` that is below a threshold.

The threshold is minus the multiplier. The count is a staircase in it, and each sweep also finds both edges of the tread
that it stands on. So the search ends on the tread that meets the budget, or on the one riser that passes it: a tie.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.formulas import brackets, search
from torch_conrap.formulas.response import respond_with_compliance
from torch_conrap.graph.control import choose, iterate
from torch_conrap.graph.elementwise import epsilon, finite_or, indicator, tiny
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Problem

# No count gets here, and every whole number up to here is a float.
_FAR = 2.0**53


class Tread(NamedTuple):
    """What a sweep finds."""

    total: Tensor
    slope: Tensor  # about how many units a change of the multiplier by 1 moves
    max_taken: Tensor  # the cost of the dearest step that is taken
    max_declined: Tensor  # minus that of the cheapest that is not


class _Outcome(NamedTuple):
    least: Tensor
    most: Tensor
    max_size: Tensor
    max_fault: Tensor


class _Search(NamedTuple):
    bracket: brackets.Bracket
    point: Tensor
    low: Tensor  # once done, the multipliers between which steps are tied
    high: Tensor
    is_infeasible: Tensor
    done: Tensor


def box_of(entries: Entries) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest whole number that each entry may take."""
    return -torch.floor(-torch.clamp(entries.floor, min=-_FAR)), torch.floor(torch.clamp(entries.ceiling, max=_FAR))


def step_cost(entries: Entries, start: Tensor) -> Tensor:
    """Return ``phi(start + 1) - phi(start)``, or the slope halfway where that difference has no digit more."""
    objective = entries.objective
    halfway = entries.slope(objective, start + 0.5)
    if entries.objective_traits.is_quadratic:
        return halfway
    before, after = entries.value(objective, start), entries.value(objective, start + 1)
    rounding = 4 * epsilon(start) * finite_or(torch.abs(before) + torch.abs(after), 0.0)
    return torch.where(torch.abs(after - before - halfway) > rounding, after - before, halfway)


def _tread(entries: Entries, x: Tensor, pace: Tensor, last_cost: Tensor, next_cost: Tensor) -> Tread:
    """Return each entry's part of the tread on which it is ``x``."""
    least, most = box_of(entries)
    taken, declined = torch.where(x > least, last_cost, -inf), torch.where(x < most, -next_cost, -inf)
    return Tread(entries.keep(x), entries.keep(pace), entries.keep(taken, -inf), entries.keep(declined, -inf))


def _respond(entries: Entries, multiplier: Tensor) -> tuple[Tensor, Callable[[], Tread]]:
    """Return the whole response, which is next to the continuous one, and what gives its tread."""
    (least, most), (soft, compliance) = box_of(entries), respond_with_compliance(entries, multiplier)
    below = torch.clamp(torch.floor(soft), least, most)
    cost = step_cost(entries, below)
    goes_up = (below < most) & (cost < -multiplier)
    x = below + indicator(goes_up, soft)

    def tread() -> Tread:
        other = step_cost(entries, torch.where(goes_up, x, x - 1))
        pace = torch.where((soft > least) & (soft < most), finite_or(compliance, 0.0), 0.0)
        return _tread(entries, x, pace, torch.where(goes_up, cost, other), torch.where(goes_up, other, cost))

    return entries.keep(x), tread


def _rounding(cost: Tensor) -> Tensor:
    return 4 * epsilon(cost) * finite_or(torch.abs(cost), 0.0) + 4 * tiny(cost)


def solve(problem: Problem, _: None) -> dict[str, Tensor]:
    """Return ``x`` without its tied steps, the ``room`` that those leave each entry, and the ``lack`` to fill.

    The budget is whole. ``warm_start`` is the continuous multiplier, or NaN for a problem that is to be skipped.
    """
    entries, reduction, budget, guess = (
        problem.entries(),
        problem.reduction(),
        problem.budget(),
        problem.named("warm_start"),
    )
    sense = problem.statement.sense
    lowest, highest = search.MULTIPLIER_RANGE[sense]
    zero = torch.zeros_like(budget + guess)

    def step(now: _Search) -> _Search:
        tread = reduction.total(_respond(entries, reduction.spread(now.point))[1]())
        excess = tread.total - budget
        # The count stays as it is from the multiplier `left` to `right`.
        left, right = torch.minimum(tread.max_declined, now.point), torch.maximum(-tread.max_taken, now.point)
        is_met = excess == 0
        if sense != "==":  # a tread that holds the multiplier 0 leaves the budget slack
            holds_zero = (now.point == 0) | ((left < 0) & (right > 0))
            is_met = is_met | (holds_zero & (excess < 0 if sense == "<=" else excess > 0))
        edge = torch.where(excess > 0, right, left)
        bracket = brackets.tighten(now.bracket, edge, excess)
        is_riser = (bracket.high - bracket.low <= _rounding(edge)) | (bracket.steps >= brackets.STEP_LIMIT)
        # The continuous multiplier of a straight piece is on a riser already.
        stride = (torch.abs(excess) - 1) / tread.slope
        stride = torch.where(
            (torch.abs(excess) == 1) | ((tread.slope == 0) & (bracket.steps == 1)), 0.0, finite_or(stride, torch.nan)
        )
        following = torch.clamp(brackets.next_point(bracket, edge, stride + 0.5 * _rounding(edge)), lowest, highest)

        is_tied = (excess == 0) & (right - left <= _rounding(now.point))
        middle = torch.where(excess == 0, torch.clamp(now.point, lowest, highest), 0.0)
        low = torch.where(is_met, torch.where(is_tied, left - _rounding(left), middle), bracket.low - _rounding(edge))
        high = torch.where(
            is_met, torch.where(is_tied, right + _rounding(right), middle), bracket.high + _rounding(edge)
        )
        is_infeasible = ~is_met & (torch.abs(edge) == inf)
        return _Search(
            bracket, following, low, high, is_infeasible, is_met | is_riser | is_infeasible | torch.isnan(excess)
        )

    start = torch.clamp(finite_or(guess, 0.0), lowest, highest) + zero
    bracket = brackets.enclose(zero - inf, zero + inf, zero + inf, zero - inf)
    end = iterate(step, _Search(bracket, start, start, start, zero > 0, torch.isnan(guess + zero)))
    low, high = finite_or(end.low, 0.0), finite_or(end.high, 0.0)

    x, (floor, ceiling) = _respond(entries, reduction.spread(high))[0], box_of(entries)
    most = choose(reduction.spread(low < high), lambda: _respond(entries, reduction.spread(low))[0], lambda: x)
    has_no_place = choose(
        floor == ceiling, lambda: entries.value(entries.objective, floor) == inf, lambda: floor > ceiling
    )
    summands = _Outcome(x, most, torch.abs(x), entries.keep(indicator(has_no_place, x)))
    outcome, stored = reduction.total_and_store(summands, {"x": x, "room": most - x})
    lack = torch.where(low < high, budget - outcome.least, 0.0)
    status = torch.where((lack >= 0) & (lack <= outcome.most - outcome.least), zero, float(Status.NOT_CONVERGED))
    status = torch.where(end.is_infeasible | (outcome.max_fault > 0), float(Status.INFEASIBLE), status)
    multiplier = torch.clamp(0.5 * low + 0.5 * high, lowest, highest)
    results = {"multiplier": multiplier, "status": status, "iterations": end.bracket.steps, "lack": lack}
    return {**stored, **results, "total": outcome.least + lack, "size": outcome.max_size}


def exchange_residual(problem: Problem, x: Tensor) -> Tensor:
    """Return how much the best move of one unit would gain, relative to the costs of its two steps."""
    entries, sense = problem.entries(), problem.statement.sense
    tread = problem.reduction().total(_tread(entries, x, 0 * x, step_cost(entries, x - 1), step_cost(entries, x)))
    taken, declined, excess = tread.max_taken, -tread.max_declined, tread.total - problem.budget()
    # Under an inequality, a unit may also come from outside or leave at no cost.
    may_rise, may_fall = (
        (sense == ">=") | ((sense == "<=") & (excess <= -1)),
        (sense == "<=") | ((sense == ">=") & (excess >= 1)),
    )
    taken, declined = (
        torch.where(may_rise, taken.clamp(min=0.0), taken),
        torch.where(may_fall, declined.clamp(max=0.0), declined),
    )
    gain = finite_or((taken - declined) / (taken.abs() + declined.abs()), 0.0).clamp(min=0.0)
    missed = {"==": excess.abs(), "<=": excess, ">=": -excess}[sense]
    return torch.maximum(gain, finite_or(missed, 0.0).clamp(0.0, 1.0)) + 0 * tread.total
