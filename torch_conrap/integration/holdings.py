"""Refusing a masked entry that would count at ``x = 0``, such as an asset that is held. Its sale would be free."""

from collections.abc import Callable, Iterator
from functools import reduce
from math import isfinite
from operator import add, or_
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.backends import dispatch, explanations
from torch_conrap.backends.protocol import Attempt
from torch_conrap.errors import InvalidProblemError, Status
from torch_conrap.problem.coupling import METHODS, role_of
from torch_conrap.problem.problem import Answer, Operand, Problem
from torch_conrap.problem.reductions import extremes
from torch_conrap.problem.statement import Statement
from torch_conrap.terms import Absolute, Linear, SquaredDistance, Term
from torch_conrap.terms.base import is_built_in


class _Holding(NamedTuple):
    title: str  # of the term that it counts in
    amount: Tensor
    is_dropped: Tensor


def checked(solve: Callable[[Problem], Attempt], problem: Problem) -> Attempt:
    """Solve, but with ``INVALID`` for each problem that has such an entry."""
    roles = _roles(problem.statement)
    if not (roles and _may_leave_out(problem) and (holdings := list(_holdings(problem, roles)))):
        return solve(problem)
    if (ids := problem.optional("segments")) is not None:
        dispatch.check_ids(ids, problem.per_problem_shape[-1])
    reduction = problem.reduction()
    is_dropped = reduce(or_, [holding.is_dropped for holding in holdings]).expand(problem.shape)
    is_invalid = reduction.sum(is_dropped.to(problem.statement.dtype)) > 0
    if problem.statement.on_failure != "nan":
        if is_invalid.any():
            raise _error(problem, holdings, is_invalid)
        return solve(problem)
    (x, multiplier, status, iterations), worst, workspace = solve(problem)
    x = x.masked_fill(problem.entries().among_present(reduction.spread(is_invalid)), torch.nan)
    multiplier = multiplier.masked_fill(is_invalid, torch.nan)
    return Attempt(Answer(x, multiplier, status.masked_fill(is_invalid, Status.INVALID), iterations), worst, workspace)


def _roles(statement: Statement) -> list[str]:
    """Return those of the terms that are worth a look."""
    roles = ["objective"] if ".center" in "".join(statement.names) else []
    if statement.usage is not Linear:
        roles.append("usage")
    if (coupling := statement.coupling) is None:
        return roles
    roles += [role_of(at) for at, limit in enumerate(coupling.limits) if limit.usage is not Linear]
    return roles if coupling.method in METHODS else []  # or else it is a task of the backward rule


def _title(statement: Statement, role: str) -> str:
    coupling = statement.coupling
    captions = {} if coupling is None else {role_of(at): coupling.caption(at) for at in range(len(coupling.limits))}
    return captions[role].title(role) if role in captions else f"the {role}"


def _may_leave_out(problem: Problem) -> bool:
    """Tell it without making the terms. The package's own are padded only by a parameter that is infinite."""
    statement = problem.statement
    if problem.operands["mask"] is not None or statement.group is not None or not is_built_in(statement.objective):
        return True
    if problem.device.type != "cpu":  # which would make the host wait
        return True
    for name, value in problem.operands.items():
        if name.startswith("objective.") and not all(map(isfinite, _ends_of(value))):
            return True
    return False


def _ends_of(value: Operand) -> tuple[float, ...]:
    return extremes(value) if isinstance(value, Tensor) else (cast(float, value),)


def _holdings(problem: Problem, roles: list[str]) -> Iterator[_Holding]:
    """Yield one for each term that may count at 0: an ``Absolute`` cost, and a usage with a centre or a user's own."""
    parts_by_role = {role: [part for part in problem.term(role)._parts() if _may_count(role, part)] for role in roles}
    if not any(parts_by_role.values()) or (present := _present(problem)) is None:
        return
    for role, parts in parts_by_role.items():
        if not parts:
            continue
        amount = reduce(add, [part.value(problem.tensor(0.0)) for part in parts]).detach()
        is_dropped = ~present & amount.isfinite() & (amount != 0)
        ids = problem.operands.get(f"{role}:segments")
        yield _Holding(
            _title(problem.statement, role), amount, is_dropped & (ids >= 0) if isinstance(ids, Tensor) else is_dropped
        )


def _may_count(role: str, part: Term) -> bool:
    if role == "objective":
        return isinstance(part, Absolute)
    return isinstance(part, (Absolute, SquaredDistance)) or not is_built_in(part.maker())


def _present(problem: Problem) -> Tensor | None:
    """Return which entries take part, or None if all are known to. Ranks must all go the same way."""
    present = problem.entries().present
    if problem.statement.group is not None:
        return torch.ones(1, dtype=torch.bool, device=problem.device) if present is None else present
    return None if present is None or pytorch_state.surely_holds(present) else present


def _error(problem: Problem, holdings: list[_Holding], is_invalid: Tensor) -> InvalidProblemError:
    index = tuple(is_invalid.nonzero()[0].tolist())
    reason = "is invalid at an entry that another rank holds.\nSee that rank's error"
    for title, amount, is_dropped in reversed(holdings):
        if found := explanations.find(problem, index, is_dropped, may_be_masked=True):
            entry, read = found
            reason = (
                f"is invalid: a masked entry must count 0 in {title}, but entry {entry} counts {read(amount):.7g} "
                "at x = 0.\nFor a sale, keep the entry and give it upper=0. For padding, give it a centre of 0 or NaN"
            )
    return InvalidProblemError(explanations.message(problem, index, reason))
