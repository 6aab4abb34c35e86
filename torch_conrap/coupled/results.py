"""What a ``Solution`` reads from the answer of a coupled problem. The batch keeps its axes here."""

import torch
from torch import Tensor

from torch_conrap.coupled.certificate import Lagrangian
from torch_conrap.coupled.program import Program
from torch_conrap.errors import Status
from torch_conrap.graph.elementwise import finite_or, nan_like
from torch_conrap.problem.coupling import role_of
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.terms.base import remade


def limit_multipliers(problem: Problem, answer: Answer) -> list[Tensor]:
    """Return each limit's multipliers. A single total has no axis for its rows, and a cumulative one those of ``x``."""
    coupling = problem.statement.coupling
    start = 1
    found = []
    for at, limit in enumerate(() if coupling is None else coupling.limits):
        stop = start + problem.named(f"{role_of(at)}:at_most").shape[-1]
        own = answer.multiplier[..., start:stop]
        if limit.kind == "cumulative" and problem.layout is not None:
            own = problem.layout.axes.restore(own)
        found.append(own.squeeze(-1) if limit.kind == "total" else own)
        start = stop
    return found


def further_value(problem: Problem, answer: Answer, counted: Tensor) -> Tensor:
    """Return the matrix's part of the objective, and a zero that gives each limit its gradient at a vertex too."""
    program = Program(problem)
    x = torch.where(counted, answer.x, 0.0)
    value = torch.zeros_like(answer.multiplier[..., :1])
    if program.matrix is not None:
        value = value + 0.5 * (x * program.matrix.times(x)).sum(-1, keepdim=True)
    multipliers = finite_or(answer.multiplier.detach()[..., 1:], 0.0)
    for limit, multiplier in program.by_limit(multipliers, program.stated[1:]) if program.stated[1:] else []:
        if limit.is_linear:
            usage = limit.use(program.entries, x)
        else:  # what is left out must not reach the gradient either
            safe = remade(limit.usage, [torch.where(counted, own, 0.5) for own in limit.usage.parameters().values()])
            usage = torch.where(counted, safe.value(torch.where(counted, x, 0.5)), 0.0)
        end = finite_or(torch.where(multiplier < 0, limit.low, limit.high), 0.0)
        excess = finite_or(limit.pattern.sum(usage) - end, 0.0)
        value = value + (multiplier * (excess - excess.detach())).sum(-1, keepdim=True)
    return value


def kkt_residual(problem: Problem, answer: Answer) -> Tensor:
    """Return the largest relative violation of the KKT conditions in each problem."""
    program = Program(problem)
    worst = torch.maximum(*Lagrangian(program, answer.x, program.without_budget_slot(answer.multiplier)).residuals())
    worst = torch.where(answer.status >= int(Status.NAN_INPUT), nan_like(worst), worst.clamp(min=0.0))
    return torch.where(answer.status == int(Status.EMPTY), 0.0, worst)
