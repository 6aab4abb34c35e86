"""Accelerated proximal gradient steps on a matrix's part of the objective. Each is one separable solve."""

import torch

from torch_conrap.coupled import separable
from torch_conrap.coupled.matrices import dot
from torch_conrap.coupled.methods import multipliers
from torch_conrap.coupled.methods.proposal import Proposal
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.tolerances import ROUGH, SHARE_OF_LARGEST
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer
from torch_conrap.terms import Quadratic

# After this many, the active set takes less time for the bounds that are still wrong.
STEPS = 16
# A move along which the curvature exceeds the one in use by this factor is dropped.
_TOO_LONG = 1.5
# The curvature in use falls by at most this factor in a step.
_LEAST_DECAY = 0.8


def minimise(steps: int, program: Program, answer: Answer) -> Proposal:
    """Go on from ``answer`` to a feasible point whose active set is mostly that of the optimum."""
    matrix = program.matrix
    assert matrix is not None
    diagonal = program.entries.keep(matrix.diagonal()).expand_as(answer.x)
    usual = diagonal.mean(-1, keepdim=True)
    metric = torch.where(diagonal > 0, diagonal, torch.where(usual > 0, SHARE_OF_LARGEST * usual, 1.0))
    x = finite_or(answer.x, 0.0)
    curvature = metric.clone()
    linear = matrix.times(x) - metric * x
    terms = [program.problem.term_as_given("objective"), Quadratic(curvature, linear)]
    solve = multipliers.solver_for(separable.with_objective(program, terms))

    found = solve(finite_or(answer.multiplier, 0.0), ROUGH)
    is_infeasible = found.is_infeasible
    is_lost = ~(found.residual <= ROUGH + program.problem.statement.resolution)
    x = point = found.x
    gradient = slope = matrix.times(x)
    factor = torch.ones_like(usual)
    for step in range(0 if is_lost.all() else steps):
        torch.mul(factor, metric, out=curvature)
        torch.addcmul(slope, curvature, point, value=-1, out=linear)
        linear.masked_fill_(is_lost, torch.nan)  # which ends each later search at once
        found = solve(found.multiplier, ROUGH)
        next_gradient = matrix.times(found.x)
        move = found.x - point
        seen = torch.nan_to_num(dot(move, next_gradient - slope) / dot(move, metric * move), 1.0)
        is_too_long = seen > _TOO_LONG * factor
        factor = torch.maximum(seen, _LEAST_DECAY * factor)
        following = torch.where(is_too_long, x, found.x)
        next_gradient = torch.where(is_too_long, gradient, next_gradient)
        ahead = 1 + step / (step + 3)  # Nesterov's momentum
        point, slope = torch.lerp(x, following, ahead), torch.lerp(gradient, next_gradient, ahead)
        x, gradient = following, next_gradient
    rough = Proposal.rough(x.masked_fill(is_lost, torch.nan), found.multiplier, steps + 1)
    return rough._replace(is_infeasible=is_infeasible)
