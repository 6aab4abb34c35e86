"""The forward pass of a coupled problem: checking it, and handing it to the cheapest method that applies."""

from collections.abc import Callable
from functools import partial
from math import inf, prod

import torch
from torch import Tensor

from torch_conrap.coupled import batches, checks, first_try, forcing, general, groups, patterns, plans
from torch_conrap.coupled.checks import UNSOLVED
from torch_conrap.coupled.matrices import Dense
from torch_conrap.coupled.one_budget import methods as one_budget
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.separable import OneLimit
from torch_conrap.errors import Status
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.coupling import DENSE
from torch_conrap.problem.problem import Answer, Problem


def answer_of(problem: Problem) -> Answer:
    """Solve a batch, and flag what fails."""
    if not prod(problem.shape):
        x, multiplier, status, steps = (field.zero_() for field in problem.empty_answer())
        return Answer(x, multiplier, status + Status.EMPTY, steps)
    with torch.no_grad():
        first = first_try.at_once(problem)
    if first is not None and not first.status.any():
        return first
    is_left = None if first is None else first.status[..., 0] != Status.OPTIMAL
    # Inference mode takes a fifth off each small operation, but a term that is not traced needs autograd.
    with torch.inference_mode() if problem.statement.can_compile() else torch.no_grad():
        parts = [minimise(chunk) for _, chunk in batches.chunks(problem, is_left)]
    answer = problem.empty_answer() if first is None else first
    for field, own in zip(answer, zip(*parts, strict=True), strict=True):
        if is_left is None:
            field.copy_(patterns.joined(own, 0).reshape(field.shape))
        else:
            field[is_left] = patterns.joined(own, 0)
    return answer


def minimise(problem: Problem) -> Answer:
    """Solve a flat batch."""
    program = Program(problem)
    status = checks.statuses(program)
    x, was_open = program.no_budget.expand(problem.shape), status == UNSOLVED
    answer = Answer(x, _first_multipliers(program), status, torch.zeros_like(status))
    if one_budget.applies(program):
        answer = _on_unsolved(one_budget.minimise, program, answer)
    elif groups.applies(program):
        answer = groups.minimise(program, answer)
    x, multiplier, status, steps = _on_unsolved(_by_any_method, program, answer)
    if status.any():
        if (has_nan := (status == Status.NAN_INPUT) & was_open).any():  # an overflow must not pass for bad input
            status = status.masked_fill(has_nan & (checks.budget_status(problem) != Status.NAN_INPUT), UNSOLVED)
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
        return plans.around(partial(forcing.around, general.minimise), program, answer)
    x, multiplier, status = OneLimit(program, program.inner).minimise([program.problem.term_as_given("objective")])
    return Answer(x, multiplier, status, answer.iterations + 1)
