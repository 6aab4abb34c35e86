"""From a call with budgets on rows and columns to a valid plan."""

from collections.abc import Mapping
from math import inf

import torch
from torch import Tensor

from torch_conrap.errors import check_choice
from torch_conrap.frontend import arrays, conversion, posing
from torch_conrap.frontend.options import Value
from torch_conrap.frontend.ties import Tie
from torch_conrap.problem import plans
from torch_conrap.problem.axes import broadcast_named
from torch_conrap.problem.coupling import role_of
from torch_conrap.problem.plans import Plan
from torch_conrap.terms import Linear, Term

_SIDES = ("row", "column")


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
    """Validate a call."""
    ties = []
    labels = dict(labels)
    for at, (side, budget, sense) in enumerate(zip(_SIDES, budgets, senses, strict=True)):
        check_choice(f"{side}_sense", sense, ("==", "<=", ">="))
        ends = {"at_least": -inf if sense == "<=" else budget, "at_most": inf if sense == ">=" else budget}
        ties.append(Tie(role_of(at), f"{side}s", ends, {}, (), Linear(1.0)))
        labels.update({f"{role_of(at)}:{end}": f"{side}_budget" for end in ends})
    options = {**options, "dim": (-2, -1)}
    problem = posing.pose(objective, inf, options, sense="<=", lower=lower, upper=upper, ties=ties, labels=labels)
    return plans.plan_of(problem, senses, [arrays.shape_of(budget) for budget in budgets])


def as_multipliers(plan: Plan, warm_start: object) -> Tensor:
    """Return the operand for a ``warm_start`` that is a pair."""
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
