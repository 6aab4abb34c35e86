"""The first try at a problem with a few rows. What it leaves ``NOT_CONVERGED`` goes on to the other methods."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.backends import dispatch
from torch_conrap.coupled import batches, checks, gradient_steps
from torch_conrap.coupled.polish import Candidate, polished
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.row_kernel import RowKernel
from torch_conrap.coupled.separable import OneLimit
from torch_conrap.coupled.system import usual_scale
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.terms.base import traits_of

# The gradient steps before each try at the finish.
_ROUNDS = (14, 10, 20, 40, 60)
# Rows that are met this closely give a start for the finish, or for the general method.
_NEAR = 1e-6
_EXACT = 2.0**-44


def at_once(problem: Problem) -> Answer | None:
    """Solve a separable batch under linear limits just as it was posed, in two kernels that make their own checks."""
    coupling = problem.statement.coupling
    assert coupling is not None
    if coupling.matrix or not coupling.limits or coupling.limits[0].kind == "rows":
        return None
    kernel = RowKernel.of(problem)
    if kernel is None or not kernel.is_linear or traits_of(problem.term("objective")).is_polygonal:
        return None
    # The budget alone gives the start, and finds what is wrong with the objective and the box.
    alone = dispatch.run(checks.budget_problem(problem, "nan"))
    answer, _ = kernel.minimise(alone.answer.multiplier, _EXACT)
    if alone.worst:
        answer.status.masked_fill_(alone.answer.status != Status.OPTIMAL, Status.NOT_CONVERGED)
    return answer._replace(multiplier=answer.multiplier.clone(memory_format=torch.contiguous_format))


def applies(program: Program) -> bool:
    """Tell whether a program is worth the try. The dual of a polygonal objective has no slope to follow."""
    is_curved = program.matrix is not None or not program.entries.objective_traits.is_polygonal
    return is_curved and RowKernel.of(program.problem) is not None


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
    kernel = RowKernel.of(program.problem)
    assert kernel is not None
    inner = OneLimit(program, program.inner).minimise([program.problem.term_as_given("objective")])
    cold = torch.nn.functional.pad(inner.multiplier, (0, answer.multiplier.shape[-1] - inner.multiplier.shape[-1]))
    start = torch.where(answer.multiplier.any(-1, keepdim=True), answer.multiplier, cold)
    (x, multiplier, _, sweeps), miss = kernel.minimise(program.in_stated_order(start), tolerance)
    miss = torch.where(inner.status == Status.OPTIMAL, miss, inf)
    multiplier = torch.where(miss < _NEAR, program.in_own_order(multiplier), answer.multiplier)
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
    kernel, steps = RowKernel.of(program.problem), _ROUNDS[int(state.number.max())]
    assert program.matrix is not None and kernel is not None
    multiplier, miss = program.in_stated_order(state.candidate.multiplier), state.candidate.x

    def separable(curvature: Tensor, linear: Tensor) -> Tensor:
        nonlocal multiplier, miss
        (x, multiplier, _, _), miss = kernel.minimise(multiplier, _NEAR / 100, curvature, linear)
        return x

    metric = usual_scale(program.matrix.diagonal().clamp(min=0.0)).expand_as(state.candidate.x)
    x = gradient_steps.approach(program.matrix, metric, separable, state.candidate.x, steps)
    is_feasible = miss < _NEAR
    rough = Candidate(x, program.in_own_order(multiplier), state.done & False)
    candidate = batches.on_some(is_feasible & ~state.done, polished, program, rough)
    number = state.number + 1
    done = candidate.is_optimal | ~is_feasible | (number >= len(_ROUNDS))
    return _Round(candidate, state.steps + steps + 1, number, done)
