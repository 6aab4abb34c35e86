"""The start of the default method: accelerated projected gradient steps, each one a separable solve."""

import torch
from torch import Tensor

from torch_conrap.coupled.one_budget.quadratic_program import QuadraticProgram, dot

_STEPS = 12


def approach(program: QuadraticProgram) -> tuple[Tensor, int]:
    """Return a feasible point whose bounds are mostly those of the optimum, and the number of steps taken."""
    diagonal = program.matrix.diagonal()
    x = program.separable(diagonal, program.linear).x
    gradient = program.gradient(x)
    point, slope, stiffness = x, gradient, torch.ones_like(program.budget)
    for step in range(_STEPS):
        following = program.project(point - slope / (stiffness * diagonal), stiffness * diagonal)
        next_gradient, move = program.gradient(following), following - point
        # The curvature along the move sets the next step's length. A move that it shows to be too long is dropped.
        seen = torch.nan_to_num(dot(move, next_gradient - slope) / dot(move, diagonal * move), 1.0)
        too_long = seen > 1.5 * stiffness
        stiffness = torch.maximum(seen, 0.8 * stiffness)
        following, next_gradient = torch.where(too_long, x, following), torch.where(too_long, gradient, next_gradient)
        momentum = step / (step + 3)
        point, slope = following + momentum * (following - x), next_gradient + momentum * (next_gradient - gradient)
        x, gradient = following, next_gradient
    return x, _STEPS
