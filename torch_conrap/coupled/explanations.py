"""Saying why a coupled problem failed. This runs only on the way to an error."""

from bisect import bisect_left
from collections.abc import Sequence
from math import inf

import torch
from torch import Tensor

from torch_conrap.backends import explanations
from torch_conrap.coupled import batches, checks, definiteness, router
from torch_conrap.coupled.matrices import Dense, Sparse, added_by_id
from torch_conrap.coupled.naming import label_of_row, title
from torch_conrap.coupled.patterns import Jacobian, Lines, Prefixes, Stack
from torch_conrap.coupled.program import BUDGET, Constraint, Program
from torch_conrap.coupled.triangles import is_triangular
from torch_conrap.errors import ERRORS, ConrapError, Status, digits_to_tell_apart
from torch_conrap.graph.elementwise import product
from torch_conrap.problem.legend import quoted
from torch_conrap.problem.problem import Problem

# Keeps a number large enough when it is printed to three digits.
_ROUNDED_UP = 1.01


def explain(problem: Problem, status: Tensor) -> ConrapError:
    """Return the error for the first problem that failed."""
    index, code = explanations.first_failure(status)
    if code not in (Status.INFEASIBLE, Status.INVALID) or checks.budget_status(problem)[index] == code:
        return explanations.explain(checks.budget_problem(problem, problem.statement.on_failure), status)
    program = Program(batches.one(problem, index[:-1]))
    with torch.no_grad():
        reason = conflict_in(program) if code == Status.INFEASIBLE else _invalidity(program)
    return ERRORS[code](explanations.message(problem, index, reason))


def _invalidity(program: Program) -> str:
    for limit in program.stated[1:]:
        if not program.is_plan and (is_crossed := checks.has_no_range(limit)[0]).any():
            row = int(is_crossed.nonzero()[0])
            low, high = float(limit.low[0, row]), float(limit.high[0, row])
            digits = digits_to_tell_apart(low, high)
            ends = f"at_least = {low:.{digits}g} and at_most = {high:.{digits}g}"
            return f"is invalid: at_least <= at_most must hold, but {title(limit, [row])} has {ends}.\nFix them"
        for name, (holds, rule) in limit.usage.requirements().items():
            if (is_broken := program.entries.among_present(~holds)).any():
                value = float(limit.usage.parameters()[name].expand_as(is_broken)[is_broken][0])
                return f"is invalid: {name} of {title(limit)} must be {rule}, but is {value:.7g}.\nFix it"
    if isinstance(program.matrix, (Dense, Sparse)) and is_triangular(program.matrix).any():
        return (
            "is invalid: P must hold both its triangles, but is triangular.\n"
            "Pass the whole: P + P.mT with the diagonal counted once, or L @ L.mT for a Cholesky factor L"
        )
    if (is_indefinite := definiteness.mended(program)[1]) is not None and is_indefinite.any():
        lack = definiteness.lack_of_diagonal(program)
        found = f"its least eigenvalue is {-lack:.3g}"
        advice = f"Add {_ROUNDED_UP * lack:.3g} to its diagonal"
        return f"is invalid: P must be positive semidefinite, but {found}.\n{advice}"
    return "is invalid: the objective and each limit's usage must be defined and convex on the box.\nNarrow the bounds"


def conflict_in(program: Program) -> str:
    """Return why one problem is infeasible."""
    resolution = program.problem.statement.resolution
    for lines in program.stated[1:] if program.is_plan else ():
        if rows := checks.is_cut_off(program, lines)[0].nonzero()[:1, 0].tolist():
            amount = _amount([float(end[0, rows[0]]) for end in (lines.low, lines.high)], resolution)
            return (
                f"has no feasible point: {title(lines, rows)} asks for {amount}, but has no open entry.\n"
                "Open one, or give a line of padding a budget of 0"
            )
    # The first are dropped first. A plan's columns are, since the caller may not have given their budgets.
    needed = _indispensable(program.problem, program.limits[:: -1 if program.is_plan else 1])
    needed = [limit for limit in program.limits if limit in needed]
    if not needed:
        return "has no feasible point: the bounds miss the domain of a limit's usage.\nWiden them"
    conflict = _without(program.problem, [limit for limit in program.limits if limit not in needed])
    names = [
        _first_step(conflict, limit) if isinstance(limit.pattern, Prefixes) else _described(program, limit)
        for limit in needed
    ]
    if len(names) == 1:
        return f"has no feasible point: {names[0]} cannot hold within the bounds.\nWiden either"
    return (
        f"has no feasible point: {', '.join(names[:-1])} and {names[-1]} cannot all hold within the bounds.\nLoosen one"
    )


def _indispensable(problem: Problem, limits: Sequence[Constraint]) -> list[Constraint]:
    """Return some ``limits`` of an infeasible problem that conflict without the rest, and of which none can be spared.

    Whole halves are dropped at once, so a few among hundreds take a few dozen solves.
    """
    if router.answer_of(_without(problem, limits)).status == Status.INFEASIBLE:
        return []
    if len(limits) == 1:
        return list(limits)
    first, second = limits[: len(limits) // 2], limits[len(limits) // 2 :]
    needed = _indispensable(problem, first)
    return needed + _indispensable(_without(problem, [limit for limit in first if limit not in needed]), second)


def _without(problem: Problem, limits: Sequence[Constraint]) -> Problem:
    statement = problem.statement
    operands = dict(problem.operands)
    for limit in limits:
        if limit.role == BUDGET:
            statement = statement._replace(sense="<=")
            operands["budget"] = inf
        else:
            operands[f"{limit.role}:at_least"] = torch.full_like(limit.low, -inf)
            operands[f"{limit.role}:at_most"] = torch.full_like(limit.high, inf)
    return Problem(statement, operands)


def _first_step(conflict: Problem, limit: Constraint) -> str:
    """Return the name of a cumulative limit, with the first step that cannot hold beside those before it."""
    steps = torch.arange(limit.pattern.count, device=conflict.device)

    def is_infeasible(last: int) -> bool:
        low, high = limit.low.masked_fill(steps > last, -inf), limit.high.masked_fill(steps > last, inf)
        shortened = conflict.restated({f"{limit.role}:at_least": low, f"{limit.role}:at_most": high})
        return bool(router.answer_of(shortened).status == Status.INFEASIBLE)

    step = bisect_left(range(len(steps) - 1), True, key=is_infeasible)
    ends = [float(end.reshape(-1)[step]) for end in (limit.low, limit.high)]
    return (
        f"{title(limit)} at step {quoted(label_of_row(limit, step))} ({_amount(ends, conflict.statement.resolution)})"
    )


def _amount(ends: Sequence[float], resolution: float) -> str:
    texts = [_as_given(end, resolution) for end in ends]
    words = [f"{word} {text}" for word, text in zip(("at least", "at most"), texts, strict=True) if "inf" not in text]
    return texts[0] if ends[0] == ends[1] else ", ".join(words)


def _described(program: Program, limit: Constraint) -> str:
    """Return a limit's name, with its ends if it has one row, and else with the rows that the box alone rules out."""
    low, high = limit.low.reshape(-1), limit.high.reshape(-1)
    if isinstance(limit.pattern, Lines) or len(low) == 1:
        ends = torch.stack([low, high])[:, (low > -inf) | (high < inf)].sum(-1).tolist()
        amount = _amount(ends, program.problem.statement.resolution)
        return f"{title(limit, [0] * (len(low) == 1))} ({amount}{' in all' * (len(low) > 1)})"
    if not limit.is_linear:
        return title(limit)
    entries = program.entries
    rows, columns, values = Stack([Jacobian(limit.pattern, limit.weights)]).coordinates(entries.floor)
    one, other = (
        product(values, entries.keep(end).expand(1, program.length)[:, columns])
        for end in (entries.floor, entries.ceiling)
    )
    least, most = (
        added_by_id(end, rows, len(low))[0] for end in (torch.minimum(one, other), torch.maximum(one, other))
    )
    return title(limit, ((high < least) | (low > most)).nonzero()[:, 0].tolist())


def _as_given(number: float, resolution: float) -> str:
    """Print a number with every digit that is not the rounding of the inputs. A conflict may lie in the last."""
    texts = (f"{number:.{digits}g}" for digits in range(7, 17))
    return next((text for text in texts if abs(float(text) - number) <= resolution * abs(number)), repr(number))
