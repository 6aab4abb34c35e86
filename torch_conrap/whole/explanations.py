"""Saying why limits cannot be solved in whole numbers. This runs only on the way to an error."""

from itertools import combinations

import torch
from torch import Tensor

from torch_conrap.backends.explanations import first_failure, message
from torch_conrap.coupled import batches
from torch_conrap.coupled.explanations import conflict_in
from torch_conrap.coupled.naming import title
from torch_conrap.coupled.patterns import DenseRows, Groups, Prefixes, SparseRows
from torch_conrap.coupled.program import Constraint, Program
from torch_conrap.errors import ERRORS, ConrapError, Status
from torch_conrap.problem.legend import entry_name
from torch_conrap.problem.problem import Problem
from torch_conrap.whole.rounding import rounded

_RULE = "solve_integer takes limits with weights of 1 that are nested groups, or one cumulative limit"
_WHY = "Other limits need a search over combinations: use solve, or a mixed-integer solver."


def explain(problem: Problem, status: Tensor) -> ConrapError:
    """Return the error for the first problem that failed."""
    index, code = first_failure(status)
    reason = "was not solved exactly in whole numbers.\nRescale it"
    if code == Status.INFEASIBLE:
        with torch.no_grad():
            reason = f"in whole numbers {_infeasibility(Program(batches.one(problem, index[:-1])))}"
    return ERRORS[code](message(problem, index, reason))


def _infeasibility(program: Program) -> str:
    for limit in program.limits:
        low, high = limit.low.flatten(), limit.high.flatten()
        if rows := (low.ceil() > high.floor()).nonzero()[:1, 0].tolist():
            amount = " to ".join(dict.fromkeys(repr(float(end[rows[0]])) for end in (low, high)))
            return f"has no feasible point: {title(limit, rows)} asks for {amount}.\nRound it"
    whole = rounded(program.problem, None)
    if (is_empty := whole.entries.among_present(whole.entries.floor > whole.entries.ceiling)).any():
        entry = entry_name(program.problem, int(is_empty.nonzero()[0, -1]))
        return f"has no feasible point: the bounds of entry {entry} allow none at a finite cost.\nWiden them"
    return conflict_in(whole)


def check_form(program: Program) -> None:
    """Raise unless a program is a plan, or its rows are nested and have weights of 1."""
    if program.is_plan:
        return
    for limit in program.stated[1:]:
        if (fault := _fault(program, limit)) is not None:
            raise ValueError(f"{_RULE}, but {title(limit)} has {fault}. {_WHY}")
    if program.outer and program.forest is None:
        raise ValueError(f"{_RULE}, but {_crossing(program)}. {_WHY}")


def _fault(program: Program, limit: Constraint) -> str | None:
    if not limit.is_linear:
        return "a nonlinear usage"
    if isinstance(limit.pattern, (DenseRows, SparseRows)):
        return "a matrix. If its rows are groups, state them as segments"
    if limit.weights is not None and (is_other := program.entries.among_present(limit.weights != 1)).any():
        weight = float(limit.weights.expand_as(is_other)[is_other][0])
        return f"a weight of {weight:.7g}" + ". To leave an entry out, give it the id -1 in segments" * (weight == 0)
    return None


def _crossing(program: Program) -> str:
    """Return two rows of which neither holds the other, though they have an entry in common."""
    limits = [limit for limit in program.limits if isinstance(limit.pattern, (Groups, Prefixes))]
    for one, other in combinations(limits, 2):
        if not (isinstance(one.pattern, Groups) and isinstance(other.pattern, Groups)):
            chain, rest = (one, other) if isinstance(one.pattern, Prefixes) else (other, one)
            return f"{title(chain)} is cumulative, and {title(rest)} is a second limit on parts of the entries"
        pairs, shared = torch.stack([one.pattern.ids, other.pattern.ids]).unique(dim=1, return_counts=True)
        is_crossing = torch.ones_like(shared, dtype=torch.bool)
        for groups, ids in zip((one.pattern, other.pattern), pairs, strict=True):
            is_crossing &= (ids < groups.count) & (shared < groups.ids.bincount()[ids])
        if is_crossing.any():
            first, second = pairs[:, is_crossing][:, 0].tolist()
            return f"{title(one, [first])} and {title(other, [second])} overlap, and neither holds the other"
    raise AssertionError("the groups are nested")
