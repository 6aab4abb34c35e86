"""Choosing among the methods, and solving under any sense."""

import torch
from torch import Tensor

from torch_conrap.coupled import checks
from torch_conrap.coupled.matrices import Factored, dot
from torch_conrap.coupled.one_budget import factor_steps, hybrid
from torch_conrap.coupled.one_budget.active_set import Result, descend
from torch_conrap.coupled.one_budget.quadratic_program import QuadraticProgram
from torch_conrap.coupled.program import Program
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Answer
from torch_conrap.terms import Quadratic

METHODS = ("auto", "hybrid", "hybrid-search")


def applies(program: Program) -> bool:
    """Tell whether a program has a matrix, and neither a cost nor limits."""
    return program.matrix is not None and len(program.stated) == 1 and type(program.entries.objective) is Quadratic


def minimise(program: Program, answer: Answer) -> Answer:
    """Solve the problems whose matrix is positive definite, and leave the others as they are in ``answer``."""
    problem, entries, matrix = program.problem, program.entries, checks.present_matrix(program)
    # An entry that is left out is held at 0.
    linear, weights, lower, upper = (
        entries.keep(problem.named(name)).expand(problem.shape)
        for name in ("objective.linear", "usage.linear", "lower", "upper")
    )
    whole = QuadraticProgram(matrix, linear, weights, problem.budget(), lower, upper)
    rows = matrix.is_positive_definite().expand(program.count).nonzero()[:, 0]
    if not len(rows):
        return answer
    result = _minimise(
        whole if len(rows) == program.count else whole.take(rows), problem.statement.sense, program.coupling.method
    )
    status = torch.where(result.optimal, int(Status.OPTIMAL), int(Status.NOT_CONVERGED))
    found = (result.x, result.multiplier, status, result.steps.long())
    return Answer(*(old.index_copy(0, rows, new) for old, new in zip(answer, found, strict=True)))


def _minimise(program: QuadraticProgram, sense: str, method: str) -> Result:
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
        start, steps = program.by_gradient_steps()
    else:
        start, steps = hybrid.approach(program, search=method == "hybrid-search")
    result = descend(program, start)
    return result._replace(steps=result.steps + steps)
