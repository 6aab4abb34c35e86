"""The forward pass of ``solve_qp`` on problems that are known to be valid and feasible."""

import torch
from torch import Tensor

from torch_conrap.coupled import factor_steps, gradient_steps, hybrid
from torch_conrap.coupled.active_set import Result, descend
from torch_conrap.coupled.matrices import Factored
from torch_conrap.coupled.quadratic_program import QuadraticProgram, dot

METHODS = ("auto", "hybrid", "hybrid-search")


def minimise(program: QuadraticProgram, sense: str, method: str) -> Result:
    """Solve under any sense. An inequality binds if the minimiser over the box breaks it, and is slack otherwise."""
    if sense == "==":
        return _minimise_on_budget(program, method)
    result = _minimise_on_budget(program.without_budget(), method)
    result.multiplier.zero_()
    side = 1 if sense == "<=" else -1
    rows = (side * (dot(program.weights, result.x) - program.budget) > 0)[:, 0].nonzero()[:, 0]
    if len(rows):
        binding = _minimise_on_budget(program.take(rows), method)
        result.x[rows], result.optimal[rows] = binding.x, binding.optimal
        # Where the multiplier is not unique, or is rounding, take it from the allowed side.
        result.multiplier[rows] = side * (side * binding.multiplier).clamp(min=0.0)
        result.steps[rows] += binding.steps
    return result


def _minimise_on_budget(program: QuadraticProgram, method: str) -> Result:
    steps: Tensor | int
    if method == "auto" and isinstance(program.matrix, Factored):
        start, steps = factor_steps.approach(program, program.matrix, torch.zeros_like(program.linear))
    elif method == "auto":
        start, steps = gradient_steps.approach(program)
    else:
        start, steps = hybrid.approach(program, search=method == "hybrid-search")
    result = descend(program, start)
    return result._replace(steps=result.steps + steps)
