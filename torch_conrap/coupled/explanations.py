"""Saying why a coupled problem failed. This runs only on the way to an error."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from math import inf

import torch
from torch import Tensor

from torch_conrap.backends import explanations
from torch_conrap.coupled import batches, checks, definiteness, router, separable
from torch_conrap.coupled.matrices import Dense, Sparse
from torch_conrap.coupled.naming import SHOWN_ROWS, label_of_row, title
from torch_conrap.coupled.patterns import Lines, Partition, Prefixes
from torch_conrap.coupled.program import BUDGET, Constraint, Program
from torch_conrap.coupled.triangles import is_triangular
from torch_conrap.errors import ERRORS, ConrapError, Status, digits_to_tell_apart
from torch_conrap.problem.legend import entry_name, quoted
from torch_conrap.problem.problem import Problem
from torch_conrap.terms import Quadratic

# Keeps a number large enough when it is printed to three digits.
_ROUNDED_UP = 1.01
_SHOWN_ENTRIES = 3


def explain(problem: Problem, status: Tensor) -> ConrapError:
    """Return the error for the first problem that failed."""
    index, code = explanations.first_failure(status)
    reason = None
    if code == Status.UNBOUNDED or (code != Status.NOT_CONVERGED and checks.budget_status(problem)[index] != code):
        reason_for = {Status.INFEASIBLE: conflict_in, Status.UNBOUNDED: _ray, Status.INVALID: _invalidity}[code]
        with torch.no_grad():
            reason = reason_for(Program(batches.one(problem, index[:-1])))
    if reason is None:
        return explanations.explain(checks.budget_problem(problem, problem.statement.on_failure), status)
    return ERRORS[code](explanations.message(problem, index, reason))


def _ray(program: Program) -> str | None:
    """Return which entries run off together, if some do. They are found by bounding the others."""
    problem, entries = program.problem, program.entries
    x = router.answer_of(separable.with_objective(program, [Quadratic(1.0)], separable.box_of(program)).problem).x
    box = torch.cat([end.expand_as(x) for end in (entries.ceiling, entries.floor)])
    closed = torch.where(box.isinf(), x + box.sign() * (1 + x.abs()), box)

    def is_unbounded(sides: list[int]) -> bool:
        ends = closed.clone()
        ends.view(-1)[sides] = box.view(-1)[sides]
        return bool(
            router.answer_of(problem.restated({"upper": ends[:1], "lower": ends[1:]})).status == Status.UNBOUNDED
        )

    sides = entries.among_present(box.isinf()).flatten().nonzero()[:, 0].tolist()
    found = [*islice(_indispensable(is_unbounded, sides, []), _SHOWN_ENTRIES + 1)] if is_unbounded(sides) else []
    if not found:
        return None
    ways = [divmod(side, program.length) for side in found[:_SHOWN_ENTRIES]]
    moves = [f"entry {entry_name(problem, at)} runs off to {('+inf', '-inf')[way]}" for way, at in ways]
    moves += ["others follow"] if len(found) > _SHOWN_ENTRIES else []
    advice = "Bound one of them" if len(found) > 1 else "Bound that entry"
    return f"has no minimum: the objective keeps falling as {_listed(moves)}.\n{advice}"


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
    for limit in program.stated[1:]:
        is_partition = isinstance(limit.pattern, Partition)
        if is_partition and (rows := checks.is_cut_off(program, limit)[0].nonzero()[:1, 0].tolist()):
            amount = _amount([float(end.flatten()[rows[0]]) for end in (limit.low, limit.high)], resolution)
            advice = "give a line of padding a budget of 0" if program.is_plan else "allow it a total of 0"
            request = f"{title(limit, rows)} asks for {amount}"
            return f"has no feasible point: {request}, but has no open entry.\nOpen one, or {advice}"

    def only(kept: list[int]) -> Problem:
        return _without(program.problem, [limit for at, limit in enumerate(program.limits) if at not in kept])

    # The first are dropped first. A plan's columns are, since the caller may not have given their budgets.
    places = [*range(len(program.limits))][:: -1 if program.is_plan else 1]
    needed = sorted(_indispensable(lambda kept: _is_infeasible(only(kept)), places, []))
    if not needed:
        return "has no feasible point: the bounds miss the domain of a limit's usage.\nWiden them"
    conflict = only(needed)
    names = []
    for at in needed:
        name, kept = _described(conflict, program.limits[at])
        names.append(name)
        conflict = conflict if kept is None else _with_rows(conflict, program.limits[at], kept)
    if len(names) == 1:
        return f"has no feasible point: {names[0]} cannot hold within the bounds.\nWiden either"
    return f"has no feasible point: {_listed(names)} cannot all hold within the bounds.\nLoosen one"


def _indispensable(fails: Callable[[list[int]], bool], causes: list[int], others: list[int]) -> Iterator[int]:
    """Yield some ``causes`` that are enough for a failure beside the ``others``, and of which none can be spared.

    Whole halves are dropped at once, so a few among hundreds take a few dozen solves.
    """
    if fails(others):
        return
    if len(causes) <= 1:
        yield from causes
        return
    first, second = causes[: len(causes) // 2], causes[len(causes) // 2 :]
    for cause in _indispensable(fails, first, others + second):
        others = [*others, cause]
        yield cause
    yield from _indispensable(fails, second, others)


def _is_infeasible(problem: Problem) -> bool:
    return bool(router.answer_of(problem).status == Status.INFEASIBLE)


def _without(problem: Problem, limits: Sequence[Constraint]) -> Problem:
    for limit in limits:
        if limit.role == BUDGET:
            problem = Problem(problem.statement._replace(sense="<="), problem.operands | {"budget": inf})
        else:
            problem = _with_rows(problem, limit, [])
    return problem


def _with_rows(problem: Problem, limit: Constraint, rows: list[int]) -> Problem:
    """Return the problem with only some rows of a limit."""
    low, high = torch.full_like(limit.low, -inf), torch.full_like(limit.high, inf)
    low[..., rows], high[..., rows] = limit.low[..., rows], limit.high[..., rows]
    return problem.restated({f"{limit.role}:at_least": low, f"{limit.role}:at_most": high})


def _described(conflict: Problem, limit: Constraint) -> tuple[str, list[int] | None]:
    """Return a limit's name with its part in a conflict, and the rows that the conflict needs, if they are known."""
    ends = torch.stack([limit.low.flatten(), limit.high.flatten()])
    rows = ends.isfinite().any(0).nonzero()[:, 0].tolist()
    amount = partial(_amount, resolution=conflict.statement.resolution)

    def is_infeasible(kept: list[int]) -> bool:
        return _is_infeasible(_with_rows(conflict, limit, kept))

    if isinstance(limit.pattern, Prefixes) and rows:  # the first step that cannot hold beside those before it
        last = bisect_left(range(len(rows) - 1), True, key=lambda at: is_infeasible(rows[: at + 1]))
        step = quoted(label_of_row(limit, rows[last]))
        return f"{title(limit)} at step {step} ({amount(ends[:, rows[last]].tolist())})", rows[: last + 1]
    if limit.pattern.count == 1:
        return f"{title(limit, [0])} ({amount(ends[:, 0].tolist())})", None
    if isinstance(limit.pattern, Lines):
        return f"{title(limit)} ({amount(ends[:, rows].sum(-1).tolist())} in all)", None
    rows = [*islice(_indispensable(is_infeasible, rows, []), SHOWN_ROWS + 1)]
    return title(limit, rows), rows if len(rows) <= SHOWN_ROWS else None


def _listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _amount(ends: Sequence[float], resolution: float) -> str:
    texts = [_as_given(end, resolution) for end in ends]
    words = [f"{word} {text}" for word, text in zip(("at least", "at most"), texts, strict=True) if "inf" not in text]
    return texts[0] if ends[0] == ends[1] else ", ".join(words)


def _as_given(number: float, resolution: float) -> str:
    """Print a number with every digit that is not the rounding of the inputs. A conflict may lie in the last."""
    texts = (f"{number:.{digits}g}" for digits in range(7, 17))
    return next((text for text in texts if abs(float(text) - number) <= resolution * abs(number)), repr(number))
