"""The KKT residual of a solution, worked out from the point alone and not from the solver's state."""

import torch
from torch import Tensor

from torch_conrap.elementwise import epsilon, finite_or, product, tiny
from torch_conrap.entries import Entries
from torch_conrap.errors import Status
from torch_conrap.problem import Answer, Problem
from torch_conrap.reductions import Reduction
from torch_conrap.terms.base import Tilted


def kkt_residual(problem: Problem, answer: Answer) -> Tensor:
    """Return the largest relative violation of the KKT conditions in each problem."""
    entries, reduction, x = problem.entries(), problem.reduction(), answer.x
    multiplier = reduction.spread(answer.multiplier)
    largest = reduction.spread(reduction.max(entries.keep(x.abs())))

    # x is a rounded number, and may sit on a kink: the gradient has to change sign between its neighbours,
    # unless one of them is on a bound.
    reach = 2 * epsilon(x) * x.abs() + 2 * tiny(x)
    below, above = (_gradient(entries, entries.clamp(x + step), multiplier) for step in (-reach, reach))
    below, above = (
        torch.where(x - reach > entries.floor, below, 0.0),
        torch.where(x + reach < entries.ceiling, above, 0.0),
    )
    size = finite_or(entries.objective.derivative(x).abs(), 0.0)
    size = size + finite_or(product(multiplier, entries.usage.derivative(x)).abs(), 0.0)
    size = size + finite_or(largest / entries.compliance(x, multiplier), 0.0)
    if isinstance(entries.objective, Tilted):
        size = size + entries.objective.tilt.abs()
    return residual(problem, answer, entries, reduction, (below, above), size)


def _gradient(entries: Entries, x: Tensor, multiplier: Tensor) -> Tensor:
    """Return the Lagrangian's gradient. An infinite multiplier claims only that ``x`` minimises the usage."""
    return torch.where(
        multiplier.isinf(), multiplier.sign() * entries.usage.derivative(x), entries.gradient(x, multiplier)
    )


def residual(
    problem: Problem,
    answer: Answer,
    entries: Entries,
    reduction: Reduction,
    gradients: tuple[Tensor, Tensor],
    size: Tensor,
) -> Tensor:
    """Return the residual, given the Lagrangian's gradient on both sides of ``x`` and the size of its parts."""
    x, multiplier, budget, sense = answer.x, answer.multiplier, problem.budget(), problem.statement.sense
    floor = tiny(x) ** 0.5
    descent = torch.fmax(
        torch.where(x > entries.floor, gradients[0], 0.0), torch.where(x < entries.ceiling, -gradients[1], 0.0)
    )
    outside = (x - entries.clamp(x)).abs() / (x.abs() + floor)
    per_entry = reduction.max(entries.keep(torch.fmax(descent / (size + floor), outside).clamp(min=0.0)))

    usage = entries.keep(entries.use(x))
    total, magnitude, blur = reduction.sums([usage, usage.abs(), entries.rounding_of_use(x)])
    excess = total - budget
    may_be_slack = {"==": excess.abs(), "<=": excess, ">=": -excess}[sense].clamp(min=0.0)
    missed = (torch.where(multiplier == 0, may_be_slack, excess.abs()) - blur) / (magnitude + budget.abs() + floor)
    wrong_sign = {"==": multiplier != multiplier, "<=": multiplier < 0, ">=": multiplier > 0}[sense]

    worst = torch.maximum(torch.maximum(per_entry, missed), wrong_sign.to(x.dtype))
    return torch.where(answer.status == int(Status.EMPTY), 0.0, worst)
