"""Restating a program where its multipliers would otherwise run off, or be so large that they cancel its digits."""

from collections.abc import Callable
from math import inf
from typing import TypeAlias

import torch
from torch import Tensor

from torch_conrap.coupled import batches, tolerances
from torch_conrap.coupled.certificate import Lagrangian
from torch_conrap.coupled.patterns import Lines, Partition
from torch_conrap.coupled.program import Program, largest
from torch_conrap.errors import Status
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer, Operand

Solve: TypeAlias = Callable[[Program, Answer], Answer]


def without_forcing_rows(solve: Solve, program: Program, answer: Answer) -> Answer:
    """Hold on their bounds the entries of each row with an end that the box only just allows, such as a cap of 0.

    A steep objective gets there only as the multiplier runs off. The row then gets the least that explains the bounds.
    """
    entries = program.entries
    for limit in program.limits if program.outer or program.matrix is not None else ():
        pattern = limit.pattern
        if not (limit.is_linear and isinstance(pattern, Partition) and pattern.count):
            continue
        least, most = limit.range(entries)
        sign = ((limit.high == least).double() - (limit.low == most).double()) * (least < most)
        if not sign.any():
            continue
        push = pattern.spread(sign) * (1.0 if limit.weights is None else limit.weights)
        lower, upper = (
            torch.where(push < 0, entries.ceiling, entries.floor),
            torch.where(push > 0, entries.floor, entries.ceiling),
        )
        answer = without_forcing_rows(solve, program.restated({"lower": lower, "upper": upper}), answer)

        point = Lagrangian(program, answer.x, answer.multiplier)
        needed = finite_or(-torch.where(push > 0, point.slope_above, point.slope_below) / push, 0.0)
        more = sign * pattern.max(entries.keep(needed)).clamp(min=0.0)
        parts = [own + more if each is limit else own for each, own in program.by_limit(answer.multiplier)]
        return answer._replace(multiplier=torch.cat(parts, -1))
    return solve(program, answer)


def as_balanced_plan(solve: Solve, program: Program, answer: Answer) -> Answer:
    """Solve a plan with equal totals, and with no line whose scores are all very low."""
    if not (program.is_plan and program.outer):
        return solve(program, answer)
    changes = _equal_totals(program) | _roof(program)
    score = program.entries.objective_traits.score
    if not score or (scores := program.entries.masked_score()).amin() >= -tolerances.LARGE_MULTIPLIER:
        return solve(program.restated(changes), answer)
    # What all scores of a line lack moves into the multiplier of its equality.
    offsets = []
    for limit in program.limits:
        assert isinstance(limit.pattern, Lines)
        highest = finite_or(limit.pattern.max(scores), 0.0).expand(program.count, -1)
        offsets.append(torch.where((highest < -tolerances.LARGE_MULTIPLIER) & (limit.low == limit.high), highest, 0.0))
        scores = scores - limit.pattern.spread(offsets[-1])
    found = _without_lowest_scores(solve, program.restated({**changes, f"objective.{score}": scores}), answer)
    return found._replace(multiplier=found.multiplier + torch.cat(offsets, -1))


def _without_lowest_scores(solve: Solve, program: Program, answer: Answer) -> Answer:
    """Leave out the scores that lie far below all others, as a finite mask does, unless the plan needs them.

    No warmer plan could be cooled from their scale to that of the others.
    """
    entries = program.entries
    name = f"objective.{entries.objective_traits.score}"
    depths = -finite_or(entries.masked_score(), 0.0)
    gap = largest(depths) / tolerances.LARGE_MULTIPLIER
    temperature = entries.objective.second_derivative(torch.ones_like(gap))
    others = largest(torch.where(depths > gap, 0.0, depths.abs())) + temperature
    is_apart = (largest(depths) > tolerances.MOST_CANCELLATION * others).expand(program.count, 1)
    if not is_apart.any():
        return solve(program, answer)
    masked = program.restated({name: torch.where(is_apart & (depths > gap), -inf, program.problem.named(name))})
    found = _without_lowest_scores(solve, masked, answer)
    # With prices that stay well within the gap, those entries would rest at 0.
    is_valid = (found.status == Status.OPTIMAL) & (4 * largest(found.multiplier.abs()) < gap)
    is_left = is_apart & ~is_valid
    found = Answer(*[torch.where(is_left, before, after) for before, after in zip(answer, found, strict=True)])
    return batches.on_some(is_left, solve, program, found)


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
