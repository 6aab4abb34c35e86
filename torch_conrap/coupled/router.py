"""The forward pass: check a batch, hand it to the method for its structure, and hand what that leaves to the engine.

checks -> presolve -> method -> active set -> certificate
                      engine -> active set -> certificate -> proofs of failure
"""

import logging
from functools import partial
from math import prod

import torch

from torch_conrap.backends import dispatch
from torch_conrap.coupled import batches, checks, definiteness, table, tolerances
from torch_conrap.coupled.backward import adjoint, basis, tasks
from torch_conrap.coupled.checks import UNSOLVED
from torch_conrap.coupled.engine import proofs
from torch_conrap.coupled.methods import multipliers
from torch_conrap.coupled.methods.kernel import Kernel
from torch_conrap.coupled.presolve import presolve
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.stacking import Stacked
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.terms.base import traits_of

_LOG = logging.getLogger("torch_conrap")


def answer_of(problem: Problem) -> Answer:
    """Solve a batch, and flag what fails."""
    if not prod(problem.shape):
        x, multiplier, status, steps = (field.zero_() for field in problem.empty_answer())
        return Answer(x, multiplier, status + Status.EMPTY, steps)
    problem = problem.anonymous()
    with torch.no_grad():
        if (stacked := Stacked.of(problem)) is not None:
            answer = answer_of(stacked.problem)
            return answer._replace(multiplier=stacked.in_given_order(answer.multiplier))
        first = _as_posed(problem)
    if first is not None and not first.status.any():
        return first
    is_left = None if first is None else first.status[..., 0] != Status.OPTIMAL
    # Inference mode takes a fifth off each small operation, but a term that is not traced needs autograd.
    with torch.inference_mode() if problem.statement.can_compile() else torch.no_grad():
        parts = [minimise(chunk) for _, chunk in batches.chunks(problem, is_left)]
    fields = [torch.cat(own) for own in zip(*parts, strict=True)]  # copies, which autograd can keep
    if first is None and problem.statement.dtype == torch.float64:
        return Answer(*[own.view(*problem.shape[:-1], own.shape[-1]) for own in fields])
    if first is None:  # on a device without that type
        first = problem.empty_answer()
        return Answer(*[field.copy_(own.view(field.shape)) for field, own in zip(first, fields, strict=True)])
    for field, own in zip(first, fields, strict=True):
        field[is_left] = own
    return first


def minimise(problem: Problem) -> Answer:
    """Solve a flat batch."""
    program = Program(problem)
    if program.coupling.method == tasks.BASIS:
        return basis.answer_of(program)
    if program.coupling.method in (tasks.SYSTEM, tasks.STEEP_SYSTEM):
        return adjoint.answer_of(program)
    program = checks.uncrossed(program)
    status = checks.statuses(program)
    program, is_indefinite = definiteness.mended(program)
    if is_indefinite is not None:
        status = status.masked_fill(is_indefinite & (status == UNSOLVED), Status.INVALID)
    answer = Answer(*program.start(), status, torch.zeros_like(status))
    x, multiplier, status, steps = batches.on_unsolved(_solve, program, answer)
    multiplier = program.with_budget_slot(multiplier)
    if status.any():
        has_failed = status >= Status.NAN_INPUT
        x = program.entries.keep(torch.where(has_failed, torch.nan, x))
        multiplier = torch.where(has_failed, torch.nan, torch.where(status == Status.EMPTY, 0.0, multiplier))
    return Answer(x, multiplier, status, steps)


def _as_posed(problem: Problem) -> Answer | None:
    """Run the kernel on a separable batch under linear limits, with none of the work of making a ``Program``."""
    coupling = problem.statement.coupling
    assert coupling is not None
    if coupling.matrix or coupling.method != "auto" or not coupling.limits or coupling.limits[0].kind == "rows":
        return None
    kernel = Kernel.of(problem)
    if kernel is None or not kernel.is_linear or traits_of(problem.term("objective")).is_polygonal:
        return None
    if [limit.kind for limit in coupling.limits] == ["segments"] and not multipliers.suits(kernel):
        return None
    # The budget alone gives the start, and finds what is wrong with the objective and the box.
    alone = dispatch.run(checks.budget_problem(problem, "nan"))
    answer, _ = kernel.minimise(alone.answer.multiplier, tolerances.EXACT)
    if alone.worst:
        answer.status.masked_fill_(alone.answer.status != Status.OPTIMAL, UNSOLVED)
    if _LOG.isEnabledFor(logging.DEBUG):
        _report("the kernel for a few rows", answer.status)
    return answer._replace(multiplier=answer.multiplier.clone(memory_format=torch.contiguous_format))


def _solve(program: Program, answer: Answer) -> Answer:
    reduced, steps = presolve(program)
    method = table.method_for(reduced)
    if method is not table.ENGINE:
        answer = _attempt(method, reduced, answer)
    answer = batches.on_unsolved(_by_engine, reduced, answer)
    for restore in steps:
        answer = restore(answer)
    return answer


def _attempt(method: table.Method, program: Program, answer: Answer) -> Answer:
    answer = method.solve(program, answer)
    if _LOG.isEnabledFor(logging.DEBUG):
        _report(method.name, answer.status)
    return answer


def _by_engine(program: Program, answer: Answer) -> Answer:
    """Run the engine, and look for a proof of failure where that leaves no answer."""
    is_wanted = answer.status == UNSOLVED
    if not program.is_piecewise_quadratic:  # far out along a ray, a cost that fades would pass for level
        is_wanted = ~proofs.has_ray(program).expand_as(is_wanted)
    answer = batches.on_some(is_wanted, partial(_attempt, table.ENGINE), program, answer)
    return batches.on_unsolved(_diagnosed, program, answer)


def _diagnosed(program: Program, answer: Answer) -> Answer:
    is_feasible, is_infeasible = proofs.feasibility(program)
    answer = answer._replace(status=answer.status.masked_fill(is_infeasible, Status.INFEASIBLE))
    return batches.on_some(is_feasible, _flag_rays, program, answer)


def _flag_rays(program: Program, answer: Answer) -> Answer:
    return answer._replace(status=answer.status.masked_fill(proofs.has_ray(program), Status.UNBOUNDED))


def _report(method: str, status: torch.Tensor) -> None:
    _LOG.debug("%s took %d problems and solved %d", method, status.numel(), int((status == Status.OPTIMAL).sum()))
