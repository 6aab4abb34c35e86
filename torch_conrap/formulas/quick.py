"""The first try at a problem: Newton's method with few safeguards, in a fifth of the careful search's operations.

It needs no guarantee, because a response that meets the budget is optimal however its multiplier was found.
Whatever does not pass that check, and every special case, is left ``NOT_CONVERGED`` for the careful search.
"""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.formulas import certificate, passes, search, staircase
from torch_conrap.formulas.response import respond_precisely
from torch_conrap.formulas.steps import Tangent
from torch_conrap.graph.control import choose, iterate
from torch_conrap.graph.elementwise import epsilon, finite_or, indicator, within
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Answer
from torch_conrap.problem.symbolic import SymbolicProblem, SymbolicReduction

_STEP_LIMIT = 32
# With fewer candidates than this, sifting them costs more than it saves.
_SIFTED_COUNT = 160


class _Tolerances(NamedTuple):
    """Excesses, relative to the size of the usage plus that of the budget."""

    near: float  # from which one more step lands within rounding
    accepted: float


class _Approach(NamedTuple):
    point: Tensor  # the multiplier to try next; once done, the last one tried
    step: Tensor  # Newton's step from the last one tried
    slope: Tensor
    low: Tensor
    high: Tensor
    last_excess: Tensor
    last_point: Tensor  # these two serve a fitted order
    last_reach: Tensor
    memory: Tensor  # per entry: the sifted scores, or the last response
    sifted_at: Tensor
    steps: Tensor
    done: Tensor


class _Found(NamedTuple):
    x: Tensor
    multiplier: Tensor
    steps: Tensor
    least_size: Tensor  # of the usage, for the error that the budget does not show to be negligible


def answer(problem: SymbolicProblem, rules: search.Rules) -> Answer:
    """Solve the problems that are plain, and those with no entries."""
    entries, reduction, budget = problem.entries(), problem.reduction(), problem.budget()
    if epsilon(budget) > 1e-10:
        tolerances = _Tolerances(2.0**-15, 2.0**-21.5)
    else:
        is_rounded = problem.statement.dtype != torch.float64
        tolerances = _Tolerances(2.0**-18, 2.0**-28) if is_rounded else _Tolerances(2.0**-27, 2.0**-48)

    warm_start = problem.optional("warm_start")
    survey, first_sweep = _survey(entries, reduction, budget, warm_start, rules)
    goal = search.set_goal(survey, budget, rules)
    start = search.begin(goal, survey.max_guess, warm_start, rules)
    candidates = _candidates(entries, reduction)
    if entries.rests_at_zero_when_padded:
        entries = entries.with_padding_as_scores()
    if staircase.applies(entries):
        found = _Found(*staircase.minimiser(entries, reduction, goal, rules, start.done), torch.zeros_like(budget))
    else:
        found = _by_newton(entries, reduction, survey, goal, rules, start, tolerances, candidates, first_sweep)
    x, multiplier, steps, least_size = found

    inspected = passes.inspect(entries, x, budget != budget)
    if entries.objective_traits.score:  # such an objective is strongly convex and has no pole
        inspected = inspected._replace(max_fault=torch.zeros_like(budget))
    outcome, stored = reduction.total_and_store(inspected, {"x": entries.keep(x)})
    excess = outcome.usage - budget
    is_met = torch.abs(excess) <= tolerances.accepted * finite_or(outcome.size + torch.abs(budget), -1.0)
    is_slack = _is_slack(multiplier, excess, rules) | _is_feasible_as_given(
        multiplier, excess, outcome.size, goal, rules
    )
    is_solved = ~start.done & (is_met | is_slack) & (outcome.max_fault == 0)
    is_solved = is_solved & (least_size <= outcome.size + torch.abs(budget))
    status = torch.where(is_solved, float(Status.OPTIMAL), float(Status.NOT_CONVERGED))
    if entries.user_terms():
        checked = certificate.checked_status(entries, reduction, stored["x"], multiplier, budget, status, rules)
        status = torch.where(checked == float(Status.OPTIMAL), checked, float(Status.NOT_CONVERGED))
    is_empty = (goal.status == float(Status.EMPTY)) & (outcome.size == 0)
    status = torch.where(is_empty, float(Status.EMPTY), status)
    return Answer(stored["x"], torch.where(is_empty, 0.0, multiplier), status, steps)


class _Scan(NamedTuple):
    entries: Tensor
    max_score: Tensor


class _SurveyAndSweep(NamedTuple):
    entries: Tensor
    least: Tensor
    most: Tensor
    least_size: Tensor
    most_size: Tensor
    usage: Tensor
    size: Tensor
    slope: Tensor
    max_fault: Tensor


def _survey(
    entries: Entries, reduction: SymbolicReduction, budget: Tensor, warm_start: Tensor | None, rules: search.Rules
) -> tuple[passes.Survey, passes.Sweep | None]:
    """Return the survey, and the sweep at a warm start if the same trip through memory gives that."""
    if entries.differ_only_in_score(reduction):
        # The survey is that of the highest score, counted once for each entry. A NaN among the others fails the check.
        score = entries.masked_score()
        count, highest = reduction.total(_Scan(indicator(score != -inf, budget), score))
        one = passes.survey(entries.with_score(highest), budget)._asdict()
        return passes.Survey(
            *(value if name.startswith("max_") else count * value for name, value in one.items())
        ), None
    summands = passes.survey(entries, budget)
    if warm_start is None or not entries.has_closed_form or staircase.applies(entries):
        return reduction.total(summands), None
    point = search.first_point(budget, warm_start, rules)
    both = reduction.total(_SurveyAndSweep(*summands[:-2], *passes.sweep(entries, point), summands.max_fault))
    survey = passes.Survey(both.entries, both.least, both.most, both.least_size, both.most_size, both.max_fault, point)
    return survey, passes.Sweep(both.usage, both.size, both.slope)


def _candidates(entries: Entries, reduction: SymbolicReduction) -> Tensor | None:
    """Return the scores, where they can be sifted. A problem that is masked out as a whole is never swept."""
    if not (entries.can_sift(reduction) and reduction.is_shared(entries.mask)):
        return None
    return reduction.candidates(entries.objective.parameters()[entries.objective_traits.score])


def _fence(
    entries: Entries, reduction: SymbolicReduction, survey: passes.Survey, budget: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Return two multipliers that enclose the answer, where the usage is so convex that Newton needs no bracket.

    At the first the highest score takes the whole budget, and at the second an equal share of it.
    """
    is_convex = entries.is_piecewise_linear or isinstance(entries.objective_traits.order, float)
    is_uncapped = entries.numbers.get("upper") == inf and entries.objective_traits.is_sparse
    if not (is_convex and is_uncapped and entries.has_nonnegative_usage and entries.differ_only_in_score(reduction)):
        return None
    slope = entries.with_score(torch.zeros_like(budget)).objective.derivative
    return survey.max_guess, survey.max_guess + (slope(budget) - slope(budget / survey.entries))


def _by_newton(
    entries: Entries,
    reduction: SymbolicReduction,
    survey: passes.Survey,
    goal: search.Goal,
    rules: search.Rules,
    start: search.Search,
    tolerances: _Tolerances,
    candidates: Tensor | None,
    first_sweep: passes.Sweep | None,
) -> _Found:
    budget, order, zero = goal.budget, entries.order(), torch.zeros_like(goal.budget)
    order = order if reduction.is_shared(order) else None
    is_fitted = order is None and not entries.is_piecewise_linear
    longest, fence = torch.abs(start.point) + 1, _fence(entries, reduction, survey, budget)

    def sweep_at(now: _Approach) -> tuple[passes.Sweep, Tensor]:
        if not entries.has_closed_form:
            x, summands = passes.sweep_with_response(entries.starting_from(now.memory), now.point)
            sweep, stored = reduction.total_and_store(summands, {"response": x})
            return sweep, stored["response"]
        swept = entries if candidates is None else entries.with_score(now.memory)
        return reduction.total(passes.sweep(swept, now.point)), now.memory

    def sifted(now: _Approach) -> _Approach:
        # An entry is at 0 when phi'(0) + multiplier >= 0, and its score enters phi' with the sign reversed.
        cutoff = entries.with_score(zero).objective.derivative(zero) + now.low
        is_worthwhile = (now.low > now.sifted_at) & (reduction.count(now.memory) >= _SIFTED_COUNT)
        memory = choose(is_worthwhile, lambda: reduction.sift(now.memory, cutoff), lambda: now.memory)
        return now._replace(memory=memory, sifted_at=now.low)

    def advance(now: _Approach) -> _Approach:
        now = now if candidates is None else sifted(now)
        return decide(now, *sweep_at(now))

    def decide(now: _Approach, sweep: passes.Sweep, memory: Tensor) -> _Approach:
        point = now.point
        excess, is_first = sweep.usage - budget, now.steps == 0
        tangent = Tangent(excess, sweep.usage - goal.least, sweep.slope)
        if is_fitted:
            step = tangent.fitted(is_first, now.last_reach, point - now.last_point)
            now = now._replace(last_point=point, last_reach=tangent.reach)
        else:
            step = tangent.piecewise_linear(is_first) if order is None else tangent.of_order(order)

        # Newton's next step is trusted only while the last one has cut the excess sharply.
        size = 2 * torch.abs(budget) if entries.has_nonnegative_usage else sweep.size + torch.abs(budget)
        miss = torch.abs(excess)
        allowed = tolerances.near * size
        if not entries.is_piecewise_linear:
            allowed = within(now.last_excess, 0.25 * tolerances.accepted * size, allowed)
            now = now._replace(last_excess=miss / 32)
        is_near = miss <= allowed if entries.has_nonnegative_usage else (miss <= allowed) & (miss < inf)
        distance = torch.abs(start.point if entries.objective_traits.score else point)
        is_out_of_digits = torch.abs(step) <= epsilon(zero) * distance
        done = now.done | is_near | is_out_of_digits | _is_slack(point, excess, rules)

        is_over = excess > 0
        low = now.low if fence and candidates is None else torch.where(is_over, point, now.low)
        high = now.high if fence else torch.where(is_over, now.high, point)
        if fence:
            following = within(point + step, *fence)
        else:
            room, reach = torch.where(is_over, now.high, now.low) - point, distance + longest
            following = point + torch.where(step / room < 1, step, within(0.5 * room, -reach, reach))
        following = within(following, rules.lowest, rules.highest)
        steps = torch.where(now.done, now.steps, now.steps + 1)
        done = done | (steps >= _STEP_LIMIT)
        return now._replace(
            point=torch.where(done, point, following),
            step=step,
            slope=sweep.slope,
            low=low,
            high=high,
            memory=memory,
            steps=steps,
            done=done,
        )

    low, memory = zero - inf, zero if entries.has_closed_form else reduction.store("response", zero + torch.nan)
    if candidates is not None:
        # The survey's guess is a lower bound if one entry alone can take more than the budget.
        is_bound = (survey.most > budget * survey.entries) & (survey.max_guess <= start.point)
        low, memory = torch.where(is_bound, survey.max_guess, low), candidates
    first = _Approach(
        start.point, zero, zero, low, zero + inf, zero + inf, zero, zero, memory, zero - inf, zero, start.done
    )
    first = first if first_sweep is None else decide(first, first_sweep, memory)
    end = iterate(advance, first, is_idempotent=entries.has_closed_form and not is_fitted)

    # The multiplier is kept as two floats, since the entries near it need more digits than it has.
    stays = _is_feasible_as_given(end.point, end.step * end.slope, torch.abs(budget), goal, rules) & (end.steps == 1)
    step = torch.where(stays | start.done, 0.0, finite_or(end.step, 0.0))
    multiplier = within(end.point + step, rules.lowest, rules.highest)
    remainder = torch.where(multiplier == end.point + step, (end.point - multiplier) + step, 0.0)
    # What the rounding of the usage leaves unknown of the multiplier.
    doubt = torch.where(stays, 0.0, finite_or(epsilon(zero) * torch.abs(budget) / end.slope, 0.0))
    entries = entries if entries.has_closed_form else entries.starting_from(end.memory)
    if entries.objective_traits.score and entries.has_unit_weights:  # the scores take up the first float exactly
        shifted = entries.with_score(entries.masked_score() - multiplier)
        return _Found(respond_precisely(shifted, remainder, None, doubt), multiplier, end.steps, zero)
    # The remainder moves x along its tangent, and the budget does not show the error of that.
    moved = torch.abs(finite_or(remainder * end.slope, 0.0))
    return _Found(
        respond_precisely(entries, multiplier, remainder, doubt), multiplier, end.steps, moved / tolerances.near
    )


def _is_slack(multiplier: Tensor, excess: Tensor, rules: search.Rules) -> Tensor:
    is_under, is_over = (rules.lowest == 0) & (excess <= 0), (rules.highest == 0) & (excess >= 0)
    return (multiplier == 0) & (is_under | is_over)


def _is_feasible_as_given(
    multiplier: Tensor, excess: Tensor, size: Tensor, goal: search.Goal, rules: search.Rules
) -> Tensor:
    """Tell where the objective's own minimiser meets the budget but for rounding. It is then left as it is."""
    return (multiplier == 0) & (torch.abs(excess) <= rules.rounding * finite_or(size + torch.abs(goal.budget), 0.0))
