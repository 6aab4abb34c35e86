"""The forward pass of a coupled problem: checking it, and handing it to the cheapest method that applies."""

from collections.abc import Callable
from math import inf, prod

import torch
from torch import Tensor

from torch_conrap.coupled import batches, checks, forcing, general, groups
from torch_conrap.coupled.checks import UNSOLVED
from torch_conrap.coupled.matrices import Dense
from torch_conrap.coupled.one_budget import methods as one_budget
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.separable import OneLimit
from torch_conrap.errors import Status
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.coupling import DENSE
from torch_conrap.problem.problem import Answer, Problem


@torch.no_grad()
def answer_of(problem: Problem) -> Answer:
    """Solve a batch, and flag what fails."""
    shapes = (problem.shape, problem.multiplier_shape(), problem.per_problem_shape, problem.per_problem_shape)
    types = (problem.statement.dtype, problem.statement.dtype, torch.int64, torch.int64)
    if not prod(problem.shape):
        x, multiplier, status, steps = (
            torch.zeros(shape, dtype=dtype, device=problem.device) for shape, dtype in zip(shapes, types, strict=True)
        )
        return Answer(x, multiplier, status + Status.EMPTY, steps)
    parts = zip(*[minimise(chunk) for _, chunk in batches.chunks(problem)], strict=True)
    return Answer(
        *(
            torch.cat(own).reshape(shape).to(problem.device, dtype)
            if own[1:]
            else own[0].reshape(shape).to(problem.device, dtype)
            for own, shape, dtype in zip(parts, shapes, types, strict=True)
        )
    )


def minimise(problem: Problem) -> Answer:
    """Solve a flat batch."""
    program = Program(problem)
    status = checks.statuses(program)
    x = program.no_budget.expand(problem.shape)
    answer = Answer(x, _first_multipliers(program), status, torch.zeros_like(status))
    if one_budget.applies(program):
        answer = _on_unsolved(one_budget.minimise, program, answer)
    elif groups.applies(program):
        answer = groups.minimise(program, answer)
    x, multiplier, status, steps = _on_unsolved(_by_any_method, program, answer)
    if status.any():
        has_failed = status >= Status.NAN_INPUT
        x = program.entries.keep(torch.where(has_failed, torch.nan, x))
        multiplier = torch.where(has_failed, torch.nan, torch.where(status == Status.EMPTY, 0.0, multiplier))
    return Answer(x, program.in_stated_order(multiplier), status, steps)


def _on_unsolved(method: Callable[[Program, Answer], Answer], program: Program, answer: Answer) -> Answer:
    return batches.on_some(answer.status == UNSOLVED, method, program, answer)


def _first_multipliers(program: Program) -> Tensor:
    low, high = program.ends(program.limits)
    if (warm_start := program.problem.optional("warm_start")) is None or warm_start.shape[-1] == 1:
        return torch.zeros_like(low)
    guess = program.in_own_order(finite_or(warm_start, 0.0))
    return torch.where(torch.where(guess > 0, high < inf, low > -inf), guess, 0.0)


def _by_any_method(program: Program, answer: Answer) -> Answer:
    if isinstance(program.matrix, Dense):
        matrix, is_indefinite = checks.semidefinite(program)
        program = Program(program.problem.restated({DENSE: matrix.flatten(1)}))
        answer = answer._replace(status=answer.status.masked_fill(is_indefinite, Status.INVALID))
    if program.outer or program.matrix is not None:
        return forcing.around(general.minimise, program, answer)
    x, multiplier, status = OneLimit(program, program.inner).minimise([program.problem.term_as_given("objective")])
    return Answer(x, multiplier, status, answer.iterations + 1)
