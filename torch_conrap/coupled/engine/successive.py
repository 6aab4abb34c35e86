"""Any program by successive quadratic models, with a line search on the objective plus the rows' violations.

Kinks enter a model exactly, so one model is all that a piecewise quadratic program needs.
"""

from math import inf

import numpy as np
import torch
from torch import Tensor

from torch_conrap.backends import dispatch
from torch_conrap.coupled import separable, tolerances
from torch_conrap.coupled.certificate import charged_entries
from torch_conrap.coupled.engine import quadratic
from torch_conrap.coupled.expansion import Corner, Tangent, model_of, terms_of
from torch_conrap.coupled.matrices import dot
from torch_conrap.coupled.methods.proposal import Proposal
from torch_conrap.coupled.model import Field, as_array
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.tolerances import ENGINE, ENGINE_NOISE
from torch_conrap.graph.elementwise import epsilon, finite_or, tiny
from torch_conrap.terms import Linear
from torch_conrap.terms.base import is_built_in

_MODELS = 60
_HALVINGS = 30
# A step keeps at least this share of an entry's distance from a bound at which a term is infinitely steep.
_KEPT_DISTANCE = 0.01


def minimise(program: Program, penalty: Tensor | None = None) -> Proposal:
    """Return a point close to the optimum. With a ``penalty`` per unit, the rows may be violated."""
    if program.is_piecewise_quadratic:
        return Proposal.rough(*_solved(program, None, penalty))
    entries = program.entries
    x = entries.keep(entries.clamp(program.problem.tensor(0.0))).expand(program.count, program.length)
    # The corners that are found in users' terms belong to one problem each, so those go one by one.
    alone = [program.take(rows) for rows in torch.arange(program.count, device=x.device).unsqueeze(-1)]
    found = [
        _by_models(each, x[at, None], None if penalty is None else penalty[at, None]) for at, each in enumerate(alone)
    ]
    return Proposal(*map(torch.cat, zip(*found, strict=True)))


def _by_models(program: Program, x: Tensor, fixed_penalty: Tensor | None) -> Proposal:
    entries = program.entries
    steep_below, steep_above = (_is_steep(program, end) for end in (entries.floor, entries.ceiling))
    inwards = ((entries.ceiling - entries.floor) / 2).clamp(max=1.0)
    x = entries.keep(x.clamp(entries.floor + steep_below * inwards, entries.ceiling - steep_above * inwards))
    weight = torch.ones_like(program.ends()[0]) if fixed_penalty is None else fixed_penalty
    penalty = torch.zeros_like(weight)
    corners: dict[str, list[Corner]] = {}
    steps = 0
    for _ in range(_MODELS):
        size = x.abs() + x.abs().mean(-1, keepdim=True)
        size = torch.where(size > 0, size, 1.0)
        charged = charged_entries(program, weight)
        slope = entries.keep(finite_or(charged.slope(charged.objective, x).abs(), 0.0))
        least = tolerances.MODEL_CURVATURE * (slope + slope.mean(-1, keepdim=True)) / size
        curvature = torch.maximum(finite_or(charged.objective.second_derivative(x), 0.0), least)
        right = entries.clamp(x + 4 * _reach(x)) if corners else x  # a corner is known only to a few floats
        target, multiplier, iterations = _solved(program, Tangent(x, right, curvature, corners), fixed_penalty)
        target = entries.keep(entries.clamp(target))
        steps += int(iterations)
        if target.isnan().any():
            break
        has_new_corner = _find_corners(program, x, target, corners)

        weight = torch.maximum(multiplier, weight / 10)
        penalty = torch.maximum(2 * multiplier.abs(), penalty / 2) if fixed_penalty is None else fixed_penalty
        floor = torch.where(steep_below, torch.lerp(entries.floor, x, _KEPT_DISTANCE), entries.floor)
        ceiling = torch.where(steep_above, torch.lerp(entries.ceiling, x, _KEPT_DISTANCE), entries.ceiling)
        merit, merit_size = _merit(program, x, penalty)
        for halving in range(_HALVINGS):
            trial = entries.keep(torch.lerp(x, target, 0.5**halving).clamp(floor, ceiling))
            if (gain := merit - _merit(program, trial, penalty)[0]) >= -ENGINE * merit_size:
                break
        if not (gain > ENGINE * merit_size or has_new_corner):
            break
        x = trial
    return Proposal.rough(target, multiplier, steps)


def _is_steep(program: Program, end: Tensor) -> Tensor:
    slopes = [entries.slope(term, finite_or(end, 0.0)).abs() for entries, term in terms_of(program).values()]
    return end.isfinite() & ~(sum(slopes) < tiny(end) ** -0.125)


def _solved(program: Program, tangent: Tangent | None, penalty: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return the entries, the multipliers and the iterations for one model."""
    low, high = program.ends()
    if (rounding := tolerances.INPUT_ROUNDINGS * program.problem.statement.resolution) > ENGINE:
        low, high = low - rounding * low.abs(), high + rounding * high.abs()
    model = model_of(program, tangent, (low, high), is_sparse=True)
    rows = np.arange(low.shape[-1])
    for sign, end in ((1.0, low), (-1.0, high)) if penalty is not None else ():
        assert penalty is not None
        room = np.where(np.isfinite(as_array(end)), inf, 0.0)
        first = model.add_variables(len(rows), {Field.UPPER: room, Field.OFFSET: as_array(penalty)})
        model.add_coefficients(rows, first + rows, sign)
    x, multiplier, iterations = quadratic.minimise(model, snaps=tangent is None and penalty is None)
    fields = x, multiplier[:, : len(rows)], iterations[:, None]
    found, prices, steps = (torch.from_numpy(field).to(low.device) for field in fields)
    return found, prices, steps


def _find_corners(program: Program, x: Tensor, target: Tensor, corners: dict[str, list[Corner]]) -> bool:
    """Add the kinks of users' terms that a step has passed. A term's response to its mean slope lands on one."""
    has_new = False
    start, stop = torch.minimum(x, target), torch.maximum(x, target)
    for role, (entries, term) in terms_of(program).items():
        for part in (part for part in term._parts() if not is_built_in(part.maker())):
            first, last = entries.slope(part, start), entries.slope(part, stop)
            box = {"lower": start, "upper": stop}
            problem = separable.problem_of(program, [part, Linear(-finite_or((first + last) / 2, 0.0))], changes=box)
            place = dispatch.run(problem).answer.x
            before, after = (entries.slope(part, entries.clamp(place + way * _reach(place))) for way in (-1, 1))
            is_new = after - before > ENGINE_NOISE * (before.abs() + after.abs() + (last - first).abs())
            for known in corners.get(role, []):
                is_new = is_new & ~(((place - known.place).abs() <= 2 * _reach(place)) & (known.jump > 0))
            if (is_new := entries.among_present(is_new)).any():
                corners.setdefault(role, []).append(
                    Corner(place.where(is_new, 0.0), (after - before).where(is_new, 0.0))
                )
                has_new = True
    return has_new


def _reach(x: Tensor) -> Tensor:
    return 4 * epsilon(x) * x.abs() + tiny(x) ** 0.5


def _merit(program: Program, x: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Return the objective plus the penalties, and the size of that sum."""
    entries = program.entries
    costs = entries.keep(entries.value(entries.objective, x))
    costs = costs if program.matrix is None else costs + x * program.matrix.times(x) / 2
    totals = program.totals(x)
    merit = costs.sum(-1, keepdim=True) + dot(penalty, (totals - totals.clamp(*program.ends())).abs())
    return merit, costs.abs().sum(-1, keepdim=True) + dot(penalty, program.sizes(x, totals))
