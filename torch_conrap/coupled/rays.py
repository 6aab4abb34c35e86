"""Proofs that a problem has no answer: multipliers that no point can pay, or a direction of endless descent."""

from math import inf

import torch
from torch import Tensor

from torch_conrap.coupled import separable
from torch_conrap.coupled.dual import Dual, Point
from torch_conrap.coupled.program import Program, linear_prices
from torch_conrap.errors import Status
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.entries import within_reach
from torch_conrap.terms import Quadratic

# A proof covers the points within this many times the size of the present one.
_RANGE = 1e7


def proves_infeasible(dual: Dual, point: Point, ray: Tensor) -> Tensor:
    """Tell where the outer rows, added up with the weights ``ray``, are broken by all that the inner limit allows."""
    program, x, entries = dual.program, point.x, dual.program.entries
    ray = torch.where(torch.where(ray > 0, dual.high < inf, dual.low > -inf), finite_or(ray, 0.0), 0.0)
    ends, rounding = (
        finite_or(torch.where(ray > 0, dual.high, dual.low), 0.0),
        max(1e-12, 2 * program.problem.statement.resolution),
    )

    def gap(at: Tensor) -> Tensor:
        doubt = rounding * (program.sizes(program.outer, at) + ends.abs())
        return (ray * (program.totals(program.outer, at) - ends) - ray.abs() * doubt).sum(-1, keepdim=True)

    present_gap = gap(x)
    if not (is_open := present_gap > 0).any():
        return is_open
    # Slopes that cancel but for rounding would send an entry to infinity. A very slack spring holds it.
    size = x.abs().amax(-1, keepdim=True) + point.merit
    spring = torch.where(is_open, present_gap / (_RANGE * size).square(), 1.0)
    limits = program.by_limit(program.outer, ray * is_open)
    terms = [Quadratic(spring, sum(linear_prices(limits), -spring * x)), *separable.priced(limits)]
    best, _, status = dual.inner.minimise(terms, lower=entries.floor, upper=entries.ceiling, mask=entries.present)
    is_near = (best - x).abs().amax(-1, keepdim=True) < 1e3 * size
    return is_open & (status == Status.OPTIMAL) & (gap(best) > torch.where(is_near, 1e-6, 1e-3) * present_gap)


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
