"""Restating a plan where its multipliers would otherwise run off, or be so large that they cancel its digits."""

from math import inf

import torch
from torch import Tensor

from torch_conrap.coupled import batches, separable, tolerances
from torch_conrap.coupled.methods.proposal import Proposal
from torch_conrap.coupled.patterns import Lines
from torch_conrap.coupled.plans import cooling
from torch_conrap.coupled.program import Constraint, Program, largest
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer, Operand


def balanced(program: Program) -> tuple[Program, Tensor | None]:
    """Return the plan with equal totals and with no line whose costs are all very high, and what its prices lack."""
    changes = _equal_totals(program) | _roof(program)
    if (costs := _high_costs(program)) is None:
        return program.restated(changes), None
    # What all costs of a line have in common moves into the multiplier of its equality.
    offsets = []
    for limit in program.limits:
        least = _least_by_line(limit, costs)
        offsets.append(torch.where((least > tolerances.LARGE_MULTIPLIER) & (limit.low == limit.high), -least, 0.0))
        costs = costs + limit.pattern.spread(offsets[-1])
    return program.restated({**changes, **_with_costs(program, costs)}), torch.cat(offsets, -1)


def minimise(program: Program, answer: Answer) -> Proposal:
    """Close the routes that cost far more than all others, as a finite mask does, unless the plan needs them.

    No warmer plan could be cooled from their scale to that of the others.
    """
    if (costs := _high_costs(program)) is None:
        return cooling.minimise(program, answer)
    sizes = finite_or(costs.abs(), 0.0)
    temperature = finite_or(program.entries.objective.second_derivative(torch.ones_like(sizes[:, :1])), 0.0)
    usual = largest(torch.cat([_least_by_line(each, costs).abs() for each in program.limits], -1)) + largest(
        temperature
    )
    usual = torch.where(usual > 0, usual, -largest(torch.where(sizes > 0, -sizes, -inf)))
    while ((next_up := largest(sizes * (sizes <= tolerances.MOST_CANCELLATION * usual))) > usual).any():
        usual = torch.maximum(usual, next_up)
    gap = tolerances.MOST_CANCELLATION * usual
    is_closed = (costs > gap) & (costs < inf)
    if not is_closed.any():
        return cooling.minimise(program, answer)
    found = cooling.minimise(program.restated(_with_costs(program, costs.masked_fill(is_closed, inf))), answer)
    # With prices that stay well within the gap, those entries would rest at 0.
    is_valid = (
        (4 * largest(found.multiplier.abs()) < gap) & ~found.is_infeasible & found.x.sum(-1, keepdim=True).isfinite()
    )
    is_valid = is_valid & ~(is_closed & (program.entries.floor != 0)).any(-1, keepdim=True)

    def with_all_routes(rest: Program, _: Proposal) -> Proposal:
        status = answer.status[: rest.count]
        return cooling.minimise(rest, Answer(*rest.start(), status, status))

    return batches.on_some(is_closed.any(-1, keepdim=True) & ~is_valid, with_all_routes, program, found)


def _high_costs(program: Program) -> Tensor | None:
    """Return the objective's straight slopes, with ``inf`` where an entry takes no part, if any may be high."""
    objective = program.entries.objective
    if (straight := separable.straight_part(objective)) is None:
        return None
    name, sign = straight
    given = objective.parameters()[name]
    if (given.amax() if sign > 0 else -given.amin()) <= tolerances.LARGE_MULTIPLIER:
        return None
    return program.entries.keep(sign * given, inf).expand(program.count, program.length)


def _with_costs(program: Program, costs: Tensor) -> dict[str, Operand]:
    straight = separable.straight_part(program.entries.objective)
    assert straight is not None
    return {f"objective.{straight[0]}": straight[1] * costs}


def _least_by_line(limit: Constraint, costs: Tensor) -> Tensor:
    assert isinstance(limit.pattern, Lines)
    return finite_or(-limit.pattern.max(-costs), 0.0)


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
