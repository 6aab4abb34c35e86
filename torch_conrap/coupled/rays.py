"""Proofs that a problem has no answer: multipliers that no point can pay, or a direction of endless descent."""

from math import inf

import torch
from torch import Tensor

from torch_conrap.coupled import separable
from torch_conrap.coupled.lagrangian import Lagrangian
from torch_conrap.coupled.program import Program
from torch_conrap.formulas.response import respond
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.entries import within_reach
from torch_conrap.terms import Quadratic

# A proof covers the points within this many times the size of the present one.
_RANGE = 1e7


def proves_infeasible(program: Program, x: Tensor, ray: Tensor, size: Tensor) -> Tensor:
    """Tell where the limits, added up with the weights ``ray``, are broken by every point of the box."""
    (low, high), entries = program.ends(program.limits), program.entries
    ray = torch.where(torch.where(ray > 0, high < inf, low > -inf), finite_or(ray, 0.0), 0.0)
    ends, lagrangian = finite_or(torch.where(ray > 0, high, low), 0.0), Lagrangian(program, x, ray)

    def gap(point: Tensor) -> Tensor:
        rounding = max(1e-12, 2 * program.problem.statement.resolution) * (
            program.sizes(program.limits, point) + ends.abs()
        )
        return (ray * (program.totals(program.limits, point) - ends) - ray.abs() * rounding).sum(-1, keepdim=True)

    # Slopes that cancel but for rounding would send an entry to infinity. A very slack spring holds it.
    present_gap = gap(x)
    if not (present_gap > 0).any():
        return present_gap > 0
    spring = (present_gap / (_RANGE * size).square()).clamp(min=1e-300)
    terms = [Quadratic(spring, lagrangian.linear_prices() - spring * x), *separable.priced(lagrangian.limits)]
    box = {"lower": entries.floor, "upper": entries.ceiling}
    best = entries.keep(respond(separable.problem_of(program, terms, None, box).entries(), torch.zeros_like(size)))
    return (present_gap > 0) & (
        gap(best) > torch.where((best - x).abs().amax(-1, keepdim=True) < size, 0.0, 1e-3 * present_gap)
    )


def proves_unbounded(program: Program, x: Tensor, move: Tensor) -> Tensor:
    """Tell where ``move`` can be repeated for ever within the box and the limits, and always lowers the objective."""
    entries, longest = program.entries, move.abs().amax(-1, keepdim=True)
    way = torch.where(move.abs() > 1e-7 * longest, move / longest, 0.0)
    far = torch.where(way == 0, x, within_reach(way * inf))
    is_open = ((way <= 0) | (entries.ceiling == inf)) & ((way >= 0) | (entries.floor == -inf))
    slopes = torch.where(way == 0, 0.0, entries.slope(entries.objective, far) * way)
    falls = slopes.sum(-1, keepdim=True) < -1e-7 * slopes.abs().sum(-1, keepdim=True)
    if program.matrix is not None:
        bend, usual = (way * program.matrix.times(way), way.square() * program.matrix.diagonal())
        falls &= bend.sum(-1, keepdim=True) <= 1e-13 * usual.sum(-1, keepdim=True)
    for limit, rows in zip(program.limits, program.rows(program.limits, far), strict=True):
        change, rounding = rows.times(way), 1e-6 * rows.absolute().times(way.abs())
        stays = ((change <= rounding) | (limit.high == inf)) & ((change >= -rounding) | (limit.low == -inf))
        falls &= stays.all(-1, keepdim=True)
    return falls & is_open.all(-1, keepdim=True)
