"""Sums over entries that lie on several ranks.

A value per problem is the same on every rank, and so is its gradient: it is one value, not one per rank.
``_Sum`` and ``_Share`` are the two ways between such values and sharded ones, and each is the other's transpose.
"""

from collections.abc import Sequence
from typing import Protocol

import torch
import torch.distributed as dist
from torch import Tensor

from torch_conrap.problem.reductions import Reduction
from torch_conrap.problem.statement import Group


def all_reduce(value: Tensor, group: Group, *, largest: bool = False) -> Tensor:
    """Return the sum, or the maximum, of ``value`` over the ranks."""
    result = value.detach().clone(memory_format=torch.contiguous_format)
    dist.all_reduce(result, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM, group)
    return result


class _Context(Protocol):
    group: Group


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, value: Tensor, group: Group) -> Tensor:
        ctx.group = group
        return all_reduce(value, group)

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor, None]:
        return _Share.apply(gradient, ctx.group), None

    @staticmethod
    def jvp(ctx: _Context, tangent: Tensor, _: None) -> Tensor:
        return all_reduce(tangent, ctx.group)


class _Share(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, value: Tensor, group: Group) -> Tensor:
        ctx.group = group
        return value.clone()

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor, None]:
        return _Sum.apply(gradient, ctx.group), None

    @staticmethod
    def jvp(ctx: _Context, tangent: Tensor, _: None) -> Tensor:
        return tangent


def share(value: Tensor, group: Group) -> Tensor:
    """Mark a value that all ranks hold alike as about to meet sharded entries, so that its gradient is summed."""
    return _Share.apply(value, group) if value.requires_grad else value


class Shards(Reduction):
    """The ``local`` reduction of each rank, completed by one all-reduce. Results have the shape ``per_problem``."""

    def __init__(self, local: Reduction, group: Group, per_problem: Sequence[int]) -> None:
        super().__init__(local.length)
        self.local = local
        self.group = group
        self.per_problem = tuple(per_problem)

    def sum(self, value: Tensor) -> Tensor:
        return self.sums([value])[0]

    def max(self, value: Tensor) -> Tensor:
        return self.maxima([value])[0]

    def sums(self, values: Sequence[Tensor]) -> list[Tensor]:
        return self.sums_over_ranks(self.local.sums(values))

    def maxima(self, values: Sequence[Tensor]) -> list[Tensor]:
        return self.maxima_over_ranks(self.local.maxima(values))

    def sums_over_ranks(self, values: Sequence[Tensor]) -> list[Tensor]:
        """Add up values per problem."""
        return list(_Sum.apply(self._stack(values), self.group)) if values else []

    def maxima_over_ranks(self, values: Sequence[Tensor]) -> list[Tensor]:
        """Return the largest of values per problem."""
        return list(all_reduce(self._stack(values), self.group, largest=True)) if values else []

    def spread(self, value: Tensor) -> Tensor:
        return self.local.spread(share(value, self.group))

    def positions(self, like: Tensor) -> Tensor:
        lengths = torch.zeros(dist.get_world_size(self.group), dtype=torch.int64, device=like.device)
        rank = dist.get_rank(self.group)
        lengths[rank] = self.length
        return self.local.positions(like) + all_reduce(lengths, self.group)[:rank].sum()

    def _stack(self, values: Sequence[Tensor]) -> Tensor:
        return torch.stack([value.expand(self.per_problem) for value in values])
