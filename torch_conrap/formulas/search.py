"""The dual search: every decision that is taken once per problem, between the passes over its entries.

Both backends run these same steps: ``set_goal``, ``begin``, ``advance`` until done, ``plan_finish``, ``judge``
and ``coast``.
"""

from collections.abc import Callable
from functools import cache
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.formulas import brackets, passes
from torch_conrap.graph.elementwise import choose, epsilon, finite_or, iterate, tiny

# The multipliers that each sense allows.
MULTIPLIER_RANGE = {"==": (-inf, inf), "<=": (0.0, inf), ">=": (-inf, 0.0)}


class Rules(NamedTuple):
    """What all problems of a call share."""

    lowest: Tensor  # the range of the multiplier
    highest: Tensor
    tolerance: Tensor  # the relative excess at which a search stops
    rounding: Tensor  # the relative excess that a point feasible before rounding may show
    slack: Tensor  # the relative miss of the box's range that rounding of the data explains
    promise: Tensor  # the relative excess that a result may have
    linear_usage: Tensor
    piecewise_linear: Tensor  # whether the usage is so in the multiplier


class Goal(NamedTuple):
    """One problem's verdict before the search, its budget, and the range of its usage."""

    status: Tensor
    budget: Tensor
    least: Tensor
    most: Tensor
    edge: Tensor  # inf if the budget is the least usage, -inf if it is the greatest, else 0


class Search(NamedTuple):
    """The state of one problem's search."""

    bracket: brackets.Bracket
    point: Tensor  # the multiplier to try next; once done, the last one tried
    last_point: Tensor
    last_reach: Tensor
    converged: Tensor
    done: Tensor


class Finish(NamedTuple):
    """The answer: the response at ``near``, moved a ``share`` of the way to that at ``far``."""

    near: Tensor
    far: Tensor
    share: Tensor
    excess: Tensor  # at near
    multiplier: Tensor
    blends: Tensor
    may_leap: Tensor


@cache
def rules_for(sense: str, arithmetic: torch.dtype, result: torch.dtype, resolution: float) -> tuple[float, ...]:
    """Return the numeric fields of ``Rules``, for a backend that computes in ``arithmetic``."""
    if arithmetic == torch.float32:
        tolerance = 2.0**-23
    else:
        tolerance = 2.0**-50 if result == torch.float64 else 2.0**-36
    slack = max(2 * resolution, 16 * tolerance if arithmetic == torch.float64 else 0.0)
    return (
        *MULTIPLIER_RANGE[sense],
        tolerance,
        2 * torch.finfo(result).eps,
        slack,
        1e-13 if arithmetic == torch.float64 else 1e-6,
    )


def set_goal(survey: passes.Survey, budget: Tensor, rules: Rules) -> Goal:
    """Decide whether a problem can be solved, and whether its budget lies on the edge of the box's range."""
    binds_above, binds_below = rules.highest > 0, rules.lowest < 0
    spare, lack = budget - survey.least, survey.most - budget
    size = finite_or(torch.abs(budget), 0.0)
    least_size, most_size = (finite_or(end, 0.0) + size for end in (survey.least_size, survey.most_size))
    too_small = binds_above & ((spare < -rules.slack * least_size) | (budget == -inf))
    too_large = binds_below & ((lack < -rules.slack * most_size) | (budget == inf))

    zero = torch.zeros_like(spare)
    fault = survey.max_fault
    status = torch.where(too_small | too_large | (fault == passes.OUTSIDE_DOMAIN), float(Status.INFEASIBLE), zero)
    status = torch.where(fault == passes.BROKEN_RULE, float(Status.INVALID), status)
    status = torch.where((fault == passes.NOT_A_NUMBER) | torch.isnan(budget), float(Status.NAN_INPUT), status)
    status = torch.where(survey.entries == 0, float(Status.EMPTY), status)

    edge = torch.where(binds_below & (lack <= rules.tolerance * most_size), -inf, zero)
    edge = torch.where(binds_above & (spare <= rules.tolerance * least_size), inf, edge)
    return Goal(status, budget, survey.least, survey.most, edge)


def begin(goal: Goal, guess: Tensor, rules: Rules) -> Search:
    """Start at ``guess``, with nothing known of the multiplier. A budget on the edge needs no search."""
    zero = torch.zeros_like(goal.budget)
    at_zero = torch.abs(goal.budget) == inf
    point = torch.clamp(torch.where(at_zero, zero, finite_or(guess, zero)), rules.lowest, rules.highest)
    bracket = brackets.enclose(zero - inf, zero + inf, goal.most - goal.budget, goal.least - goal.budget)
    return Search(
        bracket, point, point, zero + inf, zero > 0, (goal.status != float(Status.OPTIMAL)) | (goal.edge != 0)
    )


def advance(search: Search, sweep: passes.Sweep, goal: Goal, rules: Rules) -> Search:
    """Take in the sweep at ``search.point``, and stop or choose the next point."""
    excess = sweep.usage - goal.budget
    return advance_by(search, sweep, goal, rules, _newton_step(search, sweep, excess, goal, rules))


def without_stray_slope(search: Search, sweep: passes.Sweep, goal: Goal) -> passes.Sweep:
    """Drop the slope at a multiplier of 0 if entries ran on until rounding stopped them: its step would be tiny."""
    bracket, excess = search.bracket, sweep.usage - goal.budget
    other_excess = torch.where(excess > 0, bracket.high_value, bracket.low_value)
    strays = (search.point == 0) & (torch.abs(excess) > 1e4 * (torch.abs(goal.budget) + torch.abs(other_excess)))
    return sweep._replace(slope=torch.where(strays, torch.nan, sweep.slope))


def advance_by(search: Search, sweep: passes.Sweep, goal: Goal, rules: Rules, step: Tensor) -> Search:
    """Do as ``advance``, but propose ``step``."""
    point, excess = search.point, sweep.usage - goal.budget
    bracket = brackets.tighten(search.bracket, point, excess)
    # Started at zero, a point that is feasible but for rounding is left as it is.
    tolerance = torch.where(
        (point == 0) & (search.bracket.steps == 0), torch.maximum(rules.rounding, rules.tolerance), rules.tolerance
    )
    met = (torch.abs(excess) <= tolerance * (sweep.size + torch.abs(goal.budget))) & torch.isfinite(excess)
    slack = ((point == rules.lowest) & (excess < 0)) | ((point == rules.highest) & (excess > 0))
    # NaN is inf - inf: some entry runs away at every multiplier. The final check reports that.
    converged = met | slack | torch.isnan(excess)
    done = converged | brackets.is_closed(bracket) | (bracket.steps >= brackets.STEP_LIMIT)
    following = choose(
        done, lambda: point, lambda: torch.clamp(brackets.next_point(bracket, point, step), rules.lowest, rules.highest)
    )
    return Search(bracket, following, point, (sweep.usage - goal.least) / sweep.slope, converged, done)


def _newton_step(search: Search, sweep: passes.Sweep, excess: Tensor, goal: Goal, rules: Rules) -> Tensor:
    """Return Newton's step on ``spare**order``, where ``spare`` is the usage above the least.

    Most terms make ``spare`` a power of the multiplier between breakpoints, and then this step is exact.
    """
    plain = excess / sweep.slope
    spare = sweep.usage - goal.least
    surplus = excess / spare  # the fraction of it that has to go
    bracket = search.bracket

    def by_square_root() -> Tensor:
        return finite_or(2 * plain / (1 + torch.sqrt(1 - surplus)), plain)

    def piecewise_linear() -> Tensor:
        # Order 1 is exact on the last piece. Many pieces away, order 1/2 allows for those that it must cross.
        return choose(((surplus > 0.75) & (bracket.steps > 0)) | (surplus < -1), by_square_root, lambda: plain)

    def fitted() -> Tensor:
        # For a power law, reach = spare / slope falls by `order` per unit of the multiplier.
        reach = spare / sweep.slope
        order = torch.clamp(
            finite_or((search.last_reach - reach) / (search.point - search.last_point), 0.5), -32.0, 16.0
        )
        bend = 0.5 * (1 - order) * surplus

        def far() -> Tensor:
            power = torch.where(torch.abs(order) < 1e-6, 1e-6, order)
            return finite_or(-reach * torch.expm1(power * torch.log1p(-surplus)) / power, plain)

        # Close by, the same to second order without a logarithm.
        return choose(torch.abs(surplus) + torch.abs(bend) > 0.3, far, lambda: plain / (1 - finite_or(bend, 0.0)))

    return choose(rules.piecewise_linear, piecewise_linear, lambda: choose(bracket.steps > 0, fitted, by_square_root))


def plan_finish(search: Search, brink: Tensor, goal: Goal, rules: Rules) -> Finish:
    """Turn a finished search into the multiplier, and the recipe for ``x``.

    A bracket that closed without meeting the budget holds a tie, or the multiplier has run out of digits.
    Either way the answer is the combination of its two ends that meets the budget.
    ``brink`` counts only where the budget is on the edge.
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

    on_edge = goal.edge != 0
    at_brink = torch.where(brink == -inf, 0.0, torch.sign(goal.edge) * brink)
    multiplier = torch.where(on_edge, torch.clamp(at_brink, rules.lowest, rules.highest), multiplier)
    blends = ~search.converged & ~on_edge
    near = torch.where(on_edge, goal.edge, torch.where(blends, near, search.point))
    share = torch.where(blends, finite_or(excess / (excess - far_excess), 0.0), 0.0)
    may_leap = blends & (~rules.linear_usage | (torch.abs(far_excess) == inf))
    return Finish(near, torch.where(blends, far, near), share, excess, multiplier, blends, may_leap)


def take_leap(finish: Finish, jump: passes.Jump) -> tuple[Tensor, Tensor]:
    """Return ``share`` and ``stride`` for ``passes.blend``. Entries that leap take all the remaining budget."""
    leaps = finish.may_leap & (jump.max_leaping > 0)
    return torch.where(leaps, 0.0, finish.share), torch.where(leaps, finite_or(-finish.excess / jump.usage, 0.0), 0.0)


def judge(outcome: passes.Outcome, finish: Finish, search: Search, goal: Goal, rules: Rules) -> Tensor:
    """Return the status of the final point."""
    excess = outcome.usage - goal.budget
    miss = torch.where((finish.multiplier == 0) & ~rules.linear_usage, excess, torch.abs(excess))
    allowed = rules.promise * (outcome.size + torch.abs(goal.budget)) + 8 * epsilon(excess) * torch.abs(finish.excess)
    inexact = finish.blends & ~((miss <= allowed + 8 * outcome.blur) & brackets.is_closed(search.bracket))
    status = torch.where(inexact, float(Status.NOT_CONVERGED), torch.zeros_like(excess))
    status = torch.where(outcome.max_fault == passes.UNATTAINED, float(Status.UNBOUNDED), status)
    status = torch.where(outcome.max_fault == passes.OUTSIDE_DOMAIN, float(Status.INFEASIBLE), status)
    return torch.where(goal.status == float(Status.OPTIMAL), status, goal.status)


class Coasting(NamedTuple):
    """How far the entries that cost nothing have gone, and the status that this gives."""

    stride: Tensor
    status: Tensor
    done: Tensor


def coast(
    status: Tensor, search: Search, goal: Goal, rules: Rules, inspect: Callable[[Tensor, Tensor], passes.Outcome]
) -> Coasting:
    """Rescue problems in which an entry costs nothing, has no bound, and lowers a curved usage as it goes.

    Any positive multiplier sends it to infinity, but at 0 it is tied, and some finite stride may meet the budget.
    ``inspect(where, stride)`` returns the outcome of the blend from 0 all the way to ``search.bracket.high``.
    """

    def step(now: Coasting) -> Coasting:
        stride = torch.clamp(now.stride * torch.clamp(torch.sqrt(now.stride), 2.0, 2.0**20), min=1.0)
        outcome = inspect(~now.done, stride)
        fits = (outcome.usage <= goal.budget) & (outcome.max_fault == 0)
        # Strides beyond this only make up for an entry that is sinking into a pole, and there is no minimum.
        is_far = stride > tiny(stride) ** -0.2
        return Coasting(stride, torch.where(fits, float(Status.OPTIMAL), now.status), fits | is_far)

    failed = (status == float(Status.UNBOUNDED)) | (status == float(Status.NOT_CONVERGED))
    is_tied = ~rules.linear_usage & (search.bracket.low == 0) & brackets.is_closed(search.bracket)
    return iterate(step, Coasting(torch.zeros_like(status), status, ~(failed & is_tied)))
