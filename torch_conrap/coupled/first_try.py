"""The first try at a program with a few rows. What it leaves ``NOT_CONVERGED`` goes on to the general method."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import batches, gradient_steps, row_kernel
from torch_conrap.coupled.polish import Candidate, polished
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.row_kernel import RowKernel
from torch_conrap.coupled.separable import OneLimit
from torch_conrap.coupled.system import usual_scale
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Answer

# The gradient steps before each try at the finish.
_ROUNDS = (14, 10, 20, 40, 60)
# Rows that are met this closely give a start for the finish, or for the general method.
_NEAR = 1e-6


def applies(program: Program) -> bool:
    """Tell whether a program is worth the try. The dual of a polygonal objective has no slope to follow."""
    is_curved = program.matrix is not None or not program.entries.objective_traits.is_polygonal
    return is_curved and row_kernel.applies(program)


def minimise(program: Program, answer: Answer, tolerance: float) -> Answer:
    """Solve what is plain."""
    if program.matrix is None:
        return _separable(program, answer, tolerance)
    zero = torch.zeros_like(answer.status)
    first = _Round(Candidate(torch.zeros_like(answer.x), answer.multiplier, zero > 0), zero, zero, zero > 0)
    (x, multiplier, is_optimal), steps, _, _ = batches.until_done(_round, program, first)
    status = answer.status.masked_fill(is_optimal, Status.OPTIMAL)
    return Answer(x, torch.where(is_optimal, multiplier, answer.multiplier), status, answer.iterations + steps)


def _separable(program: Program, answer: Answer, tolerance: float) -> Answer:
    # The inner limit alone gives the start, and finds what is wrong with the data.
    inner = OneLimit(program, program.inner).minimise([program.problem.term_as_given("objective")])
    cold = torch.nn.functional.pad(inner.multiplier, (0, answer.multiplier.shape[-1] - inner.multiplier.shape[-1]))
    is_warm = answer.multiplier.any(-1, keepdim=True)
    kernel = RowKernel(program, torch.where(is_warm, answer.multiplier, cold), tolerance)
    x, miss, sweeps = kernel.minimise()
    miss = torch.where(inner.status == Status.OPTIMAL, miss, inf)
    multiplier = torch.where(miss < _NEAR, kernel.multiplier(), answer.multiplier)
    return Answer(
        x, multiplier, answer.status.masked_fill(miss <= tolerance, Status.OPTIMAL), answer.iterations + sweeps
    )


class _Round(NamedTuple):
    candidate: Candidate
    steps: Tensor
    number: Tensor
    done: Tensor


def _round(program: Program, state: _Round) -> _Round:
    """Take gradient steps on the matrix, which find the free set, and then try the finish."""
    assert program.matrix is not None
    kernel, steps = RowKernel(program, state.candidate.multiplier, _NEAR / 100), _ROUNDS[int(state.number.max())]
    misses = []

    def separable(curvature: Tensor, linear: Tensor) -> Tensor:
        x, miss, _ = kernel.minimise(curvature, linear)
        misses.append(miss)
        return x

    metric = usual_scale(program.matrix.diagonal().clamp(min=0.0)).expand_as(state.candidate.x)
    x = gradient_steps.approach(program.matrix, metric, separable, state.candidate.x, steps)
    is_feasible = misses[-1] < _NEAR
    rough = Candidate(x, kernel.multiplier(), state.done & False)
    candidate = batches.on_some(is_feasible & ~state.done, polished, program, rough)
    number = state.number + 1
    done = candidate.is_optimal | ~is_feasible | (number >= len(_ROUNDS))
    return _Round(candidate, state.steps + steps + 1, number, done)
