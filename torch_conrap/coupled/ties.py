"""Of tied minimisers, one of small size.

The engine ends in the middle of a tie, which is far out if a huge number stands for no bound. A weak pull towards 0
gives a point near the smallest minimiser, and the finish, which takes the least move, makes that exact.
"""

from math import inf

import torch
from torch import Tensor

from torch_conrap.coupled import separable, tolerances
from torch_conrap.coupled.certificate import Lagrangian
from torch_conrap.coupled.matrices import dot
from torch_conrap.coupled.program import Program, largest
from torch_conrap.errors import Status
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer
from torch_conrap.terms import Quadratic


def may_be_smaller(program: Program, answer: Answer) -> Tensor:
    """Tell where entries that could move towards 0 at no cost are far larger than anything asks for."""
    x = answer.x
    if program.entries.objective_traits.score:  # such a term is strictly convex
        return torch.zeros_like(answer.status, dtype=torch.bool)
    size = largest(x.abs())
    asked = _asked_by_rows(program, answer)
    is_far = (answer.status == Status.OPTIMAL) & (size > tolerances.FAR_TIE * asked)
    if not is_far.any():
        return is_far
    point = Lagrangian(program, x, answer.multiplier)
    inwards = torch.where(x > 0, -point.slope_below, point.slope_above)
    is_level = inwards <= tolerances.EXACT_BY_AUTOGRAD * point.scales().slope
    is_straight = point.entries.objective.compliance(x) == inf
    is_large = x.abs() > torch.maximum(asked, tolerances.SHARE_OF_LARGEST * size)
    loose = torch.where(is_level & is_straight & is_large, x, 0.0)
    is_far = is_far & (size > tolerances.FAR_TIE * largest((x - loose).abs()))
    if (matrix := program.matrix) is None:
        return is_far
    return is_far & (dot(loose, matrix.times(loose)) <= tolerances.FLAT_TIE * dot(loose, matrix.diagonal() * loose))


def pulled_to_zero(program: Program, answer: Answer) -> Program:
    """Return the program with a little curvature on every entry."""
    entries = program.entries
    origin = entries.keep(entries.clamp(torch.zeros_like(answer.x)))
    size = torch.maximum(_asked_by_rows(program, answer), largest(origin.abs()))
    slope = largest(entries.keep(finite_or(entries.slope(entries.objective, origin).abs(), 0.0)))
    curvature = tolerances.TIE_PULL * slope.masked_fill(slope == 0, 1.0) / size.masked_fill(size == 0, 1.0)
    objective = [program.problem.term_as_given("objective"), Quadratic(curvature)]
    return separable.with_objective(program, objective, keeps_matrix=True)


def smaller_of(answer: Answer, other: Answer) -> Answer:
    """Return the other answer where it is far smaller. Otherwise there was no tie, and the first is the more exact."""
    is_better = (other.status == Status.OPTIMAL) & (2 * largest(other.x.abs()) < largest(answer.x.abs()))
    return Answer(*[torch.where(is_better, new, old) for new, old in zip(other, answer, strict=True)])


def _asked_by_rows(program: Program, answer: Answer) -> Tensor:
    """Return the size that the entries need for the rows whose ends exclude 0, or that bind at a price."""
    low, high = program.ends()
    multiplier = answer.multiplier
    end = torch.where(multiplier > 0, high, torch.where(multiplier < 0, low, low.clamp(min=0.0) + high.clamp(max=0.0)))
    rates = program.rates(answer.x).times(torch.ones_like(answer.x[:, :1]))
    return largest(finite_or(end.abs() / rates, 0.0)).clamp(min=0.0) * program.length
