"""From a call with budgets on rows and columns to a valid problem: two limits on the last two axes, flattened."""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.errors import check_choice
from torch_conrap.frontend import arrays, conversion, posing
from torch_conrap.frontend.options import Value
from torch_conrap.frontend.ties import Tie
from torch_conrap.problem.axes import broadcast_named
from torch_conrap.problem.coupling import role_of
from torch_conrap.problem.entries import Entries, unpadded
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.terms import Linear, SquaredDistance, Term
from torch_conrap.terms.scored import Scored

_SIDES = ("row", "column")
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


def pose(
    objective: Term,
    budgets: tuple[Value, Value],
    senses: tuple[str, str],
    options: Mapping[str, object],
    *,
    lower: object,
    upper: object,
    labels: Mapping[str, str],
) -> Plan:
    """Validate a call. A line of padding gets a budget of 0, which it meets."""
    ties = []
    labels = dict(labels)
    for at, (side, budget, sense) in enumerate(zip(_SIDES, budgets, senses, strict=True)):
        check_choice(f"{side}_sense", sense, tuple(_ENDS))
        ends = {"at_least": -inf if sense == "<=" else budget, "at_most": inf if sense == ">=" else budget}
        ties.append(Tie(role_of(at), f"{side}s", ends, {}, (), Linear(1.0)))
        labels.update({f"{role_of(at)}:{end}": f"{side}_budget" for end in ends})
    options = {**options, "dim": (-2, -1)}
    problem = posing.pose(objective, inf, options, sense="<=", lower=lower, upper=upper, ties=ties, labels=labels)
    given = [problem.named(f"{role_of(at)}:{_ENDS[sense][0]}") for at, sense in enumerate(senses)]
    shape = given[0].shape[-1], given[1].shape[-1]
    entries = problem.entries()
    are_present = are_unmasked = _lines_with(entries.present, shape, problem.device)
    if not all([pytorch_state.surely_holds(lines) for lines in are_present]):  # noqa: C419
        are_unmasked = _lines_with(_unmasked(entries), shape, problem.device)
    kept = []
    for budget, own, is_unmasked in zip(budgets, given, are_unmasked, strict=True):
        # A budget that was stated for this very line is a demand, which no mask takes away.
        is_per_line = arrays.shape_of(budget)[-1:] == (own.shape[-1],)
        kept.append(torch.where(is_unmasked | ~own.isnan() if is_per_line else is_unmasked, own, 0.0))
    return Plan(problem, senses, kept, are_present)


def shared_equally(plan: Plan) -> Plan:
    """Give each column the same share of the rows' total."""
    rows = plan.budgets[0]
    is_present = plan.are_present[1].expand(*plan.are_present[1].shape[:-1], plan.shape()[1])
    share = rows.sum(-1, keepdim=True) / is_present.sum(-1, keepdim=True).clamp(min=1)
    return Plan(plan.problem, plan.senses, [rows, torch.where(is_present, share, 0.0)], plan.are_present)


def problem_of(plan: Plan, warm_start: object = None) -> Problem:
    """Return the problem with the plan's budgets."""
    problem = plan.problem
    budgets = plan.budgets
    changes = {f"{role_of(at)}:{end}": budgets[at] for at, sense in enumerate(plan.senses) for end in _ENDS[sense]}
    return problem.restated(
        changes if warm_start is None else {**changes, "warm_start": _as_multipliers(plan, warm_start)}
    )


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


def _as_multipliers(plan: Plan, warm_start: object) -> Tensor:
    problem = plan.problem
    rule = "warm_start must be an earlier Solution, or the pair (rows, columns) of its limit_multipliers"
    if not isinstance(warm_start, (tuple, list)) or len(warm_start) != 2:
        raise TypeError(f"{rule}, got {warm_start!r:.80}")
    parts = [problem.tensor(0.0).expand(problem.per_problem_shape)]
    for given, count in zip(warm_start, plan.shape(), strict=True):
        part = conversion.as_operand(
            "warm_start", arrays.whole("warm_start", given), problem.statement.dtype, problem.device
        )
        part = problem.tensor(part).detach()
        shape = (*problem.shape[:-1], count)
        if broadcast_named([("warm_start", part.shape), ("the multipliers", shape)]) != shape:
            raise ValueError(f"{rule}, got shape {tuple(part.shape)} where {shape} is needed")
        parts.append(part.expand(shape))
    return torch.cat(parts, -1)
