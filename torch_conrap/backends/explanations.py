"""Saying why a problem failed. This runs only on the way to an error, so it favours clarity over speed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.backends.tensor.duals import TensorDual
from torch_conrap.errors import ERRORS, ConrapError, Status, digits_to_tell_apart
from torch_conrap.formulas import certificate, finish, jumps, passes, search
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem import captured_tensors
from torch_conrap.problem.legend import entry_name, problem_name
from torch_conrap.problem.problem import Problem
from torch_conrap.terms.base import is_built_in

_WAY_OUT = 'or pass on_failure="nan" to flag such problems and go on.'
_MESSAGES = {
    Status.UNBOUNDED: (
        "has no minimum: the objective keeps falling as an entry runs off to infinity, "
        "or nears a bound on which its cost jumps up.\nBound that entry"
    ),
    Status.NOT_CONVERGED: "was not solved exactly.\nRescale it",
}


class _Probe(NamedTuple):
    x: float
    value: float
    slope: float


def first_failure(status: Tensor) -> tuple[tuple[int, ...], Status]:
    """Return the index and the status of the first problem that failed."""
    index = tuple((status >= Status.INFEASIBLE).nonzero()[0].tolist())
    return index, Status(int(status[index]))


def explain(problem: Problem, status: Tensor) -> ConrapError:
    """Return the error for the first problem that failed."""
    index, code = first_failure(status)
    if code == Status.INFEASIBLE:
        reason = _infeasibility(problem, index)
    else:
        reason = _invalidity(problem, index) if code == Status.INVALID else _MESSAGES[code]
    others = int((status >= Status.INFEASIBLE).sum()) - 1
    return ERRORS[code](message(problem, index, reason) + (f" {others} more failed too." if others else ""))


def message(problem: Problem, index: Sequence[int], reason: str) -> str:
    """Return the text of an error about the problem at ``index``. ``reason`` ends in advice."""
    ending = f", {_WAY_OUT}" if problem.statement.on_failure == "raise" else "."
    return f"{problem_name(problem, index)} {reason}{ending}"


def _infeasibility(problem: Problem, index: tuple[int, ...]) -> str:
    statement = problem.statement
    entries = problem.entries()
    reduction = problem.reduction()
    survey = reduction.total(passes.survey(entries, reduction.spread(problem.budget())))
    budget, least, most = (
        float(value.expand(problem.per_problem_shape)[index]) for value in (problem.budget(), survey.least, survey.most)
    )
    outside = find(problem, index, entries.floor > entries.ceiling)
    for term in entries.terms():
        on_pole = term.is_infinite_at(entries.floor)
        if outside is None and on_pole is not None:
            outside = find(problem, index, on_pole & (entries.floor == entries.ceiling))
    if outside is not None:
        entry, read = outside
        digits = digits_to_tell_apart(read(entries.floor), read(entries.ceiling))
        bounds = f"[{read(entries.lower):.{digits}g}, {read(entries.upper):.{digits}g}]"
        return f"has no feasible point: the bounds {bounds} of entry {entry} miss the domain of its term.\nWiden them"

    usage = "x" if entries.has_unit_weights else "weights * x" if entries.has_linear_usage else "usage(x)"
    label = statement.label("budget")
    digits = max(digits_to_tell_apart(budget, least), digits_to_tell_apart(budget, most))
    allowed = (
        f"{least:.{digits}g} to {most:.{digits}g}" if entries.has_linear_usage else f"no less than {least:.{digits}g}"
    )
    request = f"asks for sum({usage}) {statement.sense} {budget:.{digits}g}, but its bounds allow {allowed}"
    if least <= budget <= most:
        return f"{request}, and a term is infinite at that end.\nMove the {label} inside that range"
    change = "lower" if budget > most else "raise"
    if label != "budget":  # the caller chose no bounds
        return f"has {label} = {budget:.{digits}g}, but its entries allow {allowed}.\nYou must {change} the {label}"
    return f"{request}.\nWiden the bounds or {change} the budget"


def _invalidity(problem: Problem, index: tuple[int, ...]) -> str:
    statement = problem.statement
    entries = problem.entries()
    lower, upper = entries.lower, entries.upper
    if found := find(problem, index, passes.has_no_box(entries)):
        entry, read = found
        low, high = statement.label("lower"), statement.label("upper")
        digits = digits_to_tell_apart(read(lower), read(upper))
        values = f"{low} = {read(lower):.{digits}g} and {high} = {read(upper):.{digits}g}"
        return (
            f"is invalid: {low} <= {high} must hold with a finite x between, but entry {entry} has {values}.\nFix them"
        )
    for role, term in zip(("objective", "usage"), entries.terms(), strict=True):
        for name, (holds, rule) in term.requirements().items():
            if found := find(problem, index, ~holds):
                entry, read = found
                label = statement.label(f"{role}.{name}")
                value = read(term.parameters()[name])
                return f"is invalid: {label} must be {rule}, but is {value:.7g} at entry {entry}.\nFix it"
    with torch.no_grad(), captured_tensors.following(problem):
        reason = _nonconvexity(problem, index)
    return reason or "is invalid at an entry that another rank holds.\nSee that rank's error"


def _nonconvexity(problem: Problem, index: tuple[int, ...]) -> str | None:
    """Say where a user's term curves the wrong way. The probes depend on the point that was refused: find it again."""
    if not problem.entries().user_terms():
        return None
    wide = problem.in_float64()  # as the try that gave the verdict
    problem = Problem(wide.statement, wide.operands, problem.layout)
    statement = problem.statement
    entries = problem.entries()
    rules = search.rules_for(problem, entries)
    x = entries.clamp(torch.zeros_like(entries.floor)).expand(problem.shape)
    scale = problem.reduction().spread(problem.budget().abs())
    if statement.group is None:  # other ranks may have raised already, and would not join a search
        dual = TensorDual.of(problem)
        if dual.goal.status.expand(problem.per_problem_shape)[index] != Status.INVALID:
            x = finish.final_point(dual, dual.complete(dual.begin()))[0].x
            scale = certificate.scale_of_budget(entries, dual.reduction, x, dual.budget)
    for role, term in zip(("objective", "usage"), entries.terms(), strict=True):
        if is_built_in(term.maker()):
            continue
        flaws = [(certificate.flaw_of(entries, term, x, scale, rules), _bend)]
        if term in jumps.jumping_terms(entries):
            flaws.insert(0, (jumps.find_jump(entries, term, entries.clamp(finite_or(x, 0.0)), rules), _jump))
        for flaw, describe in flaws:
            if found := find(problem, index, ~flaw.one.isnan()):
                entry, read = found
                points = torch.minimum(*flaw), torch.maximum(*flaw)
                left, right = (_Probe(read(at), read(term.value(at)), read(entries.slope(term, at))) for at in points)
                rule = f"the {role} must be defined and convex on the box"
                return f"is invalid: {rule}, but entry {entry} {describe(left, right)}.\nNarrow the bounds"
    if statement.group is not None:
        return "is invalid: a term is not convex, or another rank holds a bad entry.\nSee the other ranks' errors"
    return "is invalid: a term must be defined and convex on the box, but is not at some entry.\nNarrow the bounds"


def _bend(left: _Probe, right: _Probe) -> str:
    if left.x == right.x:
        return f"is NaN at x = {left.x:.7g}"
    first, last = (f"{probe.slope:.7g} at x = {probe.x:.7g}" for probe in (left, right))
    if left.slope > right.slope:
        return f"curves the wrong way: its slope falls from {first} to {last}"
    chord = (right.value - left.value) / (right.x - left.x)
    return f"has a dent or a jump: its slope goes from {first} to {last}, but its values give {chord:.7g} in between"


def _jump(left: _Probe, right: _Probe) -> str:
    digits = digits_to_tell_apart(left.value, right.value)
    first, last = (f"{probe.value:.{digits}g} at x = {probe.x + 0.0!r}" for probe in (left, right))
    return f"jumps: its value goes from {first} to {last}"


def find(
    problem: Problem, index: tuple[int, ...], broken: Tensor, *, may_be_masked: bool = False
) -> tuple[str, Callable[[Tensor], float]] | None:
    """Return the name of the first entry of a problem that is ``broken``, and a function that reads a value there."""
    broken = broken if may_be_masked else problem.entries().among_present(broken)
    broken = broken.expand(problem.shape)[index[:-1]]
    ids = problem.optional("segments")
    positions = (broken if ids is None else broken & (ids == index[-1])).nonzero()
    if not len(positions):
        return None
    place = (*index[:-1], int(positions[0]))
    return entry_name(problem, place[-1]), lambda value: float(value.detach().broadcast_to(problem.shape)[place])
