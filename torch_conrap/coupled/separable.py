"""Separable problems under one partition's limit, which is all that the one-budget solver is asked."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.backends import dispatch
from torch_conrap.coupled.patterns import Groups, Lines
from torch_conrap.coupled.program import Limit, Program
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Answer, Operand, Problem
from torch_conrap.problem.statement import operand_names
from torch_conrap.terms import Linear, Term
from torch_conrap.terms.priced import Priced
from torch_conrap.terms.sums import Sum

# The statuses of a problem's parts, from the one that says the least about the whole.
_PRECEDENCE = [
    *(Status.EMPTY, Status.OPTIMAL, Status.NOT_CONVERGED, Status.UNBOUNDED),
    *(Status.INFEASIBLE, Status.INVALID, Status.NAN_INPUT),
]
_RANKS = [_PRECEDENCE.index(status) for status in Status]


class Response(NamedTuple):
    """The minimiser under one limit, with a multiplier for each of its rows, and one status."""

    x: Tensor
    multiplier: Tensor
    status: Tensor


def gravest(statuses: Tensor) -> Tensor:
    """Return the status of a problem whose parts have those along the last axis."""
    if statuses.shape[-1] == 1:
        return statuses
    if not statuses.any():
        return statuses[..., :1]
    return statuses.new_tensor(_PRECEDENCE)[statuses.new_tensor(_RANKS)[statuses].amax(-1, keepdim=True)]


def priced(limits: Sequence[tuple[Limit, Tensor]]) -> list[Term]:
    """Return the terms by which the nonlinear ones among some limits join the objective at their multipliers."""
    return [
        Priced(part, limit.pattern.spread(multiplier))
        for limit, multiplier in limits
        if not limit.is_linear
        for part in limit.as_given()._parts()
    ]


def problem_of(
    program: Program, objective: Sequence[Term], usage: Term | None = None, changes: Mapping[str, Operand] = {}
) -> Problem:
    """Return the problem of a sum of terms on the program's box, in which failures are only flagged."""
    whole, given = objective[0] if len(objective) == 1 else Sum(*objective), program.problem
    usage = Linear(1.0) if usage is None else usage
    own, used = whole.parameters(), usage.parameters()
    names = operand_names(own, used)
    box = [given.operands[name] for name in ("lower", "upper", "mask")]
    operands = dict(zip(names, (*own.values(), *used.values(), *box, program.no_budget, None, None), strict=True))
    statement = given.statement._replace(
        objective=whole.maker(), usage=usage.maker(), names=names, labels=(), on_failure="nan", coupling=None
    )
    return Problem(statement, {**operands, **changes})


class OneLimit:
    """Minimises separable objectives on a flat batch's box under one limit, whose rows are disjoint."""

    def __init__(self, program: Program, limit: Limit) -> None:
        self.program, self.limit = program, limit
        self.has_low, self.has_high = bool((limit.low > -inf).any()), bool((limit.high < inf).any())
        is_covering = not isinstance(limit.pattern, Groups) or not (limit.pattern.ids == limit.pattern.count).any()
        self.is_equality = is_covering and (limit.low is limit.high or bool((limit.low == limit.high).all()))

    def minimise(self, objective: Sequence[Term], guess: Tensor | None = None, **box: Operand) -> Response:
        """Return the response. ``guess`` is a multiplier that is likely to be close."""
        low, high, pattern = self.limit.low, self.limit.high, self.limit.pattern
        problem = problem_of(self.program, objective, self.limit.as_given(), box)
        sense = "==" if self.is_equality else ">=" if self.has_low and not self.has_high else "<="
        x, multiplier, status, _ = self.on_end(problem, sense, low if sense == ">=" else high, guess)
        if sense == "<=" and self.has_low:
            # If the minimiser under the upper end breaks the lower one, or there is none, the lower end binds.
            usage = pattern.sum(self.limit.use(self.program.entries, x))
            has_run = (status == Status.OPTIMAL) | (status == Status.UNBOUNDED)
            is_short = (
                ~(usage >= low) & (low > -inf) & (has_run[:, : pattern.count]) & ~(multiplier[:, : pattern.count] > 0)
            )
            if is_short.any():
                other = self.on_end(problem, "==", torch.where(is_short, low, usage), guess)
                x = torch.where(pattern.spread(is_short), other.x, x)
                is_short = self._padded(is_short, False)
                multiplier = torch.where(is_short, other.multiplier.clamp(max=0.0), multiplier)
                status = torch.where(is_short, other.status, status)
        return Response(x, multiplier[:, : pattern.count], gravest(status))

    def on_end(self, problem: Problem, sense: str, end: Tensor, guess: Tensor | None) -> Answer:
        """Solve with ``end`` for each row's budget. With groups, the results per row have one more, for the id -1."""
        pattern, statement = self.limit.pattern, problem.statement._replace(sense=sense)
        end = end.expand(*end.shape[:-2], self.program.count, pattern.count)
        budget = self._padded(end, -inf if sense == ">=" else inf)
        operands = problem.operands | {"warm_start": None if guess is None else self._padded(guess, 0.0)}
        if isinstance(pattern, Lines):
            operands = {name: pattern.fold(x) if isinstance(x, Tensor) else x for name, x in problem.operands.items()}
            operands |= {"budget": budget.unsqueeze(-1), "warm_start": None if guess is None else guess.unsqueeze(-1)}
            x, *others = dispatch.run(at_full_length(Problem(statement, operands), pattern.shape[pattern.axis])).answer
            return Answer(pattern.unfold(x), *(field.squeeze(-1) for field in others))
        if isinstance(pattern, Groups):
            statement, operands["segments"] = statement._replace(num_segments=pattern.count + 1), pattern.ids
        return dispatch.run(at_full_length(Problem(statement, operands | {"budget": budget}), pattern.length)).answer

    def _padded(self, value: Tensor, filler: float) -> Tensor:
        is_grouped = isinstance(self.limit.pattern, Groups)
        return torch.nn.functional.pad(value, (0, 1), value=filler) if is_grouped else value


def at_full_length(problem: Problem, length: int) -> Problem:
    """Give a problem its number of entries, if only operands of other limits had that."""
    if problem.shape[-1] == length:
        return problem
    lower = problem.named("lower")
    return problem.restated({"lower": lower.expand(*lower.shape[:-1], length)})
