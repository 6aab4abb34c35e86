"""What top-k needs besides the soft problem: a budget that padding can shrink, and the hard mask."""

from math import inf

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.frontend.posing import Posed
from torch_conrap.integration import autograd
from torch_conrap.problem.problem import MASK, SEGMENTS, Operand, plain_statement
from torch_conrap.problem.reductions import widest_float
from torch_conrap.terms import Linear


def at_most_all(posed: Posed) -> Posed:
    """Lower each budget to the number of entries, in the problems that masking or segments have made short."""
    problem, scores = posed.problem(), posed.operands[0]
    is_dense = posed.operands[MASK] is None and posed.statement.num_segments is None and posed.statement.group is None
    if (
        is_dense
        and isinstance(scores, Tensor)
        and scores.is_cpu
        and pytorch_state.is_plain_eager(scores)
        and not _has_padding(scores)
    ):
        return posed
    present, reduction = problem.entries().present, problem.reduction()
    assert present is not None  # scores can always be padding
    one, k = problem.tensor(1.0), problem.budget()
    count, length = reduction.sums([present.to(one.dtype), one])
    is_short = k > count if posed.statement.num_segments is not None else (k > count) & (count < length)
    return posed.restated(budget=torch.where(is_short, count, k))


def _has_padding(scores: Tensor) -> bool:
    return scores.numel() > 0 and not scores.detach().amin() > -inf


def hard_top_k(posed: Posed) -> Tensor:
    """Return the 0/1 mask of the highest scores, with the problem's axis last.

    It is a linear knapsack, which unlike a sort also works on segments and shards.
    Tied scores share what is left of the budget, so a second knapsack hands that to the first of them.
    """
    problem = posed.problem()
    scores, k = problem.tensor(posed.operands[0]).detach(), torch.round(problem.budget().detach())

    def cheapest(cost: Tensor, lower: Operand, upper: Operand, mask: Operand) -> Tensor:
        statement = plain_statement(Linear, cost.dtype, posed.statement.resolution, like=posed.statement)
        operands: list[Operand] = [cost, 1.0, lower, upper, mask, k.to(cost.dtype), None, posed.operands[SEGMENTS]]
        return autograd.solve(statement, operands).x

    shares = cheapest(-scores, 0.0, 1.0, posed.operands[MASK])
    # In float32, positions beyond 2**24 would tie too. A rank, or a graph, does not know the whole length.
    if posed.statement.group is not None or torch.compiler.is_compiling() or problem.shape[-1] > 2**24:
        shares = shares.to(widest_float(shares.device))
    positions = problem.reduction().positions(shares)
    return torch.round(cheapest(positions, shares.floor(), shares.ceil(), problem.entries().present)).to(scores.dtype)
