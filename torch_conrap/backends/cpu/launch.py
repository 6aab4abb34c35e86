"""The forward and the backward pass on the compiled kernels."""

import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_conrap.backends.cpu.frames import CPU, Frame
from torch_conrap.formulas import search
from torch_conrap.problem.problem import BUDGET, LOWER, MASK, UPPER, WARM_START, Answer, Problem
from torch_conrap.terms import Linear


def solve(problem: Problem) -> tuple[Answer, bool]:
    """Return the answer, and whether any problem failed."""
    statement, operands, shape = problem.statement, problem.operands, problem.per_problem_shape
    frame = Frame(problem, operands[: MASK + 1])
    x = frame.add_output()
    multiplier, status = x.new_empty(shape), torch.empty(shape, dtype=torch.int64, device=CPU)
    iterations = torch.empty_like(status)

    budget, linear_usage = operands[BUDGET], statement.usage is Linear
    given, number = (0, budget) if isinstance(budget, float) else (frame.per_problem(budget), 0.0)
    addresses = (
        multiplier.data_ptr(),
        status.data_ptr(),
        given,
        frame.per_problem(operands[WARM_START]),
        iterations.data_ptr(),
    )
    kinds = (linear_usage, linear_usage and statement.objective.is_quadratic)  # type: ignore[attr-defined]
    rules = search.rules_for(statement.sense, torch.float64, statement.dtype, statement.resolution)
    failures = frame.run(None, (*addresses, *kinds, number, *rules))
    return Answer(frame.finished(x), multiplier, status, iterations), failures > 0


def pull_back(
    problem: Problem, answer: Answer, wanted: Sequence[bool], x_cotangent: Tensor, multiplier_cotangent: Tensor | None
) -> list[Tensor | None]:
    """Do as ``derivatives.pull_back`` does, in two fused passes."""
    statement, operands = problem.statement, list(problem.operands)
    if statement.dtype == torch.float32:
        for bound in (LOWER, UPPER):
            if type(value := operands[bound]) is float:
                operands[bound] = ctypes.c_float(value).value  # as x was rounded, so that x == bound still holds

    frame = Frame(problem, operands[: MASK + 1])
    frame.add_input(answer.x)
    frame.add_input(x_cotangent)
    outputs = {at: frame.add_output() for at, flag in enumerate(wanted[:MASK]) if flag}
    nu = torch.empty(problem.per_problem_shape, dtype=torch.float64, device=CPU) if wanted[BUDGET] else None

    multiplier, status = answer.multiplier.to(statement.dtype).contiguous(), answer.status.long().contiguous()
    addresses = (
        multiplier.data_ptr(),
        status.data_ptr(),
        frame.per_problem(multiplier_cotangent),
        0,
        0 if nu is None else nu.data_ptr(),
    )
    # Of the rules, only the range of the multiplier matters here.
    frame.run(tuple(outputs), (*addresses, 0, 0, 0.0, *search.MULTIPLIER_RANGE[statement.sense], 0.0, 0.0, 0.0, 0.0))

    gradients: list[Tensor | None] = [None] * len(wanted)
    for at, output in outputs.items():
        gradients[at] = frame.finished(output)
    if nu is not None:
        gradients[BUDGET] = nu.to(statement.dtype)
    return gradients
