"""Sinkhorn's iteration, as a start for Newton's method on a plan with an entropy.

Such a plan is its response to no prices, with each line scaled. A step is then two products of a matrix and a vector,
a small part of a Newton step. It removes any bias of the lines at once, and goes on for as long as it is the faster.
"""

from math import inf

import torch
from torch import Tensor

from torch_conrap.coupled import separable, tolerances
from torch_conrap.coupled.matrices import times
from torch_conrap.coupled.patterns import Lines
from torch_conrap.coupled.program import Program, largest

# A Newton step costs about this many steps.
_STEPS_PER_NEWTON_STEP = 16


def multipliers_of(program: Program, temperature: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Return multipliers, and how closely they would meet the budgets if no entry had a cap."""
    inner, (outer,) = program.inner, program.outer
    assert isinstance(inner.pattern, Lines)
    response = separable.OneLimit(program, inner).minimise([program.problem.term_as_given("objective")], upper=inf)
    plan = inner.pattern.fold(response.x)
    factors = torch.ones_like(plan[:, 0])
    totals = outer.pattern.sum(response.x)
    residual = torch.full_like(temperature, inf)
    is_faster = residual > 0
    while True:
        following = _factors(totals, outer.low, outer.high)
        earlier, residual = residual, largest((following / factors - 1).abs())
        # Newton's method would square the residual, once it is within reach.
        gain = (residual / earlier) ** _STEPS_PER_NEWTON_STEP
        is_faster = is_faster & (residual > tolerance / 2) & (gain < residual.clamp(max=tolerances.WARMER_PLAN))
        if not is_faster.any():
            break
        factors = following
        totals = times(plan.mT, _factors(times(plan, factors), inner.low, inner.high))
    return program.merged(response.multiplier, -temperature * following.log()), residual


def _factors(totals: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return what brings each line's total within its ends."""
    return torch.where(totals > 0, torch.clamp(totals, low, high) / totals, 1.0)
