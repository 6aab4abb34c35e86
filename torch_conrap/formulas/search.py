"""The careful search for the multiplier: the decisions that are taken once per problem, between its sweeps."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.formulas import brackets, passes
from torch_conrap.formulas.steps import Tangent
from torch_conrap.graph.control import choose
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Problem
from torch_conrap.problem.statement import BETWEEN_WHOLE_NUMBERS, HARMLESS_JUMPS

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
    is_relaxation: bool
    allows_harmless_jumps: bool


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


def rules_for(problem: Problem, entries: Entries) -> Rules:
    """Return the rules of a problem, for the floating type that its formulas run in."""
    statement = problem.statement
    zero = problem.tensor(0.0)
    is_single = zero.dtype == torch.float32
    tolerance = 2.0**-23 if is_single else 2.0**-50 if statement.dtype == torch.float64 else 2.0**-36
    slack = max(2 * statement.resolution, 0.0 if is_single else 16 * tolerance)
    rounding = 2 * torch.finfo(statement.dtype).eps
    promise = 1e-6 if is_single else 1e-13
    numbers = (*MULTIPLIER_RANGE[statement.sense], tolerance, rounding, slack, promise)
    flags = (entries.has_linear_usage, entries.has_linear_usage and entries.is_piecewise_linear)
    fields = [*(zero + number for number in numbers), *(zero == 0 if flag else zero > 0 for flag in flags)]
    return Rules._make([*fields, statement.jumps == BETWEEN_WHOLE_NUMBERS, statement.jumps == HARMLESS_JUMPS])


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


def first_point(budget: Tensor, guess: Tensor, rules: Rules) -> Tensor:
    """Return the allowed multiplier nearest to ``guess``, or 0 if that or the budget is not finite."""
    return torch.clamp(torch.where(torch.abs(budget) == inf, 0.0, finite_or(guess, 0.0)), rules.lowest, rules.highest)


def begin(goal: Goal, guess: Tensor, warm_start: Tensor | None, rules: Rules) -> Search:
    """Start at ``warm_start`` if it is finite, and else at ``guess``. A budget on the edge needs no search."""
    guess = guess if warm_start is None else finite_or(warm_start, guess)
    zero = torch.zeros_like(goal.budget)
    point = first_point(goal.budget, guess, rules)
    bracket = brackets.enclose(zero - inf, zero + inf, goal.most - goal.budget, goal.least - goal.budget)
    return Search(
        bracket, point, point, zero + inf, zero > 0, (goal.status != float(Status.OPTIMAL)) | (goal.edge != 0)
    )


def advance(search: Search, sweep: passes.Sweep, goal: Goal, rules: Rules) -> Search:
    """Take in the sweep at ``search.point``, and stop or choose the next point."""
    tangent = Tangent(sweep.usage - goal.budget, sweep.usage - goal.least, sweep.slope)
    is_first = search.bracket.steps == 0
    last_move = search.point - search.last_point
    step = choose(
        rules.piecewise_linear,
        lambda: tangent.piecewise_linear(is_first),
        lambda: tangent.fitted(is_first, search.last_reach, last_move),
    )
    return advance_by(search, sweep, goal, rules, step)


def without_stray_slope(search: Search, sweep: passes.Sweep, goal: Goal) -> passes.Sweep:
    """Drop the slope at a multiplier of 0 if entries ran on until rounding stopped them: its step would be tiny."""
    bracket = search.bracket
    excess = sweep.usage - goal.budget
    other_excess = torch.where(excess > 0, bracket.high_value, bracket.low_value)
    strays = (search.point == 0) & (torch.abs(excess) > 1e4 * (torch.abs(goal.budget) + torch.abs(other_excess)))
    return sweep._replace(slope=torch.where(strays, torch.nan, sweep.slope))


def advance_by(search: Search, sweep: passes.Sweep, goal: Goal, rules: Rules, step: Tensor) -> Search:
    """Do as ``advance``, but propose ``step``."""
    point = search.point
    excess = sweep.usage - goal.budget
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
