"""The regularisers behind the losses, each shifted to be 0 on one-hot vectors. Classes lie along the last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.frontend.conversion import is_number
from torch_conrap.frontend.posing import answer_of
from torch_conrap.functional.activations import normmax_of, pose_entmax, pose_normmax
from torch_conrap.problem.problem import Problem
from torch_conrap.terms.entropy import x_log_x
from torch_conrap.terms.scored import deformed_log, deformed_log_partial

# Temporaries of this size stay in the processor's cache, and the allocator reuses them.
_CACHED_ENTRIES = 2**18


class Regulariser(NamedTuple):
    """A regulariser and its mapping. The last three take a distribution and alpha, and give a value per row."""

    pose: Callable[..., Problem]
    mapping: Callable[[Problem], Tensor]
    headroom: Callable[..., Tensor]  # the conjugate minus the highest score; it also takes the scores and that one
    value: Callable[[Tensor, Tensor], Tensor]
    partial: Callable[[Tensor, Tensor], Tensor]  # in alpha


def row_sum(value: Tensor) -> Tensor:
    return value.sum(-1, keepdim=True)


def _positive(p: Tensor) -> Tensor:
    """Replace zeros by ones, at which every logarithm here vanishes."""
    return torch.where(p == 0, 1.0, p)


def _mean_gap(p: Tensor, scores: Tensor, highest: Tensor) -> Tensor:
    """Return ``sum(p * (highest - scores))``, to which a score of ``-inf`` adds nothing."""

    def of(p: Tensor, scores: Tensor, highest: Tensor) -> Tensor:
        return (p * (highest - scores)).nansum(-1, keepdim=True)

    if p.dim() == 1 or scores.shape != p.shape or not (p.is_cpu and pytorch_state.is_plain_eager(p, scores)):
        return of(p, scores, highest)
    chunks = (value.chunk(1 + p.numel() // _CACHED_ENTRIES) for value in (p, scores, highest))
    return torch.cat([*map(of, *chunks)])


def _norm(p: Tensor, alpha: Any) -> Tensor:
    largest = _positive(p.amax(-1, keepdim=True).detach())
    return largest * _positive(row_sum(torch.where(p == 0, 0.0, _positive(p / largest) ** alpha))) ** (1 / alpha)


def _entmax_headroom(p: Tensor, alpha: Any, scores: Tensor, highest: Tensor) -> Tensor:
    """On the support, ``deformed_log(p) - scores`` is constant. That spares a power of every entry."""
    largest = p.amax(-1, keepdim=True)
    if is_number(alpha) and alpha == 2:  # one pass in place of three
        gap = largest - torch.linalg.vector_norm(p, dim=-1, keepdim=True) ** 2
    else:
        gap = _mean_gap(p, scores, highest)
    return ((1 - alpha) * gap - deformed_log(largest, torch.zeros_like(largest) + (alpha - 1))) / alpha


def _entmax_partial(p: Tensor, alpha: Tensor) -> Tensor:
    log, log_partial = deformed_log(_positive(p), alpha - 1), deformed_log_partial(_positive(p), alpha - 1)
    return row_sum(p * (log_partial - log / alpha)) / alpha


def _normmax_partial(p: Tensor, alpha: Tensor) -> Tensor:
    norm = _norm(p, alpha)
    return norm * row_sum(x_log_x(_positive(p / norm) ** alpha)) / alpha**2


TSALLIS = Regulariser(
    pose=pose_entmax,
    mapping=lambda problem: answer_of(problem).x,
    headroom=_entmax_headroom,
    value=lambda y, alpha: row_sum(y * deformed_log(_positive(y), alpha - 1)) / alpha,
    partial=_entmax_partial,
)
NORM = Regulariser(
    pose=pose_normmax,
    mapping=normmax_of,
    headroom=lambda p, alpha, *_: 1 - (p.amax(-1, keepdim=True) / _norm(p, alpha)) ** (alpha - 1),
    value=lambda y, alpha: _norm(y, alpha) - row_sum(y),
    partial=_normmax_partial,
)
