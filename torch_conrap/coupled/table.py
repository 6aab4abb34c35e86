"""The methods, and the structure that each is for. The first that applies is taken."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch_conrap.coupled import batches, certificate, finish, tolerances
from torch_conrap.coupled.engine import successive
from torch_conrap.coupled.kkt import schur
from torch_conrap.coupled.matrices import Factored
from torch_conrap.coupled.methods import dual, gradient_steps, hybrid, multipliers, nested
from torch_conrap.coupled.methods.proposal import Proposal
from torch_conrap.coupled.plans import presolve as plans
from torch_conrap.coupled.program import Program
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Answer

# Newton's method factors the outer rows in each step. With more than these, or than entries, the engine is faster.
_MOST_OUTER_ROWS = 256
# With up to this many entries and rows, the active set beats the engine.
_BEFORE_THE_ENGINE = 512
# It beats gradient steps up to this many entries, and until the cubes of the sizes add up to this over a batch.
_IN_ANY_BATCH = 160
_BEFORE_STEPS = 2**25


class Method(NamedTuple):
    """``solve`` starts from the answer so far. It sets a status only by the certificate, or by a proof."""

    name: str
    applies: Callable[[Program], bool]
    solve: Callable[[Program, Answer], Answer]


def method_for(program: Program) -> Method:
    """Return the first method that applies."""
    return next(method for method in METHODS if method.applies(program))


def _gated(propose: Callable[[Program, Answer], Proposal], program: Program, answer: Answer) -> Answer:
    """Let a method propose a point. Unless the certificate passes that as it is, the active set takes it on."""
    found = propose(program, answer)
    passes = found.residual <= tolerances.of_rows(program.problem.statement)
    has_one_price = program.matrix is None and (not program.outer or program.forest is not None)
    if not has_one_price and passes.any():
        passes = passes & certificate.keeps_digits(program, found.x, found.multiplier)
    status = answer.status.masked_fill(passes, Status.OPTIMAL).masked_fill(found.is_infeasible, Status.INFEASIBLE)
    answer = Answer(found.x, found.multiplier, status, answer.iterations + found.steps)
    return batches.on_unsolved(finish.from_point, program, answer)


def _has_few_rows(program: Program) -> bool:
    rows = sum(limit.pattern.count for limit in program.outer)
    return schur.applies(program) and rows <= min(_MOST_OUTER_ROWS, program.length)


def _is_plan(program: Program) -> bool:
    # The active set would cross a polygon's kinks one at a time, where the engine takes them all at once.
    is_polygon = program.entries.objective_traits.is_polygonal and bool(program.entries.kinks())
    return program.is_plan and bool(program.outer) and not is_polygon


def _is_nested(program: Program) -> bool:
    return program.matrix is None and program.forest is not None


def _is_curved(program: Program) -> bool:
    return program.matrix is None and not program.entries.objective_traits.is_polygonal and _has_few_rows(program)


def _has_few_factors(program: Program) -> bool:
    matrix = program.matrix
    if not (isinstance(matrix, Factored) and matrix.factors.shape[-1] <= _MOST_OUTER_ROWS and _has_few_rows(program)):
        return False
    return bool((program.entries.objective.second_derivative(program.problem.tensor(1.0)) > 0).any())


def _suits_the_active_set(program: Program) -> bool:
    """Tell whether it beats the method below that applies, even if every entry turns out to be free."""
    if not program.is_piecewise_quadratic or program.is_small():
        return program.is_piecewise_quadratic
    if _is_plan(program) or _is_nested(program) or _is_curved(program):
        return False
    size = program.size()
    if program.is_warm() or not _takes_steps(program):
        return program.is_warm() or size <= _BEFORE_THE_ENGINE
    is_quick = program.length <= _IN_ANY_BATCH or program.count * size**3 <= _BEFORE_STEPS
    return is_quick and not _has_few_factors(program)


def _takes_steps(program: Program) -> bool:
    return program.matrix is not None and _has_few_rows(program)


def _is_named(program: Program) -> bool:
    return program.coupling.method != "auto" and bool(program.budget.pattern.count)


def _by_hybrid(program: Program, answer: Answer) -> Proposal:
    def from_nearby(rest: Program, start: Answer) -> Answer:
        return batches.on_unsolved(ENGINE.solve, rest, finish.from_point(rest, start))

    return hybrid.minimise(from_nearby, program, answer)


def _search(program: Program, answer: Answer) -> Proposal:
    return multipliers.solver_for(program)(answer.multiplier, tolerances.of_rows(program.problem.statement))


def _search_with_factors(program: Program, answer: Answer) -> Proposal:
    return dual.minimise(program, answer.multiplier, tolerances.EXACT)


ENGINE = Method("the engine", lambda _: True, partial(_gated, lambda program, _: successive.minimise(program)))
METHODS = (
    Method("the hybrid method", _is_named, partial(_gated, _by_hybrid)),
    Method("the one-budget solver", lambda own: own.matrix is None and not own.outer, partial(_gated, _search)),
    Method("the active set", lambda own: own.is_warm() and _suits_the_active_set(own), finish.from_point),
    Method("the active set", _suits_the_active_set, finish.from_scratch),
    Method("the method for plans", _is_plan, partial(_gated, plans.minimise)),
    Method("the method for nested rows", _is_nested, partial(_gated, lambda own, _: nested.minimise(own))),
    Method("the search for multipliers", _is_curved, partial(_gated, _search)),
    Method("the search for multipliers and factors", _has_few_factors, partial(_gated, _search_with_factors)),
    Method(
        "gradient steps",
        _takes_steps,
        partial(_gated, partial(gradient_steps.minimise, gradient_steps.STEPS)),
    ),
    ENGINE,
)
