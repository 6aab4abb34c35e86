"""Accelerated proximal gradient steps on a matrix's part of the objective. Each is one separable solve."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_conrap.coupled.matrices import Matrix, dot

# Minimises all but the matrix's part over the feasible set, plus ``Quadratic(curvature, linear)``.
Separable = Callable[[Tensor, Tensor], Tensor]


def approach(matrix: Matrix, metric: Tensor, separable: Separable, x: Tensor, steps: int) -> Tensor:
    """Return a feasible point whose bounds are mostly those of the optimum. ``metric`` is about the diagonal."""
    x = separable(metric, matrix.times(x) - metric * x)
    gradient = matrix.times(x)
    point, slope, stiffness = x, gradient, torch.ones_like(x[:, :1])
    for step in range(steps):
        curvature = stiffness * metric
        following = separable(curvature, slope - curvature * point)
        next_gradient, move = matrix.times(following), following - point
        # The curvature along the move sets the next step's length. A move that it shows to be too long is dropped.
        seen = torch.nan_to_num(dot(move, next_gradient - slope) / dot(move, metric * move), 1.0)
        too_long = seen > 1.5 * stiffness
        stiffness = torch.maximum(seen, 0.8 * stiffness)
        following, next_gradient = torch.where(too_long, x, following), torch.where(too_long, gradient, next_gradient)
        ahead = 1 + step / (step + 3)
        point, slope = torch.lerp(x, following, ahead), torch.lerp(gradient, next_gradient, ahead)
        x, gradient = following, next_gradient
    return x
