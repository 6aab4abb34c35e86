"""What is known of a flat batch of coupled problems before any is solved."""

from functools import lru_cache
from math import inf, isfinite

import torch
from torch import Tensor

from torch_conrap.backends import dispatch
from torch_conrap.coupled import separable, tolerances
from torch_conrap.coupled.matrices import Dense, Sparse, picked
from torch_conrap.coupled.program import Constraint, Program
from torch_conrap.coupled.triangles import is_triangular
from torch_conrap.errors import Status
from torch_conrap.formulas import passes
from torch_conrap.problem.coupling import DENSE, SPARSE, holds_ids
from torch_conrap.problem.problem import Problem
from torch_conrap.problem.statement import BOX, OTHERS
from torch_conrap.terms.base import is_built_in

UNSOLVED = int(Status.NOT_CONVERGED)
_FEW = 2**12
_ENDS = (":at_least", ":at_most")
# Of several findings, the last of these is reported.
_PRECEDENCE = (Status.INFEASIBLE, Status.INVALID, Status.NAN_INPUT)


def budget_problem(problem: Problem, on_failure: str) -> Problem:
    """Return the problem without its limits and its matrix."""
    statement = problem.statement
    coupling = problem.statement.coupling
    names = statement.names[: len(statement.names) - (0 if coupling is None else len(coupling.names()))]
    operands = {name: problem.operands[name] for name in names}
    operands |= {"budget": problem.budget(), "warm_start": None}
    own = Problem(statement._replace(names=names, coupling=None, on_failure=on_failure), operands, problem.layout)
    return separable.at_full_length(own, problem.shape[-1])


def budget_status(problem: Problem) -> Tensor:
    """Return the status of the ``budget_problem``."""
    return dispatch.run(budget_problem(problem, "nan")).answer.status


def uncrossed(program: Program) -> Program:
    """Return the program with each lower bound on the upper one where it is above that only by the inputs' rounding."""
    resolution = program.problem.statement.resolution
    lower, upper = program.entries.lower, program.entries.upper
    if resolution <= tolerances.EXACT or not (is_crossed := lower > upper).any():
        return program
    is_rounding = is_crossed & (lower - upper <= resolution * torch.minimum(lower.abs(), upper.abs()))
    return program.restated({"lower": torch.where(is_rounding, upper, lower)})


def statuses(program: Program) -> Tensor:
    """Return each problem's status, with ``UNSOLVED`` for those that are worth solving."""
    # The budget alone shows much of what can be wrong, but takes as long as a small problem, or a sweep of a plan.
    is_quick = program.is_plan or (program.is_piecewise_quadratic and program.size() <= _FEW)
    is_sound = is_quick and _is_plainly_sound(program)
    found = [] if is_sound else [(is_bad, Status.NAN_INPUT) for is_bad in _not_finite(program)]
    for limit in () if is_sound else program.stated[1:]:
        if not (limit.high - limit.low >= 0).all():  # which is also false for NaN, and for equal infinities
            found.append((has_no_range(limit), Status.INFEASIBLE if program.is_plan else Status.INVALID))
            found.append((limit.low.isnan() | limit.high.isnan(), Status.NAN_INPUT))
        if not limit.is_linear:
            fault = program.entries.keep(passes.fault(limit.entries(program.entries)))
            codes = (passes.OUTSIDE_DOMAIN, passes.BROKEN_RULE, passes.NOT_A_NUMBER)
            found += [(fault == code, status) for code, status in zip(codes, _PRECEDENCE, strict=True)]
        if not is_built_in(limit.usage.maker()):  # only a solve probes a user's term for convexity
            alone = separable.OneLimit(program, limit).minimise([program.problem.term_as_given("objective")])
            found.append((alone.status == Status.INVALID, Status.INVALID))
    if program.is_plan:
        found.append((_totals_differ(program), Status.INFEASIBLE))
    if isinstance(program.matrix, (Dense, Sparse)):
        found.append((is_triangular(program.matrix), Status.INVALID))
    found = [(is_found, code) for is_found, code in found if is_found.any()]
    status = torch.full((program.count, 1), UNSOLVED, device=program.problem.device)
    if found or not is_sound:
        own = budget_status(program.problem)
        status = torch.where((own == Status.UNBOUNDED) | (own == Status.OPTIMAL), status, own)
    for is_found, code in sorted(found, key=lambda pair: _PRECEDENCE.index(pair[1])):
        is_open = (status == UNSOLVED) | ((status >= Status.INFEASIBLE) & (code != Status.INFEASIBLE))
        status = status.masked_fill(is_found.any(-1, keepdim=True) & is_open, code)
    for lines in program.stated[1:] if program.is_plan and program.entries.present is not None else ():
        is_open = (status == UNSOLVED) | (status == Status.EMPTY)
        status = status.masked_fill(is_cut_off(program, lines).any(-1, keepdim=True) & is_open, Status.INFEASIBLE)
    return status


def is_cut_off(program: Program, lines: Constraint) -> Tensor:
    """Tell which lines of a plan have no open entry, and a budget that excludes 0."""
    counts = lines.pattern.sum(program.entries.keep(lines.low.new_ones((1, program.length))))
    return (counts == 0) & ((lines.low > 0) | (lines.high < 0))


def has_no_range(limit: Constraint) -> Tensor:
    """Tell which rows' ends leave no real number between them."""
    return (limit.low > limit.high) | (limit.low == inf) | (limit.high == -inf)


def _is_plainly_sound(program: Program) -> bool:
    """Tell in a few operations that no number breaks a rule, and that some entry takes part."""
    entries = program.entries
    if program.has_user_term or (entries.present is not None and not entries.present.any(-1).all()):
        return False
    score = f"objective.{entries.objective_traits.score}"
    for name in _coefficients(program.problem.statement.names):
        value = program.problem.operands[name]
        assert value is not None
        # A score of -inf is padding. The largest of each shows a NaN as well.
        if not isfinite(value if isinstance(value, float) else value.amax() if name == score else value.sum()):
            return False
    terms = [entries.objective, *[limit.usage for limit in program.limits if not limit.is_linear]]
    if not all(
        holds.item() if holds.numel() == 1 else holds.all()
        for term in terms
        for holds, _ in term.requirements().values()
    ):
        return False
    low, high = program.ends()
    room = float((entries.ceiling - entries.floor).amin())  # a smooth term may be infinite where the bounds meet
    return (room >= 0 if program.is_piecewise_quadratic else room > 0) and (
        not program.rows or float((high - low).amin()) >= 0
    )


@lru_cache(maxsize=1024)
def _coefficients(names: tuple[str, ...]) -> list[str]:
    """Return the operands that must be finite."""
    return [name for name in names if not (name in (*BOX, *OTHERS) or holds_ids(name) or name.endswith(_ENDS))]


def _totals_differ(program: Program) -> Tensor:
    """Tell where one side of a plan must send more than the other may take."""
    rows, columns = program.stated[1:]
    rounding = tolerances.of_totals(program.problem.statement)
    gaps = [
        one.low.sum(-1, keepdim=True)
        - other.high.sum(-1, keepdim=True)
        - rounding * one.low.abs().sum(-1, keepdim=True)
        for one, other in ((rows, columns), (columns, rows))
    ]
    return (gaps[0] > 0) | (gaps[1] > 0)


def _not_finite(program: Program) -> list[Tensor]:
    """Tell which entries that take part have a coefficient that is not finite, for each operand that has any."""
    problem = program.problem
    length = program.length
    found = []
    weights = [f"{limit.role}.linear" for limit in program.stated[1:] if limit.weights is not None]
    matrices = [name for name in problem.operands if name.endswith((":matrix", ":sparse")) and name != SPARSE]
    for name in [*weights, *matrices, *filter(None, [program.coupling.matrix])]:
        if isfinite((value := problem.named(name)).sum()):
            continue
        present = program.entries.among_present(torch.ones((1, length), dtype=torch.bool, device=problem.device))
        is_bad = ~value.isfinite()
        role = name.partition(":")[0]
        if name.endswith(":sparse"):
            is_bad = is_bad & picked(present, problem.named(f"{role}:columns"))
            found.append(is_bad & picked(present, problem.named("P:rows")) if name == SPARSE else is_bad)
        elif role == "P":
            is_bad = is_bad.view(len(value), length, -1) & present.unsqueeze(-1)
            found.append((is_bad & present.unsqueeze(-2) if name == DENSE else is_bad).flatten(1))
        else:
            found.append(present & (is_bad if name in weights else is_bad.view(len(value), -1, length).any(-2)))
    return found
