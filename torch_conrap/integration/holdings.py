"""Refusing a masked entry that would count at ``x = 0``, such as an asset that is held. Its sale would be free."""

from collections.abc import Callable, Iterator, Mapping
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
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.statement import Statement
from torch_conrap.terms import Absolute, Linear, SquaredDistance, Term
from torch_conrap.terms.base import is_built_in


class _Holding(NamedTuple):
    title: str  # of the term that it counts in
    amount: Tensor
    is_dropped: Tensor


def checked(solve: Callable[[Problem], Attempt], problem: Problem) -> Attempt:
    """Solve, but with ``INVALID`` for each problem that has such an entry."""
    titles = _titles(problem.statement)
    if not (titles and _may_leave_out(problem) and (holdings := list(_holdings(problem, titles)))):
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


def _titles(statement: Statement) -> dict[str, str]:
    """Return what errors call the terms that are worth a look, by role."""
    titles = {"objective": "the objective"} if ".center" in "".join(statement.names) else {}
    if statement.usage is not Linear:
        titles["usage"] = "the usage"
    if (coupling := statement.coupling) is None:
        return titles
    for at, limit in enumerate(coupling.limits):
        if limit.usage is not Linear:
            titles[role_of(at)] = coupling.caption(at).title(role_of(at))
    return titles if coupling.method in METHODS else {}  # or else it is a task of the backward rule


def _may_leave_out(problem: Problem) -> bool:
    """Tell it without making the terms. The package's own are padded only by a parameter that is infinite."""
    statement = problem.statement
    is_plain = statement.group is None and problem.device.type == "cpu" and is_built_in(statement.objective)
    if not is_plain or problem.operands["mask"] is not None:
        return True
    values = [problem.operands[name] for name in statement.parameters("objective")]
    return not all([isfinite(x if isinstance(x, float) else cast(Tensor, x).sum().item()) for x in values])  # noqa: C419


def _holdings(problem: Problem, titles: Mapping[str, str]) -> Iterator[_Holding]:
    """Yield one for each term that may count at 0: an ``Absolute`` cost, and a usage with a centre or a user's own."""
    parts_by_role = {role: [part for part in problem.term(role)._parts() if _may_count(role, part)] for role in titles}
    if not any(parts_by_role.values()) or (present := _present(problem)) is None:
        return
    for role, parts in parts_by_role.items():
        if not parts:
            continue
        amount = reduce(add, [part.value(problem.tensor(0.0)) for part in parts]).detach()
        is_dropped = ~present & amount.isfinite() & (amount != 0)
        ids = problem.operands.get(f"{role}:segments")
        yield _Holding(titles[role], amount, is_dropped & (ids >= 0) if isinstance(ids, Tensor) else is_dropped)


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
