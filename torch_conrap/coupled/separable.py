"""Separable problems under one partition's limit or none, which is all that the one-budget solver is asked."""

from collections.abc import Mapping, Sequence
from functools import reduce
from math import inf
from operator import add, sub
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.backends import dispatch, whole_numbers
from torch_conrap.backends.protocol import Attempt
from torch_conrap.coupled.patterns import Groups, Jacobian, Lines
from torch_conrap.coupled.program import BUDGET, Constraint, Program
from torch_conrap.errors import Status
from torch_conrap.methods.naming import WholeNumbers
from torch_conrap.problem.coupling import has_own_axis
from torch_conrap.problem.problem import Answer, Operand, Problem
from torch_conrap.problem.statement import BOX, OTHERS, operand_names
from torch_conrap.terms import Linear, Quadratic, Term
from torch_conrap.terms.base import Tilted, is_built_in, traits_of
from torch_conrap.terms.priced import Priced
from torch_conrap.terms.sums import Sum

Charges = Sequence[tuple[Constraint, Tensor]]  # limits, each with its multipliers


class Response(NamedTuple):
    """The minimiser under one limit, which is NaN if any part failed; a multiplier per row; the highest status."""

    x: Tensor
    multiplier: Tensor
    status: Tensor


def run(problem: Problem) -> Attempt:
    """Solve under one budget, in whole numbers if the program that the problem is a part of asks for them."""
    method = problem.statement.method
    return whole_numbers.from_scratch(problem, method) if isinstance(method, WholeNumbers) else dispatch.run(problem)


def priced(charges: Charges) -> list[Term]:
    """Return the terms by which the nonlinear limits join the objective."""
    return [
        Priced(part, limit.pattern.spread(multiplier))
        for limit, multiplier in charges
        if not limit.is_linear
        for part in limit.as_given()._parts()
    ]


def linear_prices(charges: Charges) -> list[Tensor]:
    """Return the slope that each linear limit adds."""
    return [Jacobian(limit.pattern, limit.weights).transposed(own) for limit, own in charges if limit.is_linear]


def charged(program: Program, charges: Charges, slopes: Sequence[Tensor] = ()) -> list[Term]:
    """Return the terms of the objective, with some limits charged at their multipliers and some ``slopes`` added."""
    objective = program.problem.term_as_given("objective")
    if not (score := program.entries.objective_traits.score):
        prices = [*linear_prices(charges), *slopes]
        return [objective, *([Linear(reduce(add, prices))] if prices else []), *priced(charges)]
    # A term keeps its short cuts if the prices go into its score.
    value = reduce(sub, slopes, program.problem.named(f"objective.{score}"))
    for limit, own in charges:
        if isinstance(lines := limit.pattern, Lines) and value.shape[-1] > 1:  # in one pass
            value = (value.unflatten(-1, lines.shape) - own.unsqueeze(lines.axis)).flatten(-2)
        elif limit.is_linear:
            value = value - linear_prices([(limit, own)])[0]
    return [objective.maker()(*{**objective.parameters(), score: value}.values()), *priced(charges)]


def problem_of(
    program: Program, objective: Sequence[Term], usage: Term | None = None, changes: Mapping[str, Operand] = {}
) -> Problem:
    """Return the problem of a sum of terms on the program's box, with no budget. Its failures are only flagged."""
    given = program.problem
    whole = objective[0] if len(objective) == 1 else Sum(*objective)
    usage = Linear(1.0) if usage is None else usage
    own, used = whole.parameters(), usage.parameters()
    names = operand_names(own, used)
    box = [given.operands[name] for name in ("lower", "upper", "mask")]
    # The budget is a tensor, so that a problem made of numbers knows its device.
    operands = dict(zip(names, (*own.values(), *used.values(), *box, given.tensor(inf), None, None), strict=True))
    statement = given.statement._replace(
        objective=whole.maker(), usage=usage.maker(), names=names, labels=(), sense="<=", on_failure="nan"
    )
    return Problem(statement._replace(coupling=None), {**operands, **changes})


def by_line(problem: Problem, lines: Lines) -> dict[str, Operand]:
    """Return the operands of a ``problem_of`` a plan, as those of a problem for each line."""
    return {name: lines.fold(x) if isinstance(x, Tensor) else x for name, x in problem.operands.items()}


def at_full_length(problem: Problem, length: int) -> Problem:
    """Give a problem its number of entries, if only operands of other limits had that."""
    if problem.shape[-1] == length:
        return problem
    lower = problem.named("lower")
    return problem.restated({"lower": lower.expand(*lower.shape[:-1], length)})


def with_objective(
    program: Program, objective: Sequence[Term], changes: Mapping[str, Operand] = {}, *, keeps_matrix: bool = False
) -> Program:
    """Return the program with a sum of terms for its objective, and by default no matrix."""
    given = program.problem
    own = problem_of(program, objective)
    coupling = program.coupling._replace(matrix=program.coupling.matrix if keeps_matrix else "", method="auto")
    kept = [*given.statement.parameters(BUDGET), *BOX, *OTHERS, *coupling.names()]
    operands = {name: own.operands[name] for name in own.statement.parameters("objective")}
    operands |= {name: given.operands[name] for name in kept}
    statement = given.statement._replace(objective=own.statement.objective, names=tuple(operands), coupling=coupling)
    operands |= changes
    shapes = [value.shape for name, value in operands.items() if isinstance(value, Tensor) and not has_own_axis(name)]
    if given.shape not in shapes:  # only what is gone may have had the whole shape
        operands["lower"] = given.tensor(operands["lower"]).expand(given.shape)
    return Program(Problem(statement, operands))


def straight_part(term: Term) -> tuple[str, float] | None:
    """Return the parameter that only adds a slope to a built-in term, and the sign with which it does."""
    if isinstance(term, Tilted) and is_built_in(term.maker()):
        return "linear", 1.0
    return (score, -1.0) if not isinstance(term, Sum) and (score := traits_of(term).score) else None


def untilted(program: Program) -> tuple[Program, Tensor]:
    """Return the program without the straight parts of its objective, and their slope. It would round the others."""
    parts = []
    tilt = program.problem.tensor(0.0)
    for given, part in zip(
        *[term._parts() for term in (program.problem.term_as_given("objective"), program.entries.objective)],
        strict=True,
    ):
        if (straight := straight_part(part)) is not None:
            name, sign = straight
            tilt = tilt + sign * part.parameters()[name]
            given = given.maker()(*{**given.parameters(), name: 0.0}.values())
        parts.append(given)
    return with_objective(program, parts, box_of(program), keeps_matrix=True), program.entries.keep(tilt)


def box_of(program: Program) -> dict[str, Operand]:
    """Return the operands that keep the objective's domain and padding under another objective."""
    entries = program.entries
    narrowed = {"lower": entries.floor} if entries.floor is not entries.lower else {}
    return {
        **narrowed,
        **({"upper": entries.ceiling} if entries.ceiling is not entries.upper else {}),
        "mask": entries.present,
    }


def proximal_point(program: Program, charges: Charges, slope: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    """Minimise the objective, the nonlinear limits and ``slope * t + weight * (t - x)**2 / 2`` over the box."""
    terms = [program.problem.term_as_given("objective"), Quadratic(weight, slope - weight * x), *priced(charges)]
    return run(problem_of(program, terms)).answer.x


class OneLimit:
    """Minimises separable objectives on a flat batch's box under one limit, whose rows are disjoint."""

    def __init__(self, program: Program, limit: Constraint) -> None:
        self.program = program
        self.limit = limit
        self.has_low = bool((limit.low > -inf).any())
        self.has_high = bool((limit.high < inf).any())
        is_covering = not isinstance(limit.pattern, Groups) or not (limit.pattern.ids == limit.pattern.count).any()
        self.is_equality = self.has_low and is_covering and bool((limit.low == limit.high).all())

    def minimise(self, objective: Sequence[Term], **box: Operand) -> Response:
        """Return the response."""
        return self.solve(problem_of(self.program, objective, self.limit.as_given(), box))

    def solve(self, problem: Problem) -> Response:
        """Do the same for a ``problem_of`` the objective and this limit's usage."""
        low, high = self.limit.low, self.limit.high
        pattern = self.limit.pattern
        sense = "==" if self.is_equality else ">=" if self.has_low and not self.has_high else "<="
        x, multiplier, status, _ = self.on_end(problem, sense, low if sense == ">=" else high)
        if sense == "<=" and self.has_low:
            # If the minimiser under the upper end breaks the lower one, or there is none, the lower end binds.
            usage = pattern.sum(self.limit.use(self.program.entries, x))
            is_short = ~(usage >= low) & (low > -inf) & ~(multiplier[:, : pattern.count] > 0)
            if is_short.any():
                other = self.on_end(problem, ">=", torch.where(is_short, low, -inf))
                x = torch.where(pattern.spread(is_short), other.x, x)
                is_short = self._padded(is_short, False)
                multiplier = torch.where(is_short, other.multiplier, multiplier)
                status = torch.where(is_short, other.status, status)
        worst = status.amax(-1, keepdim=True)
        x = torch.where(worst > Status.EMPTY, torch.nan, x) if worst.any() else x
        return Response(x, multiplier[:, : pattern.count], worst)

    def on_end(self, problem: Problem, sense: str, end: Tensor) -> Answer:
        """Solve with ``end`` for each row's budget. With groups, the results per row have one more, for the id -1."""
        pattern = self.limit.pattern
        statement = problem.statement._replace(sense=sense)
        end = end.expand(*end.shape[:-2], self.program.count, pattern.count)
        budget = self._padded(end, -inf if sense == ">=" else inf)
        if isinstance(pattern, Lines):
            folded = Problem(statement, by_line(problem, pattern) | {"budget": budget.unsqueeze(-1)})
            x, *others = run(at_full_length(folded, pattern.shape[pattern.axis])).answer
            return Answer(pattern.unfold(x), *(field.squeeze(-1) for field in others))
        operands = problem.operands | {"budget": budget}
        if isinstance(pattern, Groups):
            statement = statement._replace(num_segments=pattern.count + 1)
            operands["segments"] = pattern.ids
        return run(at_full_length(Problem(statement, operands), pattern.length)).answer

    def _padded(self, value: Tensor, filler: float) -> Tensor:
        leaves_some_out = isinstance(self.limit.pattern, Groups) or not self.limit.pattern.count
        return torch.nn.functional.pad(value, (0, 1), value=filler) if leaves_some_out else value
