"""Checks of a solution that are worked out from the point alone, and not from the solver's state."""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.formulas import jumps
from torch_conrap.formulas.passes import BROKEN_RULE
from torch_conrap.formulas.search import Goal, Rules
from torch_conrap.graph.control import iterate
from torch_conrap.graph.elementwise import epsilon, finite_or, indicator, product, tiny
from torch_conrap.problem.entries import Entries, within_reach
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.reductions import Reduction
from torch_conrap.terms.base import Term, is_built_in, tilt_of
from torch_conrap.terms.convexity import ROUNDINGS, Curve, Flaw, confirmed, find_flaw
from torch_conrap.terms.slopes import longest_step
from torch_conrap.terms.switches import sizes_of

# What `_check` finds at an entry, in rising order of precedence.
ON_A_SPIKE, NOT_STATIONARY, NOT_CONVEX = 1.0, 2.0, 3.0
# How closely the place where a slope vanishes is approached. A power below 16 has not underflowed that far from it.
_APPROACH = 2.0**-12


class _Runaways(NamedTuple):
    max_alone: Tensor  # 1 for an entry that fades, and that the budget lets run
    max_up: Tensor  # for one that would raise the usage: 2 if it fades, and 1 if it is level
    max_down: Tensor


class _Findings(NamedTuple):
    max_fault: Tensor
    max_alone: Tensor
    max_up: Tensor
    max_down: Tensor


def _check(entries: Entries, x: Tensor, multiplier: Tensor, budget_scale: Tensor, rules: Rules) -> _Findings:
    """Return the gravest fault of each entry of a problem with a user's term, or 0, and whether it runs away.

    ``budget_scale`` is the size of the budget plus that of the usage.
    """
    x, scale = _place_and_scale(entries, x, budget_scale)
    noises = [_slope_noise(entries, term) for term in entries.terms()]
    is_stationary = _is_stationary(entries, x, multiplier, scale, *noises)
    code = torch.where(is_stationary, torch.zeros_like(x), NOT_STATIONARY)
    for term, noise in zip(entries.terms(), noises, strict=True):
        if not is_built_in(term.maker()):
            flaw = find_flaw(_curve(entries, term, noise, rules), x, scale)
            code = torch.where(torch.isnan(flaw.one), code, NOT_CONVEX)
    for term in jumps.jumping_terms(entries):
        code = torch.where((code == 0) & jumps.rests_on_a_spike(entries, term, x, rules), ON_A_SPIKE, code)
        code = torch.where(torch.isnan(jumps.find_jump(entries, term, x, rules).one), code, NOT_CONVEX)
    return _Findings(entries.keep(code), *_runaways(entries, x, multiplier, rules))


def scale_of_budget(entries: Entries, reduction: Reduction, x: Tensor, budget: Tensor) -> Tensor:
    """Return for each entry the size of its problem's budget plus that of the usage at ``x``."""
    size = reduction.sum(entries.keep(finite_or(torch.abs(entries.use(x)), 0.0)))
    return reduction.spread(size + finite_or(torch.abs(budget), 0.0))


def checked_status(
    entries: Entries, reduction: Reduction, x: Tensor, multiplier: Tensor, goal: Goal, status: Tensor, rules: Rules
) -> Tensor:
    """Return the status of a problem after ``_check``. A term that is not convex also explains any other failure."""
    scale = scale_of_budget(entries, reduction, x, goal.budget)
    max_fault, alone, up, down = reduction.total(_check(entries, x, reduction.spread(multiplier), scale, rules))
    is_optimal = status == float(Status.OPTIMAL)
    status = torch.where(is_optimal & (max_fault == NOT_STATIONARY), float(Status.NOT_CONVERGED), status)
    has_no_minimum = (alone > 0) | (up + down > 2)
    if not rules.is_relaxation:  # on the edge, no entry could leave its bound
        has_no_minimum = has_no_minimum | ((max_fault == ON_A_SPIKE) & (goal.edge == 0))
    status = torch.where(is_optimal & has_no_minimum, float(Status.UNBOUNDED), status)
    was_posed = is_optimal | (status >= float(Status.INFEASIBLE))
    return torch.where(was_posed & (max_fault == NOT_CONVEX), float(Status.INVALID), status)


def flaw_of(entries: Entries, term: Term, x: Tensor, budget_scale: Tensor, rules: Rules) -> Flaw:
    """Return where ``_check`` sees that ``term`` is not convex."""
    curve = _curve(entries, term, _slope_noise(entries, term), rules)
    return find_flaw(curve, *_place_and_scale(entries, x, budget_scale))


def fault_before_search(entries: Entries, budget: Tensor, rules: Rules) -> Tensor:
    """Return ``BROKEN_RULE`` where the probes fail at the budget's scale, which spares a long and pointless search."""
    code = torch.zeros_like(entries.floor)
    for term in entries.user_terms():
        flaw = flaw_of(entries, term, torch.zeros_like(entries.floor), torch.abs(budget), rules)
        code = torch.where(torch.isnan(flaw.one), code, BROKEN_RULE)
    return entries.keep(code)


def _curve(entries: Entries, term: Term, noise: Tensor, rules: Rules) -> Curve:
    size = None if rules.is_relaxation and jumps.jumping_terms(entries) else lambda x: sizes_of(term, x).whole
    return Curve(term.value, partial(entries.slope, term), entries.floor, entries.ceiling, noise, size)


def _place_and_scale(entries: Entries, x: Tensor, budget_scale: Tensor) -> tuple[Tensor, Tensor]:
    """Return a finite ``x``, and about how far the budget could move it."""
    x = entries.clamp(finite_or(x, 0.0))
    scale = torch.abs(x)
    if entries.has_linear_usage:
        scale = torch.maximum(scale, finite_or(budget_scale / torch.abs(entries.weights), 0.0))
    return x, torch.where(scale > 0, within_reach(scale), 1.0)


def _slope_noise(entries: Entries, term: Term) -> Tensor:
    """Estimate the rounding of a slope that is the small difference of large parts, from where it is large."""
    noise = torch.zeros_like(entries.floor)
    if is_built_in(term.maker()):
        return noise
    centre = entries.clamp(noise)
    for end, bound, inwards in zip(entries.ends(term), (entries.floor, entries.ceiling), (1, -1), strict=True):
        anchor = torch.where(end.inner == bound, centre, bound)
        further = entries.clamp(anchor + inwards * (1024 * epsilon(anchor) * torch.abs(anchor) + longest_step(anchor)))
        slope, next_slope = (finite_or(torch.abs(entries.slope(term, at)), 0.0) for at in (anchor, further))
        # The slope beside a pole says nothing of the rounding elsewhere.
        noise = torch.maximum(noise, torch.where((slope <= 16 * next_slope) & (further != anchor), slope, 0.0))
    return ROUNDINGS * epsilon(noise) * noise


def _is_stationary(
    entries: Entries, x: Tensor, multiplier: Tensor, scale: Tensor, cost_noise: Tensor, rate_noise: Tensor
) -> Tensor:
    """Tell where the Lagrangian's gradient changes sign within rounding of ``x``. NaN never passes."""
    reach = 8 * epsilon(x) * scale + 2 * tiny(x)
    cost, rate = entries.slopes(x)
    price = finite_or(torch.abs(multiplier), 1.0)
    size = finite_or(torch.abs(cost), 0.0) + finite_or(price * torch.abs(rate), 0.0)
    size = size + finite_or(torch.abs(x) / entries.compliance(x, multiplier), 0.0)
    allowed = epsilon(x) ** 0.5 * size + cost_noise + price * rate_noise
    allowed = allowed + 16 * tiny(x) * (1 + finite_or(torch.abs(rate), 0.0))
    for term in entries.user_terms():
        unseen = ROUNDINGS * epsilon(x) * finite_or(torch.abs(term.value(x)) / scale, 0.0)
        allowed = allowed + (unseen if term is entries.objective else price * unseen)
    below, above = (_gradient(entries, entries.clamp(x + step), multiplier) for step in (-reach, reach))
    holds = ((x - reach <= entries.floor) | (below <= allowed)) & ((x + reach >= entries.ceiling) | (above >= -allowed))
    for term in entries.user_terms():  # a slope that was read further in than rounding explains proves nothing
        holds = holds & (torch.abs(entries.trusted_point(term, x) - x) <= reach)
    return holds


class _Retreat(NamedTuple):
    distance: Tensor
    pull: Tensor
    done: Tensor


class _Approach(NamedTuple):
    distance: Tensor
    stride: Tensor
    pull: Tensor
    done: Tensor


def _runaways(entries: Entries, x: Tensor, multiplier: Tensor, rules: Rules) -> _Runaways:
    """Find the entries that have stopped on their way to infinity only because their slope was rounded to nothing."""
    centre = entries.clamp(torch.zeros_like(x))
    side = torch.sign(x - centre)
    way = torch.abs(x - centre)
    price = finite_or(multiplier, 0.0) if entries.has_linear_usage else torch.zeros_like(multiplier)

    def pull_at(distance: Tensor) -> Tensor:
        return -side * entries.gradient(centre + side * distance, price)

    first_pull = -side * entries.gradient(centre, price)
    last_slope, last_rate = (side * slope for slope in entries.slopes(entries.clamp(x + 1024 * side * way)))
    rise = last_slope + product(price, last_rate)
    rounding = ROUNDINGS * epsilon(x) * (finite_or(torch.abs(first_pull), 0.0) + torch.abs(product(price, last_rate)))
    is_open = entries.among_present((torch.where(side > 0, entries.ceiling, -entries.floor) == inf) & (side != 0))
    faint = torch.clamp(1e-6 * first_pull, min=tiny(x) ** 0.25)
    may_run = is_open & (first_pull > 0) & (rise <= 256 * faint + rounding)

    def retreat(now: _Retreat) -> _Retreat:
        distance = now.distance / 2
        pull = pull_at(distance)
        return _Retreat(distance, pull, (pull > level) | ~(distance > tiny(x)))

    def approach(now: _Approach) -> _Approach:
        pull = pull_at(now.distance + now.stride)
        distance = torch.where(pull > level, now.distance + now.stride, now.distance)
        done = ~(now.stride > _APPROACH * distance)
        return _Approach(distance, now.stride / 2, torch.where(pull > level, pull, now.pull), done)

    # A cost that is truly flat from some point on has a plain slope before it. One that fades has next to none.
    level = ROUNDINGS * epsilon(x) * torch.abs(product(price, last_rate))
    distance, pull, _ = iterate(retreat, _Retreat(way, torch.zeros_like(way), ~may_run))

    def is_lost_in_the_value() -> Tensor:
        point = centre + side * distance
        height = sizes_of(entries.objective, point).whole + torch.abs(product(price, entries.use(point)))
        return pull * distance < 1e-6 * height

    has_cancelled = confirmed(may_run & (pull < faint), is_lost_in_the_value)
    last_pull = iterate(approach, _Approach(distance, distance / 2, pull, ~may_run | has_cancelled)).pull
    has_underflowed = last_pull < tiny(x) ** 0.25
    fades = may_run & (pull > 0) & (rise <= 256 * pull + rounding) & (has_cancelled | has_underflowed)

    is_free = (last_rate == 0) | ((last_rate < 0) & (rules.lowest == 0)) | ((last_rate > 0) & (rules.highest == 0))
    is_unpriced = (torch.abs(multiplier) <= 2 * tiny(x)) | (last_rate == 0)
    # An entry that is level far out can make up for the usage of one that fades.
    grade = indicator(is_open & (rise <= rounding) & rules.linear_usage, x)
    grade = torch.where(fades & rules.linear_usage, 2.0, grade)
    up, down = torch.where(last_rate > 0, grade, 0.0), torch.where(last_rate < 0, grade, 0.0)
    return _Runaways(indicator(fades & is_free & is_unpriced, x), up, down)


def kkt_residual(problem: Problem, answer: Answer) -> Tensor:
    """Return the largest relative violation of the KKT conditions in each problem."""
    entries = problem.entries()
    reduction = problem.reduction()
    x = answer.x
    usage = entries.keep(entries.use(x))
    total, size, rounding = reduction.sums([usage, usage.abs(), entries.rounding_of_use(x)])
    end = end_in_force(total, *ends_of(problem.budget(), problem.statement.sense), answer.multiplier)
    missed = torch.where(end.isinf(), 1.0, ((total - end).abs() - rounding) / (size + end.abs() + tiny(total) ** 0.5))

    multiplier = reduction.spread(answer.multiplier)
    extent = reduction.spread(reduction.max(entries.keep(x.abs())))
    size = slope_size(entries, x, extent, entries.compliance(x, multiplier))
    size = size + finite_or(product(multiplier, entries.slope(entries.usage, x)).abs(), 0.0)
    descent = slope_residual(
        entries, x, *one_sided_slopes(entries, x, partial(_gradient, entries, multiplier=multiplier)), size
    )
    worst = torch.maximum(reduction.max(descent), missed)
    return torch.where(answer.status == int(Status.EMPTY), 0.0, worst)


def ends_of(budget: Tensor, sense: str) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest usage that a budget allows."""
    return (
        torch.full_like(budget, -inf) if sense == "<=" else budget,
        torch.full_like(budget, inf) if sense == ">=" else budget,
    )


def end_in_force(total: Tensor, low: Tensor, high: Tensor, multiplier: Tensor) -> Tensor:
    """Return the end that a multiplier's sign names, or where it is 0 the allowed usage nearest to ``total``."""
    return torch.where(multiplier > 0, high, torch.where(multiplier < 0, low, torch.clamp(total, low, high)))


def one_sided_slopes(entries: Entries, x: Tensor, gradient: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """Return the ``gradient`` at both neighbours of ``x``, which is a rounded number and may sit on a kink.

    A bound counts as an infinite slope. So at the optimum the first is at most 0, and the second at least.
    """
    reach = 2 * epsilon(x) * x.abs() + 8 * tiny(x)  # a response within a few `tiny` of 0 is 0
    left, right = x - reach, x + reach
    below, above = gradient(entries.clamp(left)), gradient(entries.clamp(right))
    return torch.where(left > entries.floor, below, -inf), torch.where(right < entries.ceiling, above, inf)


def slope_size(entries: Entries, x: Tensor, extent: Tensor, compliance: Tensor) -> Tensor:
    """Return the size of the sum that the objective's slope is, if ``x`` is known to the rounding of ``extent``."""
    size = finite_or(entries.slope(entries.objective, x).abs(), 0.0) + finite_or(extent / compliance, 0.0)
    if (tilt := tilt_of(entries.objective)) is not None:
        size = size + tilt.abs()
    if len(parts := entries.objective._parts()) > 1:  # their slopes may cancel
        size = size + sum(finite_or(part.derivative(x).abs(), 0.0) for part in parts)
    return size


def slope_residual(entries: Entries, x: Tensor, below: Tensor, above: Tensor, size: Tensor) -> Tensor:
    """Return how much each entry could gain by moving, relative to the ``size`` of its slope, or is off the box."""
    least = tiny(x) ** 0.5
    descent = torch.maximum(below, -above)
    descent = torch.where(descent.isnan(), inf, descent)  # a slope that is not known certifies nothing
    outside = (x - entries.clamp(x)).abs() / (x.abs() + least)
    return entries.keep(torch.fmax(descent / (size + least), outside).clamp(min=0.0))


def _gradient(entries: Entries, x: Tensor, multiplier: Tensor) -> Tensor:
    """Return the Lagrangian's gradient. An infinite multiplier claims only that ``x`` minimises the usage."""
    cost, rate = entries.slopes(x)
    return torch.where(torch.abs(multiplier) == inf, torch.sign(multiplier) * rate, cost + product(multiplier, rate))
