"""The tensor backend's short cut for the plain simplex, in a fifth of the passes that the general search takes.

It runs Newton's method from below, which needs no safeguard here. Whatever it cannot finish goes to that search.
"""

from math import inf

import torch
from torch import Tensor

from torch_conrap.graph.elementwise import epsilon
from torch_conrap.problem.problem import WARM_START, Answer, Problem

_STEP_LIMIT = 40


def solve(problem: Problem) -> Answer | None:
    """Return the answer if these are projections onto the simplex and none of them is empty, NaN or infeasible."""
    statement, entries = problem.statement, problem.entries()
    is_plain = (statement.sense, statement.method, statement.num_segments, statement.group) == ("==", None, None, None)
    bounds = (entries.constants.get("lower"), entries.constants.get("upper"))
    if not (is_plain and entries.has_unit_curvature and entries.has_unit_weights and bounds == (0, inf)):
        return None
    if problem.operands[WARM_START] is not None or 0 in problem.shape:
        return None
    y, budget = problem.named("objective.point"), problem.budget()
    y = (y if entries.mask is None else torch.where(entries.mask, y, -inf)).expand(problem.shape)
    highest, scratch = y.amax(-1, keepdim=True), y.new_empty(problem.shape)
    if not (highest.isfinite() & (budget > 0) & (budget < inf)).all():
        return None

    anchor, steps = _threshold(y, highest - budget, highest - budget, budget, scratch)
    # Measured from the first threshold, the scores near it and the second threshold have all their digits.
    x = y - anchor
    offset, more_steps = _threshold(x, torch.zeros_like(anchor), (highest - anchor) - budget, budget, scratch)
    x.sub_(offset).clamp_min_(0.0)
    if not ((x.sum(-1, keepdim=True) - budget).abs() <= 4 * epsilon(x) * budget).all():
        return None
    iterations = steps + more_steps
    return Answer(x.contiguous(), anchor + offset, torch.zeros_like(iterations), iterations)


def _threshold(y: Tensor, start: Tensor, least: Tensor, budget: Tensor, scratch: Tensor) -> tuple[Tensor, Tensor]:
    """Return the threshold at which the scores' parts above it add up to ``budget``, and the number of steps."""
    point, steps = torch.maximum(start, least), torch.zeros_like(budget, dtype=torch.int64)
    # After the first step the threshold only rises, until the free set stops shrinking.
    last_count, moving = torch.full_like(point, inf), torch.ones_like(point, dtype=torch.bool)
    for step in range(_STEP_LIMIT):
        excess = torch.sub(y, point, out=scratch).clamp_min_(0.0).sum(-1, keepdim=True) - budget
        count = scratch.sign_().sum(-1, keepdim=True)
        steps += moving
        moving = moving & (excess.abs() > epsilon(y) * budget) & ((count < last_count) | (step < 2))
        if not moving.any():
            break
        point, last_count = torch.where(moving, torch.maximum(point + excess / count, least), point), count
    return point, steps
