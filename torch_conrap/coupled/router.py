"""The forward pass: check a batch, hand it to the method for its structure, and hand what that leaves to the engine.

checks -> presolve -> method -> finish -> certificate
                      engine -> finish -> certificate -> proofs of failure
"""

import logging
from functools import partial
from math import prod
from typing import NamedTuple

import torch

from torch_conrap.backends import dispatch
from torch_conrap.coupled import batches, checks, definiteness, finish, kkt, patterns, presolve, ties, tolerances
from torch_conrap.coupled.backward import adjoint, basis, tasks
from torch_conrap.coupled.checks import UNSOLVED
from torch_conrap.coupled.engine import proofs, successive
from torch_conrap.coupled.kkt import schur
from torch_conrap.coupled.kkt.sparse import SparseLU
from torch_conrap.coupled.matrices import Factored
from torch_conrap.coupled.methods import dual, gradient_steps, hybrid, multipliers, nested, transport
from torch_conrap.coupled.methods.kernel import Kernel
from torch_conrap.coupled.methods.proposal import Method, Proposal
from torch_conrap.coupled.program import Program, largest
from torch_conrap.coupled.stacking import Stacked
from torch_conrap.errors import Status
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.terms.base import traits_of

_LOG = logging.getLogger("torch_conrap")
# The steps of the finish. The first two are worth about one run of the engine; nothing comes after the last.
_SHORT_FINISH = 8
_ENGINE_FINISH = 24
_LONG_FINISH = 1000
# Newton's method factors the outer rows in each step. With more than these, or than entries, the engine is faster.
_MOST_OUTER_ROWS = 256
# A method for a matrix costs about as much as the engine does for this many places. Each problem counts for some more.
_LEAST_PLACES = 2**15
_PLACES_PER_CALL = 2**11


class _Stage(NamedTuple):
    name: str
    method: Method
    finish_steps: int = _SHORT_FINISH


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
    if program.coupling.method == tasks.BASIS:
        return basis.answer_of(program, minimise)
    if program.coupling.method in (tasks.SYSTEM, tasks.STEEP_SYSTEM):
        return adjoint.answer_of(program)
    route = _route(program)
    status = checks.statuses(program)
    program, is_indefinite = definiteness.mended(program)
    status = status.masked_fill(is_indefinite & (status == UNSOLVED), Status.INVALID)
    x = problem.tensor(0.0).expand(problem.shape)
    answer = Answer(x, _first_multipliers(program), status, torch.zeros_like(status))
    solve = partial(presolve.as_balanced_plan, partial(presolve.without_forcing_rows, partial(_solve, route)))
    answer = _on_unsolved(solve, program, answer)
    x, multiplier, status, steps = batches.on_some(ties.may_be_smaller(program, answer), _smaller, program, answer)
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


def _route(program: Program) -> list[_Stage]:
    """Return the method for a program's structure, with a stage for each try at the finish, or none."""
    if program.coupling.method != "auto" and program.budget.pattern.count:
        return [_Stage(program.coupling.method, partial(hybrid.minimise, _solve_from_nearby))]
    if program.is_plan and program.outer:
        # The finish would cross a polygon's kinks a few at a time, where the engine takes them all at once.
        is_polygon = program.entries.objective_traits.is_polygonal and program.entries.kinks()
        return [] if is_polygon else [_Stage("the method for plans", transport.minimise, _LONG_FINISH)]
    outer_rows = sum(limit.pattern.count for limit in program.outer)
    has_few_rows = schur.applies(program) and outer_rows <= min(_MOST_OUTER_ROWS, program.length)
    if program.matrix is None and program.forest is not None:  # where the kernel suits, it has had its turn
        return [_Stage("the method for nested rows", lambda rest, _: nested.minimise(rest))]
    if program.matrix is None:
        is_curved = not program.entries.objective_traits.is_polygonal
        is_suited = not program.outer or (has_few_rows and is_curved)
        return [_Stage("the search for multipliers", _search)] if is_suited else []
    width = program.matrix.factors.shape[-1] if isinstance(program.matrix, Factored) else program.length
    is_small = program.count * (program.length * width + _PLACES_PER_CALL) < _LEAST_PLACES
    if not has_few_rows or (is_small and program.is_piecewise_quadratic):
        return []
    diagonal = program.problem.named(program.problem.statement.names[0])
    if isinstance(program.matrix, Factored) and width <= _MOST_OUTER_ROWS and (diagonal > 0).any():
        return [_Stage("the search for multipliers and factors", _search_with_factors)]
    return [_Stage("gradient steps", partial(gradient_steps.minimise, steps)) for steps in gradient_steps.ROUNDS]


def _search(program: Program, answer: Answer) -> Proposal:
    return multipliers.solver_for(program)(answer.multiplier, tolerances.of_rows(program.problem.statement))


def _search_with_factors(program: Program, answer: Answer) -> Proposal:
    return dual.minimise(program, answer.multiplier, tolerances.ROUGH)


def _solve_from_nearby(program: Program, answer: Answer) -> Answer:
    nearby = _Stage("the finish alone", lambda _, start: Proposal.rough(start.x, start.multiplier, 0))
    return _solve([nearby, *_route(program)], program, answer)


def _solve(route: list[_Stage], program: Program, answer: Answer) -> Answer:
    for stage in route:
        answer = _on_unsolved(partial(_attempt, stage, kkt.factorisation_for(program)), program, answer)
    return _on_unsolved(_by_engine, program, answer)


def _attempt(stage: _Stage, factor: type[kkt.Factorisation], program: Program, answer: Answer) -> Answer:
    """Let a method propose a point. Unless that passes as it is, the finish takes it on."""
    found = stage.method(program, answer)
    status = answer.status.masked_fill(found.residual <= tolerances.of_rows(program.problem.statement), Status.OPTIMAL)
    status = status.masked_fill(found.is_infeasible, Status.INFEASIBLE)
    answer = Answer(found.x, found.multiplier, status, answer.iterations + found.steps)
    if status.any():
        is_open = (status == UNSOLVED) & (
            found.x.sum(-1, keepdim=True) + found.multiplier.sum(-1, keepdim=True)
        ).isfinite()
        answer = batches.on_some(is_open, partial(_finished, factor, stage.finish_steps), program, answer)
    if _LOG.isEnabledFor(logging.DEBUG):
        _report(stage.name, answer.status)
    return answer


def _finished(factor: type[kkt.Factorisation], steps: int, program: Program, answer: Answer) -> Answer:
    answer = finish.finished(factor, steps, program, answer)
    is_far = (answer.status == Status.OPTIMAL) & proofs.may_have_run_off(program, answer.x)
    return batches.on_some(is_far, _flag_rays, program, answer)


def _by_engine(program: Program, answer: Answer) -> Answer:
    """Run the engine, then look for a proof of failure, and only where there is none let the engine run on."""
    factor = kkt.factorisation_for(program) if program.is_plan else SparseLU
    first = partial(_attempt, _Stage("the engine", lambda rest, _: successive.minimise(rest), _ENGINE_FINISH), factor)
    is_wanted = answer.status == UNSOLVED
    if not program.is_piecewise_quadratic:  # far out along a ray, a cost that fades would pass for level
        is_wanted = is_wanted & ~proofs.has_ray(program)
    answer = _on_unsolved(_diagnosed, program, batches.on_some(is_wanted, first, program, answer))
    last = _Stage("the engine, run on,", lambda rest, _: successive.minimise(rest, runs_on=True), _LONG_FINISH)
    return batches.on_some(is_wanted & (answer.status == UNSOLVED), partial(_attempt, last, factor), program, answer)


def _smaller(program: Program, answer: Answer) -> Answer:
    pulled = minimise(ties.pulled_to_zero(program, answer).problem)
    multiplier = program.without_budget_slot(pulled.multiplier)
    start = Answer(
        pulled.x, multiplier, torch.full_like(answer.status, UNSOLVED), answer.iterations + pulled.iterations
    )
    finished = partial(finish.finished, SparseLU, _ENGINE_FINISH)
    found = batches.on_some(pulled.status == Status.OPTIMAL, finished, program, start)
    # An answer that is no smaller to speak of was not tied, and the first is the more exact.
    is_better = (found.status == Status.OPTIMAL) & (2 * largest(found.x.abs()) < largest(answer.x.abs()))
    return Answer(*[torch.where(is_better, new, old) for new, old in zip(found, answer, strict=True)])


def _diagnosed(program: Program, answer: Answer) -> Answer:
    is_feasible, is_infeasible = proofs.feasibility(program)
    answer = answer._replace(status=answer.status.masked_fill(is_infeasible, Status.INFEASIBLE))
    return batches.on_some(is_feasible, _flag_rays, program, answer)


def _flag_rays(program: Program, answer: Answer) -> Answer:
    return answer._replace(status=answer.status.masked_fill(proofs.has_ray(program), Status.UNBOUNDED))


def _on_unsolved(solve: presolve.Solve, program: Program, answer: Answer) -> Answer:
    return batches.on_some(answer.status == UNSOLVED, solve, program, answer)


def _first_multipliers(program: Program) -> torch.Tensor:
    low, high = program.ends()
    if (warm_start := program.problem.optional("warm_start")) is None or warm_start.shape[-1] == 1:
        return torch.zeros_like(low)
    guess = program.without_budget_slot(finite_or(warm_start, 0.0))
    return torch.where(torch.where(guess > 0, high, low).isfinite(), guess, 0.0)


def _report(method: str, status: torch.Tensor) -> None:
    _LOG.debug("%s took %d problems and solved %d", method, status.numel(), int((status == Status.OPTIMAL).sum()))
