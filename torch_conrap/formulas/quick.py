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
from torch_conrap.formulas.approach import Approach, Found, Tolerances, is_feasible_as_given, is_slack
from torch_conrap.formulas.wide_multiplier import is_out_of_range
from torch_conrap.graph.elementwise import finite_or, indicator
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Answer
from torch_conrap.problem.symbolic import SymbolicProblem, SymbolicReduction

# The first guess lies at most so many times the box's width below the highest score.
_WIDEST_DROP = 64


def answer(problem: SymbolicProblem, rules: search.Rules) -> Answer:
    """Solve the problems that are plain, and those with no entries."""
    entries = problem.entries()
    reduction = problem.reduction()
    budget = problem.budget()
    warm_start = problem.optional("warm_start")
    tolerances = _tolerances(budget.dtype, problem.statement.dtype)
    survey, first_sweep = _survey(entries, reduction, budget, warm_start, rules)
    goal = search.set_goal(survey, budget, rules)
    start = search.begin(goal, survey.max_guess, warm_start, rules)
    candidates = _candidates(entries, reduction)
    if entries.rests_at_zero_when_padded:
        entries = entries.with_padding_as_scores()
    if staircase.applies(entries):
        found = Found(*staircase.minimiser(entries, reduction, goal, rules, start.done), torch.zeros_like(budget))
    else:
        found = Approach(entries, reduction, survey, goal, rules, start, tolerances, candidates).run(first_sweep)

    inspected = passes.inspect(entries, found.x, budget != budget)
    if entries.objective_traits.score:  # such an objective is strongly convex and has no pole
        inspected = inspected._replace(max_fault=torch.zeros_like(budget))
    outcome, stored = reduction.total_and_store(inspected, {"x": entries.keep(found.x)})
    is_solved = ~start.done & _passes_check(found, outcome, budget, rules, tolerances)
    if problem.statement.dtype == torch.float32 and not entries.has_unit_weights:
        is_solved = is_solved & ~is_out_of_range(found.multiplier)  # which the backward pass must be told
    status = torch.where(is_solved, float(Status.OPTIMAL), float(Status.NOT_CONVERGED))
    if entries.user_terms():
        checked = certificate.checked_status(entries, reduction, stored["x"], found.multiplier, goal, status, rules)
        status = torch.where(checked == float(Status.OPTIMAL), checked, float(Status.NOT_CONVERGED))
    is_empty = (goal.status == float(Status.EMPTY)) & (outcome.size == 0)
    status = torch.where(is_empty, float(Status.EMPTY), status)
    return Answer(stored["x"], torch.where(is_empty, 0.0, found.multiplier), status, found.steps)


def _tolerances(arithmetic: torch.dtype, result: torch.dtype) -> Tolerances:
    if arithmetic == torch.float32:
        return Tolerances(2.0**-15, 2.0**-21.5)
    return Tolerances(2.0**-27, 2.0**-48) if result == torch.float64 else Tolerances(2.0**-18, 2.0**-28)


def _passes_check(
    found: Found, outcome: passes.Outcome, budget: Tensor, rules: search.Rules, tolerances: Tolerances
) -> Tensor:
    excess = outcome.usage - budget
    size = outcome.size + torch.abs(budget)
    is_met = torch.abs(excess) <= tolerances.accepted * finite_or(size, -1.0)
    is_unbound = is_slack(found.multiplier, excess, rules) | is_feasible_as_given(found.multiplier, excess, size, rules)
    return (is_met | is_unbound) & (outcome.max_fault == 0) & (found.unseen_error <= tolerances.near * size)


class _Scan(NamedTuple):
    entries: Tensor
    total: Tensor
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
        is_present = score != -inf
        count, total, highest = reduction.total(
            _Scan(indicator(is_present, budget), torch.where(is_present, score, 0.0), score)
        )
        one = passes.survey(entries.with_score(highest), budget)._asdict()
        survey = passes.Survey(*(value if name.startswith("max_") else count * value for name, value in one.items()))
        if entries.is_piecewise_linear and entries.numbers.get("upper") != inf:
            survey = survey._replace(max_guess=_guess_under_caps(entries, survey, budget, highest - total / count))
        return survey, None
    summands = passes.survey(entries, budget)
    if warm_start is None or not entries.has_closed_form or staircase.applies(entries):
        return reduction.total(summands), None
    point = search.first_point(budget, warm_start, rules)
    both = reduction.total(_SurveyAndSweep(*summands[:-2], *passes.sweep(entries, point), summands.max_fault))
    survey = passes.Survey(both.entries, both.least, both.most, both.least_size, both.most_size, both.max_fault, point)
    return survey, passes.Sweep(both.usage, both.size, both.slope)


def _guess_under_caps(entries: Entries, survey: passes.Survey, budget: Tensor, spread: Tensor) -> Tensor:
    """Lower the guess from the highest score to that of the last entry that the budget fills, for bell-shaped scores.

    ``spread`` is the highest score less the mean. A far larger one than the box's shows outliers, such as padding.
    """

    def quantile(share: Tensor) -> Tensor:  # by Polya's approximation, up to a factor
        return torch.sign(0.5 - share) * torch.sqrt(-torch.log(4 * share * (1 - share)))

    filled = (budget - survey.least) / (survey.most - survey.least)
    drop = spread * (1 - quantile(filled) / quantile(0.5 / survey.entries))
    slope = entries.with_score(torch.zeros_like(budget)).objective.derivative
    is_plausible = (filled * survey.entries > 1) & (
        drop < _WIDEST_DROP * (slope(entries.ceiling) - slope(entries.floor))
    )
    return torch.where(is_plausible, survey.max_guess - drop, survey.max_guess)


def _candidates(entries: Entries, reduction: SymbolicReduction) -> Tensor | None:
    """Return the scores, where they can be sifted. A problem that is masked out as a whole is never swept."""
    if not (entries.can_sift(reduction) and reduction.is_shared(entries.mask)):
        return None
    return reduction.candidates(entries.objective.parameters()[entries.objective_traits.score])
