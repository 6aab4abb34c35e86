"""Allocations in whole numbers."""

from collections.abc import Sequence
from math import inf
from typing import Unpack

import torch
from torch import Tensor

from torch_conrap.backends.whole_numbers import start_from
from torch_conrap.coupled.program import Program
from torch_conrap.errors import Status
from torch_conrap.formulas import whole_numbers
from torch_conrap.frontend.limits import Limit
from torch_conrap.frontend.options import Options, Sense, Value
from torch_conrap.frontend.posing import answer_of, pose, without_budget
from torch_conrap.functional.envelope import straight_through
from torch_conrap.functional.solution import Solution
from torch_conrap.graph.elementwise import nan_like
from torch_conrap.methods.naming import WholeNumbers
from torch_conrap.problem import captured_tensors, tables
from torch_conrap.problem.problem import Answer, Problem, widened
from torch_conrap.problem.statement import BETWEEN_WHOLE_NUMBERS
from torch_conrap.terms import Term
from torch_conrap.terms.base import is_built_in
from torch_conrap.whole import certificate


def solve_integer(
    objective: Term,
    budget: Value | None = None,
    *,
    sense: Sense = "==",
    lower: Value = 0,
    upper: Value = inf,
    limits: Sequence[Limit] = (),
    **options: Unpack[Options],
) -> Solution:
    """Minimise ``sum(objective(x))`` over whole numbers with ``sum(x) == budget`` and ``lower <= x <= upper``.

    ``limits`` have weights of 1, and are nested groups or one cumulative limit. The budget may then be left out.
    Of equal choices the first entry gets the unit. The gradient of ``x`` is that of ``solve`` on the same problem.

    >>> votes = torch.tensor([53.0, 24.0, 23.0])
    >>> tc.solve_integer(tc.terms.Quadratic(1 / votes), 7).x  # seats by Sainte-Lague's method
    tensor([3., 2., 2.])
    """
    if budget is None:
        budget, sense = without_budget(1.0, None, sense)
    problem = pose(objective, budget, options, limits=limits, sense=sense, lower=lower, upper=upper)
    problem = as_relaxation(problem)
    return WholeSolution(problem, whole_answer(problem, answer_of(problem)))


def as_relaxation(problem: Problem) -> Problem:
    """Return a problem in which a jump in a user's term counts only if it shows at whole numbers."""
    if is_built_in(problem.statement.objective):
        return problem
    return Problem(problem.statement.changed(jumps=BETWEEN_WHOLE_NUMBERS), problem.operands, problem.layout)


def whole_answer(problem: Problem, soft: Answer, *, near: Tensor | None = None) -> Answer:
    """Solve in whole numbers, with the gradient of ``soft``. A plan may start ``near`` a point of the caller's."""
    whole = answer_of(_in_whole_numbers(problem, soft, near))
    status = torch.where(soft.status == int(Status.OPTIMAL), whole.status, soft.status)
    x = straight_through(whole.x, soft.x)
    multiplier = whole.multiplier + (soft.multiplier - soft.multiplier.detach())
    has_failed = whole.status != int(Status.OPTIMAL)
    if problem.statement.on_failure == "nan":
        x = torch.where(problem.entries().among_present(problem.reduction().spread(has_failed)), nan_like(x), x)
    multiplier = torch.where(has_failed, nan_like(multiplier), multiplier)
    return Answer(x, multiplier, status, soft.iterations + whole.iterations)


def _in_whole_numbers(problem: Problem, soft: Answer, near: Tensor | None) -> Problem:
    """Restate a problem for the search that starts from its continuous answer."""
    operands = {name: x.detach() if isinstance(x, Tensor) else x for name, x in problem.operands.items()}
    budget = operands["budget"]
    lower = operands["lower"]
    sense = problem.statement.sense
    if sense != "==":
        assert budget is not None
        operands["budget"] = _floor(budget) if sense == "<=" else -_floor(-budget)
    if not (isinstance(lower, float) and lower >= 0):
        # Some optimum is within n units of the continuous one. A bound far below that would only cost digits.
        reach = 4 * problem.reduction().spread(problem.reduction().sum(problem.tensor(1.0))) + 4
        lower = problem.tensor(lower)
        operands["lower"] = torch.where(lower < 0, torch.maximum(lower, soft.x.detach() - reach), lower)
    start = start_from(soft)
    operands["warm_start"] = start if near is None else torch.cat([start, near.detach()], -1)
    largest = 2 / torch.finfo(problem.statement.dtype if problem.layout is None else problem.layout.dtype).eps
    return Problem(problem.statement.changed(method=WholeNumbers(largest)), operands, problem.layout)


def _floor(value: Tensor | float) -> Tensor | float:
    return value.floor() if isinstance(value, Tensor) else value if abs(value) == inf else value // 1


class WholeSolution(Solution):
    """A solution in whole numbers. It may show other multipliers than it checks, since centring rounds them."""

    _is_whole = True

    def __init__(self, problem: Problem, answer: Answer, shown: Answer | None = None) -> None:
        super().__init__(problem, answer if shown is None else shown)
        self._certified = answer.multiplier

    def _solve(self, problem: Problem) -> Answer:
        return whole_answer(problem, answer_of(problem))

    def _residual(self) -> Tensor:
        problem = self._problem
        x = widened(self._answer.x)
        with captured_tensors.following(problem):
            local = tables.within_a_unit(problem.in_float64(), x)
            if problem.statement.coupling is None:
                residual = whole_numbers.exchange_residual(local, x)
            elif not x.numel():
                residual = x.new_zeros(problem.per_problem_shape)
            else:
                program = Program(local)
                residual = certificate.residual(program, x, program.without_budget_slot(widened(self._certified)))
        residual = residual.to(problem.statement.dtype).to(problem.device)
        return torch.where(self._answer.status == int(Status.EMPTY), 0.0, residual)
