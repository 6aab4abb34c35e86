"""A problem with budgets on rows and columns: two limits on the last two axes, flattened."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.problem.coupling import role_of
from torch_conrap.problem.entries import Entries, unpadded
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.terms import Linear, SquaredDistance
from torch_conrap.terms.scored import Scored

_ENDS = {"==": ("at_least", "at_most"), "<=": ("at_most",), ">=": ("at_least",)}


class Plan(NamedTuple):
    """A transport problem, with the sense and the budgets of its rows and of its columns."""

    problem: Problem
    senses: tuple[str, str]
    budgets: list[Tensor]
    are_present: list[Tensor]  # which lines have an entry that takes part

    def shape(self) -> tuple[int, int]:
        """Return the number of rows and of columns."""
        return self.budgets[0].shape[-1], self.budgets[1].shape[-1]


def plan_of(problem: Problem, senses: tuple[str, str], budget_shapes: Sequence[tuple[int, ...]]) -> Plan:
    """Return the plan of a posed problem. A line of padding gets a budget of 0, which it meets."""
    given = [problem.named(f"{role_of(at)}:{_ENDS[sense][0]}") for at, sense in enumerate(senses)]
    shape = given[0].shape[-1], given[1].shape[-1]
    entries = problem.entries()
    are_present = are_unmasked = _lines_with(entries.present, shape, problem.device)
    if not all([pytorch_state.surely_holds(lines) for lines in are_present]):  # noqa: C419
        are_unmasked = _lines_with(_unmasked(entries), shape, problem.device)
    kept = []
    for stated, own, is_unmasked in zip(budget_shapes, given, are_unmasked, strict=True):
        # A budget that was stated for this very line is a demand, which no mask takes away.
        is_per_line = stated[-1:] == (own.shape[-1],)
        kept.append(torch.where(is_unmasked | ~own.isnan() if is_per_line else is_unmasked, own, 0.0))
    return Plan(problem, senses, kept, are_present)


def shared_equally(plan: Plan) -> Plan:
    """Give each column the same share of the rows' total."""
    rows = plan.budgets[0]
    is_present = plan.are_present[1].expand(*plan.are_present[1].shape[:-1], plan.shape()[1])
    share = rows.sum(-1, keepdim=True) / is_present.sum(-1, keepdim=True).clamp(min=1)
    return Plan(plan.problem, plan.senses, [rows, torch.where(is_present, share, 0.0)], plan.are_present)


def problem_of(plan: Plan) -> Problem:
    """Return the problem with the plan's budgets."""
    ends = {f"{role_of(at)}:{end}": plan.budgets[at] for at, sense in enumerate(plan.senses) for end in _ENDS[sense]}
    return plan.problem.restated(ends)


def with_whole_shares(problem: Problem, plan: Plan, where: Tensor | None = None) -> Problem:
    """Let each column have anything from the floor to the ceiling of its budget, in all problems or in some."""
    share = plan.budgets[1].detach()
    ends = {f"{role_of(1)}:at_least": share.floor(), f"{role_of(1)}:at_most": share.ceil()}
    if where is not None:
        ends = {name: torch.where(where, end, problem.named(name)) for name, end in ends.items()}
    return problem.restated(ends)


def with_greatest_score(problem: Problem) -> Problem:
    """Return the problem of an objective with scores, without its regulariser."""
    statement = problem.statement
    own = len(statement.parameters("objective"))
    kept = statement.names[own:]
    names, labels = ("objective.linear", *kept), (statement.labels[0], *statement.labels[own:])
    operands = {"objective.linear": -problem.named("objective.scores").detach()}
    return Problem(
        statement.changed(objective=Linear, names=names, labels=labels),
        {**operands, **{name: problem.operands[name] for name in kept}},
        problem.layout,
    )


def centred(plan: Plan, answer: Answer) -> Answer:
    """Make the column multipliers add up to 0, where a constant can move between them and those of the rows."""
    if plan.senses != ("==", "=="):
        return answer
    none, rows, columns = answer.multiplier.split([1, *plan.shape()], -1)
    in_rows, in_columns = plan.are_present[0], plan.are_present[1].expand_as(columns)
    mean = columns.sum(-1, keepdim=True) / in_columns.sum(-1, keepdim=True).clamp(min=1)
    multiplier = torch.cat([none, rows + mean * in_rows, columns - mean * in_columns], -1)
    return Answer(answer.x, multiplier, answer.status, answer.iterations)


def _unmasked(entries: Entries) -> Tensor | None:
    """Tell which entries neither the mask nor a score of ``-inf`` leaves out. A cost of ``+inf`` is no padding."""
    flags = entries.mask
    for part in entries.objective._parts():
        flags = unpadded(part, flags) if isinstance(part, (Scored, SquaredDistance)) else flags
    return flags


def _lines_with(flags: Tensor | None, shape: tuple[int, int], device: torch.device) -> list[Tensor]:
    """Tell which rows and which columns have an entry with a flag. None flags all."""
    if flags is None or pytorch_state.surely_holds(flags):
        return [torch.ones(1, dtype=torch.bool, device=device)] * 2
    flags = flags.expand(*flags.shape[:-1], shape[0] * shape[1]).unflatten(-1, shape)
    return [flags.any(-1), flags.any(-2)]
