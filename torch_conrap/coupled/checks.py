"""What is known of a flat batch of coupled problems before any is solved."""

from math import inf

import torch
from torch import Tensor

from torch_conrap.backends import dispatch
from torch_conrap.coupled import matrices, separable
from torch_conrap.coupled.matrices import Dense
from torch_conrap.coupled.patterns import Lines, Matrix
from torch_conrap.coupled.program import Limit, Program
from torch_conrap.errors import Status
from torch_conrap.formulas import passes
from torch_conrap.graph.elementwise import tiny
from torch_conrap.problem.coupling import DENSE
from torch_conrap.problem.problem import Problem
from torch_conrap.terms.base import is_built_in

UNSOLVED = int(Status.NOT_CONVERGED)


def budget_problem(problem: Problem, on_failure: str) -> Problem:
    """Return the problem without its limits and its matrix."""
    statement, coupling = problem.statement, problem.statement.coupling
    names = statement.names[: len(statement.names) - (0 if coupling is None else len(coupling.names()))]
    operands = {name: problem.operands[name] for name in names}
    operands |= {"budget": problem.budget(), "warm_start": None}
    own = Problem(statement._replace(names=names, coupling=None, on_failure=on_failure), operands)
    return separable.at_full_length(own, problem.shape[-1])


def budget_status(problem: Problem) -> Tensor:
    """Return the status of the ``budget_problem``."""
    return dispatch.run(budget_problem(problem, "nan")).answer.status


def statuses(program: Program) -> Tensor:
    """Return each problem's status, with ``UNSOLVED`` for those that are worth solving."""
    found = []
    for limit in program.stated[1:]:
        found += [(is_broken, Status.INFEASIBLE) for is_broken in _misses_zero(program, limit)]
        if not (limit.high - limit.low >= 0).all():  # which is also false for NaN, and for equal infinities
            found += [(has_no_range(limit), Status.INVALID), (limit.low.isnan() | limit.high.isnan(), Status.NAN_INPUT)]
        if not limit.is_linear:
            fault = program.entries.keep(passes.fault(limit.entries(program.entries)))
            found += [(fault == passes.BROKEN_RULE, Status.INVALID), (fault == passes.NOT_A_NUMBER, Status.NAN_INPUT)]
        if not is_built_in(limit.usage.maker()):  # only a solve probes a user's term for convexity
            alone = separable.OneLimit(program, limit).minimise([program.problem.term_as_given("objective")])
            found.append((alone.status == Status.INVALID, Status.INVALID))
    found += [(is_bad, Status.NAN_INPUT) for is_bad in _not_finite(program)]
    found = [(is_found, code) for is_found, code in found if is_found.any()]
    status = torch.full((program.count, 1), UNSOLVED, device=program.problem.device)
    # As a rule, the first inner solve finds what is wrong with the objective, the box or the budget.
    if found or program.matrix is not None or (program.has_budget and program.inner is not program.stated[0]):
        own = budget_status(program.problem)
        status = torch.where((own == Status.UNBOUNDED) | (own == Status.OPTIMAL), status, own)
    for is_found, code in sorted(found, key=lambda pair: pair[1] if pair[1] != Status.NAN_INPUT else inf):
        is_open = (status == UNSOLVED) | ((status >= Status.INFEASIBLE) & (code != Status.INFEASIBLE))
        status = status.masked_fill(is_found.any(-1, keepdim=True) & is_open, code)
    return status


def has_no_range(limit: Limit) -> Tensor:
    """Tell which rows' ends leave no real number between them. A budget that is infinite is only infeasible."""
    if isinstance(limit.pattern, Lines):
        return torch.zeros_like(limit.low, dtype=torch.bool)
    return (limit.low > limit.high) | (limit.low == inf) | (limit.high == -inf)


def _misses_zero(program: Program, limit: Limit) -> list[Tensor]:
    """Tell which rows ask for what the one-budget solver would not refuse: anything of no entries, or infinity."""
    if isinstance(limit.pattern, Lines):
        return [(limit.low == inf) | (limit.high == -inf)]
    if limit is not program.inner:
        return []
    count = limit.pattern.sum(program.entries.keep(torch.ones_like(program.entries.floor)))
    return [(count == 0) & ((limit.low > 0) | (limit.high < 0))]


def _not_finite(program: Program) -> list[Tensor]:
    """Tell which entries that take part have a coefficient that is not finite, for each operand that has any."""
    problem, entries, length, found = program.problem, program.entries, program.length, []
    names = [f"{limit.role}.linear" for limit in program.stated[1:] if limit.weights is not None]
    names += [f"{limit.role}:matrix" for limit in program.stated if isinstance(limit.pattern, Matrix)]
    for name in [*names, *filter(None, [program.coupling.matrix])]:
        if not (value := problem.named(name)).sum().isfinite():
            is_bad = ~value.isfinite()
            if name == program.coupling.matrix:
                is_bad = is_bad.view(len(value), length, -1).mT
                if name == DENSE and entries.present is not None:
                    is_bad = is_bad & entries.present.unsqueeze(-1)
            found.append(
                entries.among_present(
                    is_bad if name.endswith("linear") else is_bad.reshape(len(value), -1, length).any(-2)
                )
            )
    return found


def present_matrix(program: Program) -> matrices.Matrix:
    """Return ``P`` in full, with the identity's rows and columns for the entries that take no part."""
    matrix, present = program.matrix, program.entries.present
    assert matrix is not None
    if not isinstance(matrix, Dense):
        base = program.entries.objective._parts()[0].second_derivative(program.entries.floor)
        matrix = matrices.Factored(
            base.expand(*base.shape[:-1], program.length).reshape(-1, program.length), matrix.factors
        )
    if present is None or present.all():
        return matrix
    return matrix.restricted(present.expand(*present.shape[:-1], program.length))


def semidefinite(program: Program) -> tuple[Tensor, Tensor]:
    """Return a dense ``P`` without the negative eigenvalues of its rounding, and where they exceed that."""
    matrix, present = present_matrix(program).parts[0], program.entries.present
    if present is not None:
        matrix = matrix * present.unsqueeze(-1) if not present.all() else matrix
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).clamp(min=0.0)
    scale = torch.diag_embed(diagonal + diagonal.mean(-1, keepdim=True) + tiny(matrix) ** 0.5)
    is_negative = torch.linalg.cholesky_ex(matrix + 1e-14 * scale).info != 0
    if not is_negative.any():
        return matrix, is_negative.unsqueeze(-1)
    rounding = matrices.rounding_of(program.coupling.matrix_rounding, program.length)
    values, vectors = torch.linalg.eigh(matrix[is_negative])
    values = torch.where(values <= -2 * values[:, :1], 0.0, values)  # rounding goes both ways
    mended = matrix.index_put((is_negative,), vectors * values.unsqueeze(-2) @ vectors.mT)
    return mended, (torch.linalg.cholesky_ex(matrix + rounding * scale).info != 0).unsqueeze(-1)
