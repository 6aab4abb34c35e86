"""What a transport plan needs around the general method. Above all, large multipliers would cancel its digits."""

from collections.abc import Callable
from functools import partial
from math import inf

import torch
from torch import Tensor

from torch_conrap.coupled import batches, separable
from torch_conrap.coupled.patterns import Lines
from torch_conrap.coupled.program import Program
from torch_conrap.errors import Status
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer, Operand, Problem
from torch_conrap.terms.scored import Shannon

# Multipliers may be this many times the size of the slopes that they stand against.
_LARGE = 2.0**10


def around(minimise: Callable[[Program, Answer], Answer], program: Program, answer: Answer) -> Answer:
    """Call ``minimise`` on the same plan with equal totals, and with no line whose scores are all very low."""
    if not (isinstance(program.inner.pattern, Lines) and program.outer):
        return minimise(program, answer)
    (scores, offsets), changes = _without_low_lines(program), _with_equal_totals(program) | _with_a_roof(program)
    if scores is not None:
        changes[f"objective.{program.entries.objective_traits.score}"] = scores
    program = Program(program.problem.restated(changes)) if changes else program

    found = minimise(program, answer)
    if answer.multiplier.any():  # a warm start must not change the answer
        cold = answer._replace(multiplier=torch.zeros_like(answer.multiplier))
        is_doubtful = (found.status == Status.NOT_CONVERGED) | _cancels(program, found)
        again = Answer(*(torch.where(is_doubtful, first, last) for first, last in zip(cold, found, strict=True)))
        found = batches.on_some(is_doubtful, minimise, program, again)
    found = batches.on_some(
        found.status == Status.NOT_CONVERGED, partial(_checked_for_conflict, minimise), program, found
    )
    return found if offsets is None else found._replace(multiplier=found.multiplier + offsets)


def _checked_for_conflict(minimise: Callable[[Program, Answer], Answer], program: Program, answer: Answer) -> Answer:
    """Look for a proof of infeasibility under an entropy, whose smooth dual shows even a narrow one."""
    problem, entries = program.problem, program.entries
    if (entries.floor < 0).any():
        return answer
    even = separable.problem_of(program, [Shannon(0.0)], changes={"lower": entries.floor, "upper": entries.ceiling})
    names = (*even.statement.names, *program.coupling.names())
    operands = {name: problem.operands[name] for name in ("budget", *program.coupling.names())} | {
        "mask": entries.present
    }
    statement = even.statement._replace(names=names, coupling=program.coupling)
    cold = answer._replace(multiplier=torch.zeros_like(answer.multiplier))
    smooth = separable.at_full_length(Problem(statement, even.operands | operands), program.length)
    status = minimise(Program(smooth), cold).status
    return answer._replace(status=torch.where(status == Status.INFEASIBLE, status, answer.status))


def _with_equal_totals(program: Program) -> dict[str, Operand]:
    """Scale the outer budgets where the totals differ by rounding. The dual would rise for ever along that gap."""
    inner, outer = program.limits
    changes: dict[str, Operand] = {}
    for end, own, other in (("at_least", outer.low, inner.high), ("at_most", outer.high, inner.low)):
        lack, size = other.sum(-1, keepdim=True) - own.sum(-1, keepdim=True), own.abs().sum(-1, keepdim=True)
        share = finite_or(lack / size, 0.0)
        if (is_rounding := (share != 0) & (share.abs() < 8 * program.problem.statement.resolution)).any():
            changes[f"{outer.role}:{end}"] = torch.where(is_rounding, own + share * own.abs(), own)
    return changes


def _with_a_roof(program: Program) -> dict[str, Operand]:
    """Cap the entries well above what the outer budgets allow, where the inner ones would let an entropy overflow."""
    (inner, outer), entries = program.limits, program.entries
    if (inner.high < inf).all() or (entries.floor < 0).any():
        return {}
    roof = 2 * outer.high.amax(-1, keepdim=True)
    return {"upper": torch.minimum(entries.upper, torch.where(roof > entries.floor, roof, inf))}


def _without_low_lines(program: Program) -> tuple[Tensor | None, Tensor | None]:
    """Move into the multiplier of an equality what all scores of its line lack. Return both, unless none is so low."""
    if not program.entries.objective_traits.score:
        return None, None
    scores, offsets = program.entries.masked_score(), []
    if scores.amin() >= -_LARGE:
        return None, None
    for limit in program.limits:
        assert isinstance(limit.pattern, Lines)
        highest = finite_or(limit.pattern.max(scores), 0.0).expand(program.count, -1)
        offsets.append(torch.where((highest < -_LARGE) & (limit.low == limit.high), highest, 0.0))
        scores = scores - limit.pattern.spread(offsets[-1])
    return scores, torch.cat(offsets, -1)


def _cancels(program: Program, answer: Answer) -> Tensor:
    entries, x = program.entries, answer.x
    sizes = entries.slope(entries.objective, x).abs() + x.abs() / entries.objective.compliance(x)
    size = torch.where(entries.among_present(entries.is_inside(x)) & (sizes < inf), sizes, 0.0).amax(-1, keepdim=True)
    return (answer.status == Status.OPTIMAL) & (answer.multiplier.abs().amax(-1, keepdim=True) > _LARGE * size)
