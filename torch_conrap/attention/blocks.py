"""The scores ``query @ key.mT``, cut into blocks that are made and dropped in turn.

The axes of the scores are the batch, the heads of the keys, the query heads that share one, the queries and the keys.
"""

from collections.abc import Iterator
from itertools import product
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.functional.activations import pose_entmax
from torch_conrap.graph.elementwise import finite_or, nan_like
from torch_conrap.problem.problem import Problem

# A block has about this many scores. On the CPU they then stay in the cache; other devices need more work per launch.
_CPU_BLOCK = 2**20
_DEVICE_BLOCK = 2**24
# With fewer rows than the keys have features, up to this many, a product spends its time reading the keys.
_EFFICIENT_ROWS = 256
# A causal block wastes the half of a square, so it has at most this many queries.
_CAUSAL_QUERIES = 128


class Inputs(NamedTuple):
    """The tensors of a call. Attention has a ``value``, and a loss has ``classes``.

    ``key`` and ``value`` are contiguous, with the axes batch, head, key and feature. The others broadcast against
    the scores, but for the features of the query.
    """

    query: Tensor  # scaled
    key: Tensor
    mask: Tensor | None  # additive if it is floating; else 0 hides a key
    alpha: Tensor | None  # unless it is a number
    value: Tensor | None = None
    query_seeds: Tensor | None = None  # these two make the dropout
    key_seeds: Tensor | None = None
    classes: Tensor | None = None
    counted: Tensor | None = None  # which queries have a class


class Settings(NamedTuple):
    """The numbers of a call."""

    alpha: float
    is_causal: bool = False
    dropout: float = 0.0


class Block(NamedTuple):
    """Some queries of some neighbouring heads, with the first ``keys`` keys, which are all that they can see."""

    batch: slice
    heads: slice
    queries: slice
    keys: int

    def of_queries(self, value: Tensor) -> Tensor:
        """Return the block's part of a value per query, or of one that broadcasts."""
        parts = (self.batch, self.heads, slice(None), self.queries)
        return value[
            tuple([slice(None) if size == 1 else part for part, size in zip(parts, value.shape, strict=False)])
        ]

    def of_scores(self, value: Tensor) -> Tensor:
        """Do the same for a value per score."""
        return self.of_queries(value)[..., : self.keys]

    def of_keys(self, value: Tensor) -> Tensor:
        """Return the block's heads of a value per key, along one axis and with all their keys."""
        return value[self.batch, self.heads].flatten(0, 1)


def blocks_of(inputs: Inputs, settings: Settings) -> Iterator[Block]:
    """Yield blocks that cover the scores."""
    batch, heads, group, queries, features = inputs.query.shape
    keys = inputs.key.shape[-2]
    size = _CPU_BLOCK if inputs.query.is_cpu else _DEVICE_BLOCK
    rows = max(size // keys, min(features, _EFFICIENT_ROWS))
    length = min(max(rows // group, 1), queries, _CAUSAL_QUERIES if settings.is_causal else queries)
    for first in range(0, queries, length):
        visible = min(first + length, keys) if settings.is_causal else keys
        count = max(size // (group * length * visible), 1)
        samples = max(count // heads, 1)
        for sample, head in product(range(0, batch, samples), range(0, heads, count)):
            yield Block(
                slice(sample, sample + samples), slice(head, head + count), slice(first, first + length), visible
            )


def score_count(block: Block, inputs: Inputs) -> int:
    """Return how many scores a block has."""
    return block.of_queries(inputs.query).shape[:-1].numel() * block.keys


def scores_of(block: Block, inputs: Inputs, settings: Settings, room: Tensor) -> Tensor:
    """Return a block's masked scores, in the memory of ``room``."""
    query = block.of_queries(inputs.query)
    scores = room[: score_count(block, inputs)].view(*query.shape[:-1], block.keys)
    torch.bmm(as_matrices(query), block.of_keys(inputs.key)[:, : block.keys].mT, out=as_matrices(scores))
    if inputs.mask is not None:
        mask = block.of_scores(inputs.mask)
        if mask.is_floating_point():
            scores += mask.to(scores.dtype)
        if not mask.is_floating_point() or scores.sum().isnan():  # adding -inf does not hide NaN or +inf
            scores.masked_fill_(_is_hidden(mask), -inf)
    if settings.is_causal:
        square = scores[..., block.queries.start :]
        square.masked_fill_(_is_ahead(square), -inf)
    return scores


def all_scores(inputs: Inputs, settings: Settings) -> tuple[Tensor, Tensor]:
    """Return the masked scores at once, in operations that every mode of PyTorch can follow.

    What is not finite in a query or a key counts as 0, or it would reach the gradients of the queries it is hidden
    from. The second result is NaN for the queries that do see it, and 0 for the others.
    """
    query, key = inputs.query, inputs.key.unsqueeze(2)
    scores = masked(finite_or(query, 0.0) @ finite_or(key, 0.0).mT, inputs.mask)
    scores = scores.masked_fill(_is_ahead(scores), -inf) if settings.is_causal else scores
    is_sound = query.isfinite().all(-1, keepdim=True) & key.isfinite().all(-1).unsqueeze(-2)
    is_spoilt = ((~is_sound & (scores != -inf)) | ~(scores < inf)).any(-1, keepdim=True)
    return torch.where(scores < inf, scores, 0.0), torch.where(is_spoilt, nan_like(scores), 0.0)


def masked(scores: Tensor, mask: Tensor | None) -> Tensor:
    """Apply a mask. A score that it hides is ``-inf``, whatever it was."""
    if mask is None:
        return scores
    return torch.where(_is_hidden(mask), -inf, scores + mask.to(scores.dtype) if mask.is_floating_point() else scores)


def _is_hidden(mask: Tensor) -> Tensor:
    return mask == -inf if mask.is_floating_point() else mask.logical_not()


def as_matrices(per_query: Tensor) -> Tensor:
    """Return a block's value per query as a matrix for each head of the keys."""
    return per_query.flatten(2, 3).flatten(0, 1)


def _is_ahead(scores: Tensor) -> Tensor:
    """Tell which keys come after each query."""
    queries = torch.arange(scores.shape[-2], device=scores.device)
    keys = torch.arange(scores.shape[-1], device=scores.device)
    return keys > queries.unsqueeze(-1)


def alpha_of(block: Block, inputs: Inputs, settings: Settings) -> Tensor | float:
    """Return the alpha of a block's queries."""
    return settings.alpha if inputs.alpha is None else block.of_queries(inputs.alpha)


def problem_of(
    block: Block, scores: Tensor, inputs: Inputs, settings: Settings, start: Tensor | None = None
) -> Problem:
    """State the entmax of a block's scores. ``start`` has the multipliers of all queries, if those are known."""
    options = {
        "mask": None if inputs.counted is None else block.of_queries(inputs.counted),
        "warm_start": None if start is None else block.of_queries(start),
    }
    return pose_entmax(scores, alpha_of(block, inputs, settings), options, is_loss=True)
