"""The minimiser over whole numbers, which takes every unit step ``phi(j + 1) - phi(j)`` that is below a threshold.

The threshold is minus the multiplier. The count is a staircase in it, and each sweep also finds both edges of the tread
that it stands on. So the search ends on the tread that meets the budget, or on the one riser that passes it: a tie.
The first sweep keeps each entry's own tread. Later ones work out costs only for the few entries that have left theirs.
"""

from functools import reduce
from math import inf
from operator import add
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
from torch_conrap.terms.base import Term, is_built_in
from torch_conrap.terms.switches import may_jump

# No count gets here, and every whole number up to here is a float.
FAR = 2.0**53
# Fewer units than this say too little about the slope, and the last one is kept.
_TELLING_UNITS = 16.0


class Tread(NamedTuple):
    """A count, of one entry or of all, and the costs between which it holds."""

    total: Tensor
    max_taken: Tensor  # the cost of the dearest step that is taken
    max_declined: Tensor  # minus that of the cheapest that is not


class _FirstSweep(NamedTuple):
    slope: Tensor
    total: Tensor
    max_taken: Tensor
    max_declined: Tensor


class _Held(NamedTuple):
    total: Tensor
    max_size: Tensor


class _Outcome(NamedTuple):
    least: Tensor
    most: Tensor
    max_size: Tensor
    max_fault: Tensor


class _Search(NamedTuple):
    bracket: brackets.Bracket
    point: Tensor  # to try next
    last_point: Tensor
    slope: Tensor  # about how many units a change of the multiplier by 1 moves
    low: Tensor  # once done, the multipliers between which steps are tied
    high: Tensor
    is_infeasible: Tensor
    done: Tensor


class _Range(NamedTuple):
    low: Tensor
    high: Tensor
    done: Tensor


def box_of(entries: Entries) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest whole number that each entry may take."""
    return -torch.floor(-torch.clamp(entries.floor, min=-FAR)), torch.floor(torch.clamp(entries.ceiling, max=FAR))


def finite_box_of(entries: Entries) -> tuple[Tensor, Tensor]:
    """Do the same without an end at which the cost is infinite. An open end stays open."""
    ends = []
    for end, inwards in zip(box_of(entries), (1, -1), strict=True):
        is_open = torch.abs(end) >= FAR
        if not entries.objective_traits.is_quadratic:
            end = end + inwards * (entries.value(entries.objective, end) == inf)
        ends.append(torch.where(is_open, end * inf, end))
    return ends[0], ends[1]


def step_cost(entries: Entries, start: Tensor) -> Tensor:
    """Return ``phi(start + 1) - phi(start)``."""
    return reduce(add, [_step(entries, part, start)[0] for part in entries.objective._parts()])


def _step(entries: Entries, term: Term, start: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return a term's step, or its slope halfway where the difference has no digit more, and what rounding may hide."""
    if is_built_in(term.maker()) and (exact := term._unit_step(start)) is not None:
        return exact, None
    halfway = entries.slope(term, start + 0.5)
    before, after = entries.value(term, start), entries.value(term, start + 1)
    rounding = 4 * epsilon(start) * finite_or(torch.abs(before) + torch.abs(after), 0.0)
    return torch.where(torch.abs(after - before - halfway) > rounding, after - before, halfway), rounding


def _tread(entries: Entries, x: Tensor, last_cost: Tensor, next_cost: Tensor) -> Tread:
    """Return each entry's tread at ``x``."""
    least, most = box_of(entries)
    taken, declined = torch.where(x > least, last_cost, -inf), torch.where(x < most, -next_cost, -inf)
    return Tread(entries.keep(x), entries.keep(taken, -inf), entries.keep(declined, -inf))


def _respond(entries: Entries, multiplier: Tensor) -> tuple[Tread, Tensor]:
    """Return each entry's tread, which is next to its continuous response, and how fast that response moves."""
    least, most = box_of(entries)
    soft, compliance = respond_with_compliance(entries, multiplier)
    below = torch.clamp(torch.floor(soft), least, most)
    cost = step_cost(entries, below)
    goes_up = (below < most) & (cost < -multiplier)
    x = below + indicator(goes_up, soft)
    other = step_cost(entries, torch.where(goes_up, x, x - 1))
    last_cost, next_cost = torch.where(goes_up, cost, other), torch.where(goes_up, other, cost)
    if may_jump(entries.objective, x):  # the slopes do not know of the jumps, and may have led anywhere
        x = _count_from_steps(entries, multiplier, _tread(entries, x, last_cost, next_cost))
        last_cost, next_cost = step_cost(entries, x - 1), step_cost(entries, x)
    pace = entries.keep(torch.where((soft > least) & (soft < most), finite_or(compliance, 0.0), 0.0))
    return _tread(entries, x, last_cost, next_cost), pace


def _count_from_steps(entries: Entries, multiplier: Tensor, guess: Tread) -> Tensor:
    """Return the guess where it is right. Elsewhere stride out from 0, where steps keep their digits, and bisect."""

    def step(now: _Range) -> _Range:
        middle = now.low + torch.floor((now.high - now.low) / 2)
        nearest = torch.clamp(torch.zeros_like(middle), now.low, now.high)
        point = torch.clamp(middle, 2 * torch.clamp(nearest, max=0.0) - 1, 2 * torch.clamp(nearest, min=0.0))
        is_taken = step_cost(entries, point) < -multiplier
        low, high = torch.where(is_taken, point + 1, now.low), torch.where(is_taken, now.high, point)
        return _Range(low, high, ~(low < high))

    is_right = (guess.max_taken < -multiplier) & (guess.max_declined <= multiplier) & (torch.abs(guess.total) < FAR)
    low, high = (torch.where(is_right, guess.total, end) for end in box_of(entries))
    return iterate(step, _Range(low, high, ~(low < high))).low


def _has_no_place(entries: Entries) -> Tensor:
    least, most = box_of(entries)
    return choose(least == most, lambda: entries.value(entries.objective, least) == inf, lambda: least > most)


def _start(problem: Problem) -> Tensor:
    guess = problem.named("warm_start")
    lowest, highest = search.MULTIPLIER_RANGE[problem.statement.sense]
    return torch.clamp(finite_or(guess, 0.0), lowest, highest) + torch.zeros_like(problem.budget() + guess)


def _rounding(cost: Tensor) -> Tensor:
    return 4 * epsilon(cost) * finite_or(torch.abs(cost), 0.0) + 4 * tiny(cost)


def _advanced(now: _Search, tread: Tread, budget: Tensor, sense: str) -> _Search:
    """Return the state of the search after it has found the ``tread`` at its point."""
    lowest, highest = search.MULTIPLIER_RANGE[sense]
    excess = tread.total - budget
    # The count stays as it is from the multiplier `left` to `right`.
    left, right = torch.minimum(tread.max_declined, now.point), torch.maximum(-tread.max_taken, now.point)
    is_met = excess == 0
    if sense != "==":  # a tread that holds the multiplier 0 leaves the budget slack
        holds_zero = (now.point == 0) | ((left < 0) & (right > 0))
        is_met = is_met | (holds_zero & (excess < 0 if sense == "<=" else excess > 0))
    edge = torch.where(excess > 0, right, left)
    move = torch.abs(excess - now.bracket.last_value)
    secant = finite_or(move / torch.abs(now.point - now.last_point), now.slope)
    slope = torch.where(torch.maximum(move, torch.abs(excess)) >= _TELLING_UNITS, secant, now.slope)
    bracket = brackets.tighten(now.bracket, edge, excess)
    is_riser = (bracket.high - bracket.low <= _rounding(edge)) | (bracket.steps >= brackets.STEP_LIMIT)
    # The continuous multiplier of a straight piece is on a riser already.
    is_next = (torch.abs(excess) == 1) | ((slope == 0) & (bracket.steps == 1))
    stride = torch.where(is_next, 0.0, finite_or((torch.abs(excess) - 1) / slope, torch.nan))
    following = torch.clamp(brackets.next_point(bracket, edge, stride + 0.5 * _rounding(edge)), lowest, highest)

    is_tied = (excess == 0) & (right - left <= _rounding(now.point))
    middle = torch.where(excess == 0, torch.clamp(now.point, lowest, highest), 0.0)
    low = torch.where(is_met, torch.where(is_tied, left - _rounding(left), middle), bracket.low - _rounding(edge))
    high = torch.where(is_met, torch.where(is_tied, right + _rounding(right), middle), bracket.high + _rounding(edge))
    is_infeasible = ~is_met & (torch.abs(edge) == inf)
    done = is_met | is_riser | is_infeasible | torch.isnan(excess)
    return _Search(bracket, following, now.point, slope, low, high, is_infeasible, done)


def solve(problem: Problem, _: None) -> dict[str, Tensor]:
    """Return ``x`` without its tied steps, the ``room`` that those leave each entry, and the ``lack`` to fill.

    The budget is whole. ``warm_start`` is the continuous multiplier, or NaN for a problem that is to be skipped.
    """
    entries = problem.entries()
    reduction = problem.reduction()
    budget = problem.budget()
    guess = problem.named("warm_start")
    sense = problem.statement.sense
    start = _start(problem)
    lowest, highest = search.MULTIPLIER_RANGE[sense]
    zero = torch.zeros_like(budget + guess)
    own, pace = _respond(entries, reduction.spread(start))
    first, stored = reduction.total_and_store(
        _FirstSweep(pace, *own), dict(zip(("x", "taken", "declined"), own, strict=True))
    )
    kept = Tread(*stored.values())

    def treads(multiplier: Tensor) -> Tread:
        each = reduction.spread(multiplier)
        stays = (kept.max_taken < -each) & (kept.max_declined <= each)
        return choose(stays, lambda: kept, lambda: _respond(entries, each)[0])

    bracket = brackets.enclose(zero - inf, zero + inf, zero + inf, zero - inf)
    now = _Search(bracket, start, start, first.slope, start, start, zero > 0, zero > 0)
    now = _advanced(now, Tread(*first[1:]), budget, sense)
    now = now._replace(done=now.done | torch.isnan(guess + zero))
    end = iterate(lambda now: _advanced(now, reduction.total(treads(now.point)), budget, sense), now)
    low, high = finite_or(end.low, 0.0), finite_or(end.high, 0.0)

    x = treads(high).total
    most = choose(reduction.spread(low < high), lambda: treads(low).total, lambda: x)
    summands = _Outcome(x, most, torch.abs(x), entries.keep(indicator(_has_no_place(entries), x)))
    outcome, stored = reduction.total_and_store(summands, {"x": x, "room": finite_or(most - x, 0.0)})
    lack = torch.where(low < high, budget - outcome.least, 0.0)
    status = torch.where((lack >= 0) & (lack <= outcome.most - outcome.least), zero, float(Status.NOT_CONVERGED))
    if (decay := entries.objective_traits.decay) is not None:  # no two of its steps are equal, unless they have faded
        is_adrift = entries.among_present((stored["room"] > 1) & (decay[0] * decay[1] != 0))
        is_unsure = (reduction.sum(indicator(is_adrift, x)) > 1) & (lack > 0)
        status = torch.where(is_unsure, float(Status.NOT_CONVERGED), status)
    status = torch.where(end.is_infeasible | (outcome.max_fault > 0), float(Status.INFEASIBLE), status)
    multiplier = torch.clamp(0.5 * low + 0.5 * high, lowest, highest)
    results = {"multiplier": multiplier, "status": status, "iterations": end.bracket.steps, "lack": lack}
    return {**stored, **results, "total": outcome.least + lack, "size": outcome.max_size}


def sifted(problem: Problem, _: None) -> dict[str, Tensor]:
    """Return ``x`` at the multiplier ``start``, with NaN for each entry that a multiplier within ``reach`` would move.

    The reach is a few times as far as the budget is likely to be. ``total`` and ``max_size`` cover the other entries.
    """
    entries = problem.entries()
    reduction = problem.reduction()
    start = _start(problem)
    own, pace = _respond(entries, reduction.spread(start))
    total, slope = reduction.sums([own.total, pace])
    is_slack = (start == 0) & (problem.statement.sense != "==")
    reach = (3 * torch.abs(torch.where(is_slack, 0.0, problem.budget() - total)) + 64) / slope
    stays = (own.max_taken < -reduction.spread(start + reach)) & (own.max_declined < reduction.spread(start - reach))
    stays = ~entries.among_present(~stays | _has_no_place(entries))
    held = torch.where(stays, own.total, 0.0)
    found, stored = reduction.total_and_store(_Held(held, torch.abs(held)), {"x": torch.where(stays, held, torch.nan)})
    return {**stored, **found._asdict(), "start": start, "reach": reach}


def best_step(problem: Problem, _: None) -> dict[str, Tensor]:
    """Return the most that an entry of ``x`` gains by one step at its ``price``, relative to what cancels in that.

    The ``multiplier`` adds to that price, which has the rounding of a sum of ``size``.
    """
    entries = problem.entries()
    x = problem.named("x")
    price = problem.named("price") + problem.reduction().spread(problem.named("multiplier"))
    least, most = box_of(entries)
    gains = []
    for way, start, is_allowed in ((-1, x, x < most), (1, x - 1, x > least)):
        gain, size = way * price, torch.abs(price) + problem.named("size")
        for part in entries.objective._parts():
            cost, rounding = _step(entries, part, start)
            gain, size = gain + way * cost, size + torch.abs(cost)
            gain = gain if rounding is None else gain - 2 * rounding  # the solver's own, and this one
        gains.append(torch.where(entries.among_present(is_allowed & ~(gain <= 0)), finite_or(gain / size, 1.0), 0.0))
    return {"gain": problem.reduction().max(torch.maximum(*gains))}


def exchange_residual(problem: Problem, x: Tensor) -> Tensor:
    """Return how much the best move of one unit would gain, relative to the costs of its two steps."""
    entries = problem.entries()
    sense = problem.statement.sense
    tread = problem.reduction().total(_tread(entries, x, step_cost(entries, x - 1), step_cost(entries, x)))
    taken, declined = tread.max_taken, -tread.max_declined
    excess = tread.total - problem.budget()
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
