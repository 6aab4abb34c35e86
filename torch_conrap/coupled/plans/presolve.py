"""Restating a plan where its multipliers would otherwise run off, or be so large that they cancel its digits."""

from math import inf

import torch
from torch import Tensor

from torch_conrap.coupled import batches, tolerances
from torch_conrap.coupled.methods.proposal import Proposal
from torch_conrap.coupled.patterns import Lines
from torch_conrap.coupled.plans import cooling
from torch_conrap.coupled.program import Program, largest
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer, Operand


def balanced(program: Program) -> tuple[Program, Tensor | None]:
    """Return the plan with equal totals and with no line whose scores are all very low, and what its prices lack."""
    changes = _equal_totals(program) | _roof(program)
    score = program.entries.objective_traits.score
    if not score or (scores := program.entries.masked_score()).amin() >= -tolerances.LARGE_MULTIPLIER:
        return program.restated(changes), None
    # What all scores of a line lack moves into the multiplier of its equality.
    offsets = []
    for limit in program.limits:
        assert isinstance(limit.pattern, Lines)
        highest = finite_or(limit.pattern.max(scores), 0.0).expand(program.count, -1)
        offsets.append(torch.where((highest < -tolerances.LARGE_MULTIPLIER) & (limit.low == limit.high), highest, 0.0))
        scores = scores - limit.pattern.spread(offsets[-1])
    return program.restated({**changes, f"objective.{score}": scores}), torch.cat(offsets, -1)


def minimise(program: Program, answer: Answer) -> Proposal:
    """Leave out the scores that lie far below all others, as a finite mask does, unless the plan needs them.

    No warmer plan could be cooled from their scale to that of the others.
    """
    entries = program.entries
    if not entries.objective_traits.score or entries.masked_score().amin() >= -tolerances.LARGE_MULTIPLIER:
        return cooling.minimise(program, answer)
    name = f"objective.{entries.objective_traits.score}"
    depths = -finite_or(entries.masked_score(), 0.0)
    gap = largest(depths) / tolerances.LARGE_MULTIPLIER
    temperature = entries.objective.second_derivative(torch.ones_like(gap))
    others = largest(torch.where(depths > gap, 0.0, depths.abs())) + temperature
    is_apart = (largest(depths) > tolerances.MOST_CANCELLATION * others).expand(program.count, 1)
    if not is_apart.any():
        return cooling.minimise(program, answer)
    masked = program.restated({name: torch.where(is_apart & (depths > gap), -inf, program.problem.named(name))})
    found = minimise(masked, answer)
    # With prices that stay well within the gap, those entries would rest at 0.
    is_left = is_apart & ~((found.residual < inf) & (4 * largest(found.multiplier.abs()) < gap))
    return batches.on_some(
        is_left,
        lambda rest, now: cooling.minimise(
            rest, Answer(now.x, 0 * finite_or(now.multiplier, 0.0), now.steps, now.steps)
        ),
        program,
        found,
    )


def _equal_totals(program: Program) -> dict[str, Operand]:
    """Scale the outer budgets where the totals differ by rounding. The dual would rise for ever along that gap."""
    inner = program.inner
    (outer,) = program.outer
    changes: dict[str, Operand] = {}
    for end, own, other in (("at_least", outer.low, inner.high), ("at_most", outer.high, inner.low)):
        share = finite_or((_total(other) - _total(own)) / _total(own.abs()), 0.0)
        if (is_rounding := (share != 0) & (share.abs() < tolerances.of_totals(program.problem.statement))).any():
            changes[f"{outer.role}:{end}"] = torch.where(is_rounding, own + share * own.abs(), own)
    return changes


def _roof(program: Program) -> dict[str, Operand]:
    """Cap the entries well above what the outer budgets allow, where the inner ones would let an entropy overflow."""
    entries = program.entries
    if (program.inner.high < inf).all() or (entries.floor < 0).any():
        return {}
    roof = 2 * program.outer[0].high.amax(-1, keepdim=True)
    return {"upper": torch.minimum(entries.upper, torch.where(roof > entries.floor, roof, inf))}


def _total(value: Tensor) -> Tensor:
    return value.sum(-1, keepdim=True)
