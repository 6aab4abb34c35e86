"""The linear knapsack as an inner problem. It selects as a sort would, but also on segments and shards."""

from torch import Tensor

from torch_conrap.problem.problem import Operand, Problem
from torch_conrap.problem.statement import plain_statement
from torch_conrap.terms import Linear


def linear_knapsack(
    like: Problem, cost: Tensor, budget: Tensor, lower: Operand, upper: Operand, mask: Operand
) -> Problem:
    """Return the problem of spending ``budget`` on the cheapest entries, grouped as those of ``like`` are."""
    statement = plain_statement(Linear, cost.dtype, like.statement.resolution, like=like.statement)
    box = {"lower": lower, "upper": upper, "mask": mask, "budget": budget.to(cost.dtype), "warm_start": None}
    return Problem(
        statement, {"objective.linear": cost, "usage.linear": 1.0, **box, "segments": like.operands["segments"]}
    )
