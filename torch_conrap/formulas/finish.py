"""From a finished search to the answer: the final point, its check, and its status."""

from math import inf, nan
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.formulas import brackets, certificate, fading, passes
from torch_conrap.formulas.dual import Dual
from torch_conrap.formulas.response import respond
from torch_conrap.formulas.search import Goal, Rules, Search
from torch_conrap.graph.control import iterate
from torch_conrap.graph.elementwise import epsilon, finite_or, indicator, tiny
from torch_conrap.problem.problem import Answer


class Plan(NamedTuple):
    """The answer is the response at ``near``, moved some of the way to that at ``far``."""

    near: Tensor
    far: Tensor
    excess: Tensor  # at near
    far_excess: Tensor
    multiplier: Tensor
    blends: Tensor


class _Blend(NamedTuple):
    x: Tensor
    excess: Tensor  # where it started
    may_escape: Tensor  # whether it may have headed for infinity


class Point(NamedTuple):
    """A candidate for the answer."""

    x: Tensor
    status: Tensor


def answer(dual: Dual, search: Search, *, is_last_try: bool) -> Answer:
    """Return the answer. Unless this is the last try, a problem that needs more digits is left ``NOT_CONVERGED``."""
    entries = dual.entries
    reduction = dual.reduction
    bracket = search.bracket
    (x, status), plan = final_point(dual, search)
    if entries.user_terms():
        status = certificate.checked_status(entries, reduction, x, plan.multiplier, dual.goal, status, dual.rules)
    if entries.user_terms() or len(entries.objective._parts()) > 1:
        status = reduction.only_where(
            (status == float(Status.OPTIMAL)) & plan.blends & (bracket.high - bracket.low <= 2 * tiny(x)),
            lambda: torch.where(_count_adrift(dual) > 1, float(Status.NOT_CONVERGED), status),
            status,
        )
    if not is_last_try:
        # Between the ends of a wide last bracket a curved response is not a straight line.
        is_wide = ~(bracket.low_value - bracket.high_value <= epsilon(x) ** 0.5 * torch.abs(dual.budget))
        # A search does not tell the tiniest multipliers apart, though the costs may.
        underflows = bracket.high - bracket.low <= 2 * tiny(x)
        overflows = (bracket.low == -inf) | (bracket.high == inf)
        is_unsure = plan.blends & ((is_wide & ~dual.rules.piecewise_linear) | underflows | overflows)
        is_unsure = is_unsure | (status == float(Status.UNBOUNDED))
        if entries.user_terms():
            is_unsure = is_unsure | (status == float(Status.INVALID))
        status = torch.where(is_unsure, float(Status.NOT_CONVERGED), status)

    failed = status >= float(Status.NAN_INPUT)
    x = reduction.store("x", entries.keep(torch.where(reduction.spread(failed), nan, x)))
    multiplier = torch.where(failed, nan, torch.where(status == float(Status.EMPTY), 0.0, plan.multiplier))
    return Answer(x, multiplier, status, bracket.steps)


def _count_adrift(dual: Dual) -> Tensor:
    """Count the entries that still move fast where the multiplier underflows. Nothing says how several would share."""
    entries = dual.entries
    cost, rate = entries.slopes(entries.clamp(torch.zeros_like(entries.floor)))
    multiplier = tiny(cost) * (-torch.sign(cost * rate) if entries.has_linear_usage else torch.ones_like(cost))
    x = respond(entries, multiplier)
    reach = torch.abs(multiplier * entries.slope(entries.usage, x)) * entries.compliance(x, multiplier)
    is_adrift = entries.is_inside(x) & (reach > epsilon(x) ** 0.5 * torch.abs(x)) & (reach < torch.abs(x))
    return dual.total(indicator(is_adrift, x))


def final_point(dual: Dual, search: Search) -> tuple[Point, Plan]:
    """Return the final point, with its status before any check of a user's term, and how it was made."""
    entries = dual.entries
    reduction = dual.reduction
    goal = dual.goal
    rules = dual.rules
    edge = torch.where(dual.solvable, goal.edge, 0.0)
    threshold = reduction.only_where(
        edge != 0, lambda: reduction.total(passes.threshold(entries, reduction.spread(edge))), passes.Threshold(edge)
    )
    plan = _plan(search, threshold.max_multiplier, goal, rules)
    near = _Blend(reduction.store("point", dual.response(search, plan.near)), plan.excess, plan.blends)
    blend = reduction.only_where(plan.blends, lambda: _blend(dual, search, plan, near.x), near)
    x = blend.x

    def inspected() -> Tensor:
        outcome = reduction.total(passes.inspect(entries, x, reduction.spread(edge != 0)))
        return _judge(outcome, plan._replace(excess=blend.excess), search, dual)

    # A piecewise linear usage that ends finite and off the edge is exact by construction.
    is_doubtful = dual.solvable & ~(rules.piecewise_linear & _ends_plainly(search, plan, blend))
    point = Point(x, reduction.only_where(is_doubtful, inspected, goal.status))
    if entries.has_linear_usage:
        return point, plan
    failed = (point.status == float(Status.UNBOUNDED)) | (point.status == float(Status.NOT_CONVERGED))
    is_tied = failed & (search.bracket.low == 0) & brackets.is_closed(search.bracket)
    return reduction.only_where(is_tied, lambda: _spend_on_free_entries(dual, search, point, is_tied), point), plan


def _plan(search: Search, threshold: Tensor, goal: Goal, rules: Rules) -> Plan:
    """Turn a finished search into the multiplier, and the recipe for ``x``.

    A bracket that closed without meeting the budget holds a tie, or the multiplier has run out of digits.
    Either way the answer is the combination of its two ends that meets the budget.
    ``threshold`` counts only where the budget is on the edge.
    """
    bracket = search.bracket
    low_is_nearer = ((bracket.low_value < -bracket.high_value) & (bracket.low > -inf)) | (bracket.high == inf)
    near = torch.where(low_is_nearer, bracket.low, bracket.high)
    far = torch.where(low_is_nearer, bracket.high, bracket.low)
    excess = torch.where(low_is_nearer, bracket.low_value, bracket.high_value)
    far_excess = torch.where(low_is_nearer, bracket.high_value, bracket.low_value)

    # Next to zero, a linear usage is on its budget and keeps a sign to show that; a curved one may fall short of it.
    beside_zero = ((near == 0) | (far == 0)) & ((rules.lowest == 0) | (rules.highest == 0))
    multiplier = torch.where(beside_zero, torch.where(rules.linear_usage, near + far, 0.0), finite_or(near, far))
    multiplier = torch.where(search.converged, search.point, multiplier)

    solvable = goal.status == float(Status.OPTIMAL)
    on_edge = goal.edge != 0
    at_threshold = torch.where(threshold == -inf, 0.0, torch.sign(goal.edge) * threshold)
    multiplier = torch.where(on_edge, torch.clamp(at_threshold, rules.lowest, rules.highest), multiplier)
    blends = solvable & ~search.converged & ~on_edge
    near = torch.where(solvable, torch.where(on_edge, goal.edge, torch.where(blends, near, search.point)), 0.0)
    return Plan(near, torch.where(blends, far, near), excess, far_excess, multiplier, blends)


def _blend(dual: Dual, search: Search, plan: Plan, near: Tensor) -> _Blend:
    """Combine the two responses. Entries that escape to infinity take all the remaining budget."""
    entries = dual.entries
    reduction = dual.reduction
    zero = torch.zeros_like(plan.excess)
    start = near
    end = _kept_response(dual, search, plan.far, "far")
    excess = plan.excess
    end_excess = plan.far_excess
    is_strictly_convex = bool(entries.objective_traits.score) or entries.has_unit_curvature
    if entries.usage_traits.is_polygonal and not is_strictly_convex:
        # Tied entries start nearest to 0 and all move the same way, so that no large values cancel.
        is_finite = reduction.spread(torch.isfinite(excess))
        start = passes.smallest_of_tied(entries, reduction.spread(plan.near), near, end, is_finite)
        if fading.applies(entries):
            faded = fading.between(entries, reduction, near, end, dual.budget, ~plan.blends)
            start = torch.where(entries.objective.second_derivative(torch.zeros_like(near)) > 0, faded, start)
        excess = dual.total(entries.use(start)) - dual.budget
        has_passed = torch.sign(excess) == torch.sign(plan.far_excess)
        end = torch.where(reduction.spread(has_passed), near, end)
        end_excess = torch.where(has_passed, plan.excess, plan.far_excess)
    share = finite_or(excess / (excess - end_excess), 0.0)
    may_escape = plan.blends & (~dual.rules.linear_usage | (share < tiny(share)))
    chord = passes.chord_between(entries, reduction.spread(plan.near), start, end)
    escape = reduction.only_where(
        may_escape, lambda: reduction.total(passes.escape(entries, chord)), passes.Escape(zero, zero)
    )
    escapes = escape.max_escaping > 0
    share = torch.where(escapes, 0.0, share)
    strides = torch.where(escapes, finite_or(-excess / escape.usage, 0.0), 0.0)
    x = passes.blend(entries, chord, reduction.spread(share), reduction.spread(strides))
    return _Blend(reduction.store("point", x), excess, may_escape)


def _kept_response(dual: Dual, search: Search, multiplier: Tensor, buffer: str) -> Tensor:
    """Return a response for several passes. Only one that takes an iteration is worth the memory of a buffer."""
    x = dual.response(search, multiplier)
    return x if dual.entries.has_closed_form else dual.reduction.store(buffer, x)


def _ends_plainly(search: Search, plan: Plan, blend: _Blend) -> Tensor:
    blends_finitely = ~blend.may_escape & brackets.is_closed(search.bracket)
    is_finite = torch.where(plan.blends, blends_finitely, torch.isfinite(search.bracket.last_value))
    return torch.isfinite(plan.near) & is_finite


def _judge(outcome: passes.Outcome, plan: Plan, search: Search, dual: Dual) -> Tensor:
    """Return the status of the final point."""
    excess = outcome.usage - dual.budget
    rules = dual.rules
    miss = torch.where((plan.multiplier == 0) & ~rules.linear_usage, excess, torch.abs(excess))
    allowed = rules.promise * (outcome.size + torch.abs(dual.budget)) + 8 * epsilon(excess) * torch.abs(plan.excess)
    inexact = plan.blends & ~((miss <= allowed + 8 * outcome.rounding) & brackets.is_closed(search.bracket))
    status = torch.where(inexact, float(Status.NOT_CONVERGED), torch.zeros_like(excess))
    status = torch.where(outcome.max_fault == passes.UNATTAINED, float(Status.UNBOUNDED), status)
    return torch.where(outcome.max_fault == passes.OUTSIDE_DOMAIN, float(Status.INFEASIBLE), status)


class _Spending(NamedTuple):
    strides: Tensor
    fits: Tensor
    done: Tensor


def _spend_on_free_entries(dual: Dual, search: Search, failed: Point, is_tied: Tensor) -> Point:
    """Rescue problems in which an entry costs nothing, has no bound, and lowers a curved usage as it goes.

    Any positive multiplier sends it to infinity, but at 0 it is tied, and some finite stride may meet the budget.
    """
    entries = dual.entries
    reduction = dual.reduction
    zero = torch.zeros_like(failed.status)
    near = _kept_response(dual, search, zero, "near")
    far = _kept_response(dual, search, search.bracket.high, "far")
    chord = passes.chord_between(entries, reduction.spread(zero), near, far)

    def point(strides: Tensor) -> Tensor:
        return passes.blend(entries, chord, reduction.spread(zero + 1), reduction.spread(strides))

    def step(now: _Spending) -> _Spending:
        strides = torch.clamp(now.strides * torch.clamp(torch.sqrt(now.strides), 2.0, 2.0**20), min=1.0)
        outcome = reduction.total(passes.inspect(entries, point(strides), reduction.spread(zero > 0)))
        fits = (outcome.usage <= dual.budget) & (outcome.max_fault == 0)
        # Strides beyond this only make up for an entry that is sinking into a pole, and there is no minimum.
        return _Spending(strides, fits, fits | (strides > tiny(strides) ** -0.2))

    end = iterate(step, _Spending(zero, zero > 0, ~is_tied))
    x = reduction.store("point", torch.where(reduction.spread(end.fits), point(end.strides), failed.x))
    return Point(x, torch.where(end.fits, float(Status.OPTIMAL), failed.status))
