"""Sinkhorn's iteration with exact solves, for the lines of a plan that are too small for Newton's method to notice."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import batches
from torch_conrap.coupled.dual import Dual, Point
from torch_conrap.coupled.patterns import Lines
from torch_conrap.coupled.separable import OneLimit
from torch_conrap.errors import Status
from torch_conrap.graph.control import map_leaves

_SWEEPS = 40


class _Sweeps(NamedTuple):
    point: Point
    miss: Tensor
    number: Tensor
    done: Tensor


def applies(dual: Dual) -> bool:
    """Tell whether a dual is that of a plan."""
    return isinstance(dual.program.inner.pattern, Lines) and bool(dual.program.outer)


def swept(dual: Dual, point: Point) -> Point:
    """Meet the outer lines exactly, and then the inner ones again. The dual does not fall."""
    inner, outer = dual.program.limits
    objective = dual.charged([(inner, point.inner_multiplier)])
    _, multiplier, status = OneLimit(dual.program, outer).minimise(objective)
    is_found = (status == Status.OPTIMAL) & multiplier.isfinite()
    return dual.at(torch.where(is_found, multiplier, point.multiplier), point.anchor, point.inner_multiplier)


def balanced(dual: Dual, point: Point, tolerance: float) -> Point:
    """Sweep for as long as that brings the lines closer to their own budgets."""

    def step(dual: Dual, state: _Sweeps) -> _Sweeps:
        point = swept(dual, state.point)
        miss = dual.miss(point, is_strict=True)
        gains = (miss < 0.99 * state.miss) & (dual.miss(point) <= dual.miss(state.point).clamp(min=tolerance))
        point = map_leaves(lambda new, old: torch.where(gains, new, old), point, state.point)
        return _Sweeps(point, miss, state.number + 1, ~gains | (miss <= tolerance) | (state.number >= _SWEEPS))

    zero = torch.zeros_like(point.merit)
    return batches.until_done(step, dual, _Sweeps(point, zero + torch.inf, zero, zero > 0)).point
