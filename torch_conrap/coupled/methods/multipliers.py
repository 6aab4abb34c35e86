"""The search for the multipliers of a separable program: in one-budget solves, in the kernel, or on tensors."""

from functools import partial
from math import inf

import torch
from torch import Tensor

from torch_conrap.coupled import certificate, separable
from torch_conrap.coupled.methods import dual, nested
from torch_conrap.coupled.methods.kernel import Kernel
from torch_conrap.coupled.methods.proposal import Proposal, Solver
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.tolerances import ROUGH
from torch_conrap.errors import Status

# With more places in its linear system than this, the kernel is slower than the method for nested rows.
_FEW_GROUPS = 49


def suits(kernel: Kernel) -> bool:
    """Tell whether a kernel beats the method for nested rows, where that applies too."""
    return kernel.layout.places <= _FEW_GROUPS


def solver_for(program: Program) -> Solver:
    """Return the fastest search."""
    if not program.outer:
        return alone(program)
    is_polygonal = program.entries.objective_traits.is_polygonal
    kernel = Kernel.of(program.problem) if not is_polygonal else None
    if program.forest is not None and (kernel is None or not suits(kernel)):
        return lambda start, tolerance: nested.minimise(program)
    return partial(dual.minimise, program) if kernel is None else partial(_by_kernel, program, kernel)


def alone(program: Program) -> Solver:
    """Return what solves under the only limit."""
    limit = separable.OneLimit(program, program.inner)
    problem = separable.problem_of(program, [program.problem.term_as_given("objective")], program.inner.as_given())

    def solve(start: Tensor, tolerance: float) -> Proposal:
        x, multiplier, status = limit.solve(problem)
        residual = certificate.infeasibility(program, x, multiplier) if tolerance != ROUGH else 0 * x[:, :1]
        residual = residual.masked_fill(status > Status.EMPTY, inf)
        return Proposal(x, multiplier, torch.ones_like(status), residual, status == Status.INFEASIBLE)

    return solve


def _by_kernel(program: Program, kernel: Kernel, start: Tensor, tolerance: float) -> Proposal:
    is_infeasible = torch.zeros_like(start[:, :1], dtype=torch.bool)
    if not start.any():
        first = separable.OneLimit(program, program.inner).minimise([program.problem.term_as_given("objective")])
        start = program.merged(first.multiplier, program.inner_and_outer(start)[1])
        is_infeasible = first.status == Status.INFEASIBLE
    answer, residual = kernel.minimise(program.with_budget_slot(start), tolerance)
    return Proposal(
        answer.x, program.without_budget_slot(answer.multiplier), answer.iterations, residual, is_infeasible
    )
