"""Sparse and constrained alternatives to softmax. Each takes the options of ``solve``."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Unpack

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.frontend import arrays, conversion
from torch_conrap.frontend.limits import Limit
from torch_conrap.frontend.options import ActivationOptions, Dim, Value
from torch_conrap.frontend.posing import answer_of, minimiser, pose
from torch_conrap.functional.envelope import straight_through
from torch_conrap.functional.normalising import normmax_of
from torch_conrap.functional.top_k import at_most_all, hard_top_k
from torch_conrap.integration.stored_calls import stored
from torch_conrap.problem.problem import HALVES, Problem
from torch_conrap.terms import SquaredDistance, Term
from torch_conrap.terms.scored import NormShares, Shannon, SmoothTopK, SparseTopK, Tsallis, Tsallis15

_LABELS = {"objective.point": "scores"}
_CAPPED_LABELS = {"lower": "floor", "upper": "cap"}
_TOP_K_LABELS = {**_LABELS, "budget": "k"}


@stored
def sparsemax(scores: Value, dim: Dim = -1, **options: Unpack[ActivationOptions]) -> Tensor:
    """Return the probability vector nearest to ``scores``.

    >>> tc.sparsemax(torch.tensor([1.0, 0.5, -1.0]))
    tensor([0.7500, 0.2500, 0.0000])
    """
    return minimiser(pose_entmax(scores, 2.0, {**options, "dim": dim}))


@stored
def entmax(scores: Value, alpha: Value = 1.5, dim: Dim = -1, **options: Unpack[ActivationOptions]) -> Tensor:
    """Return the probability vector ``p`` that maximises ``scores . p`` plus the Tsallis entropy of order ``alpha``.

    ``alpha >= 1`` is one value per problem, and differentiable. 1 gives softmax and 2 gives sparsemax.

    >>> tc.entmax(torch.tensor([1.0, 0.0, -2.0]))
    tensor([0.8307, 0.1693, 0.0000])
    """
    return minimiser(pose_entmax(scores, alpha, {**options, "dim": dim}))


@stored
def normmax(scores: Value, alpha: Value = 2.0, dim: Dim = -1, **options: Unpack[ActivationOptions]) -> Tensor:
    """Return the probability vector ``p`` that maximises ``scores . p - norm(p, alpha)``, for ``alpha > 1``.

    >>> tc.normmax(torch.tensor([1.0, 0.8, -1.0]))
    tensor([0.5714, 0.4286, 0.0000])
    """
    problem = pose_normmax(scores, alpha, {**options, "dim": dim})
    return problem.restore(normmax_of(problem))


@stored
def capped_softmax(
    scores: Value,
    cap: Value,
    dim: Dim = -1,
    *,
    floor: Value = 0.0,
    limits: Sequence[Limit] = (),
    **options: Unpack[ActivationOptions],
) -> Tensor:
    """Return the probability vector with ``floor <= p <= cap`` that is nearest to softmax in KL divergence.

    >>> tc.capped_softmax(torch.tensor([1.0, 1.0, 5.0]), 0.7)
    tensor([0.1500, 0.1500, 0.7000])
    """
    return minimiser(
        pose(
            Shannon(scores),
            1.0,
            {**options, "dim": dim},
            limits=limits,
            lower=floor,
            upper=cap,
            labels=_CAPPED_LABELS,
        )
    )


@stored
def soft_topk(
    scores: Value,
    k: Value,
    dim: Dim = -1,
    *,
    temperature: Value = 1.0,
    sparse: bool = False,
    hard: bool = False,
    limits: Sequence[Limit] = (),
    **options: Unpack[ActivationOptions],
) -> Tensor:
    """Return a vector in ``[0, 1]`` that sums to ``k``, and tends to the top-k mask as ``temperature`` falls.

    It maximises ``scores . x / temperature`` plus the binary entropy, or with ``sparse`` minus ``sum(x**2) / 2``.
    ``hard`` returns the 0/1 mask of the ``round(k)`` highest scores, the first of equal ones, with the soft gradient.
    Where padding, a mask or a small segment leaves fewer than ``k`` entries, all of them are selected.

    >>> tc.soft_topk(torch.tensor([1.0, 0.5, 0.2]), 2, sparse=True)
    tensor([1.0000, 0.6500, 0.3500])
    """
    sparse = arrays.as_flag("sparse", sparse)
    hard = arrays.as_flag("hard", hard)
    if hard and limits:
        raise ValueError("limits need hard=False, since the highest scores may break them; got hard=True")
    is_projection = sparse and conversion.is_number(temperature) and temperature == 1
    objective = (
        SquaredDistance(scores) if is_projection else (SparseTopK if sparse else SmoothTopK)(scores, temperature)
    )
    problem = at_most_all(
        pose(objective, k, {**options, "dim": dim}, limits=limits, lower=0.0, upper=1.0, labels=_TOP_K_LABELS)
    )
    soft = answer_of(problem).x
    return problem.restore(straight_through(hard_top_k(problem), soft) if hard else soft)


def pose_entmax(scores: Value, alpha: Value, options: Mapping[str, object], *, is_loss: bool = False) -> Problem:
    """State the problem of entmax, by a cheaper term where ``alpha`` is a number that has one."""
    objective: Term
    if conversion.is_number(alpha) and alpha in (1, 1.5, 2):
        objective = Shannon(scores) if alpha == 1 else Tsallis15(scores) if alpha == 1.5 else SquaredDistance(scores)
    else:
        objective = Tsallis(scores, _finite_alpha(alpha))
    keeps_half = not is_loss and type(objective) is not Tsallis and _kernels_read_as_it_is(scores, options)
    return pose(objective, 1.0, options, lower=0.0, labels=_LABELS, offers_nan=not is_loss, keeps_half=keeps_half)


def pose_normmax(scores: Value, alpha: Value, options: Mapping[str, object], *, is_loss: bool = False) -> Problem:
    """State the separable problem that normmax reduces to."""
    return pose(NormShares(scores, _finite_alpha(alpha)), 1.0, options, lower=0.0, offers_nan=not is_loss)


def _kernels_read_as_it_is(scores: Value, options: Mapping[str, object]) -> bool:
    """Tell whether scores in half precision need no wider copy. The CPU's kernels have no float16."""
    if not (isinstance(scores, Tensor) and scores.dtype in HALVES and pytorch_state.is_plain_eager(scores)):
        return False
    return scores.dtype == torch.bfloat16 or scores.is_cuda or options.get("backend") == "triton"


def _finite_alpha(alpha: Value) -> Value:
    if conversion.is_number(alpha) and abs(alpha) == inf:
        raise ValueError(f"alpha must be finite, got {alpha!r}")
    return alpha
