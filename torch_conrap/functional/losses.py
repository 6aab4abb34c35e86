"""Fenchel-Young losses, shaped like ``torch.nn.functional.cross_entropy``.

For a mapping ``p = argmax scores . p - regulariser(p)`` with maximum ``conjugate(scores)``, the loss of a target ``y``
is ``conjugate(scores) + regulariser(y) - scores . y``, and its gradient in the scores is ``p - y``.
The highest score is taken out first so that large scores cancel.
"""

from math import inf, prod
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.errors import check_choice
from torch_conrap.frontend import arrays
from torch_conrap.frontend.conversion import as_data, as_operand, is_number
from torch_conrap.frontend.options import Value
from torch_conrap.functional.envelope import with_gradient
from torch_conrap.functional.regularisers import NORM, TSALLIS, Regulariser, row_sum
from torch_conrap.functional.top_k import scores_of
from torch_conrap.graph.elementwise import finite_or

LossReduction: TypeAlias = Literal["mean", "sum", "none"]


def sparsemax_loss(
    scores: Tensor, target: Tensor, *, ignore_index: int = -100, reduction: LossReduction = "mean"
) -> Tensor:
    """Return the loss whose gradient is ``sparsemax(scores) - target``. Classes lie along axis 1.

    >>> tc.sparsemax_loss(torch.tensor([[0.5, 0.0, -1.0]]), torch.tensor([0]))
    tensor(0.0625)
    """
    return _loss(TSALLIS, scores, target, 2.0, ignore_index, reduction)


def entmax_loss(
    scores: Tensor, target: Tensor, alpha: Value = 1.5, *, ignore_index: int = -100, reduction: LossReduction = "mean"
) -> Tensor:
    """Return the loss whose gradient is ``entmax(scores, alpha) - target``. At ``alpha = 1`` it is the KL divergence.

    >>> tc.entmax_loss(torch.tensor([[1.0, 0.0, -2.0]]), torch.tensor([0]))
    tensor(0.0617)
    """
    return _loss(TSALLIS, scores, target, alpha, ignore_index, reduction)


def normmax_loss(
    scores: Tensor, target: Tensor, alpha: Value = 2.0, *, ignore_index: int = -100, reduction: LossReduction = "mean"
) -> Tensor:
    """Return the loss whose gradient is ``normmax(scores, alpha) - target``.

    >>> tc.normmax_loss(torch.tensor([[1.0, 0.8, -1.0]]), torch.tensor([0]))
    tensor(0.2000)
    """
    return _loss(NORM, scores, target, alpha, ignore_index, reduction)


def _loss(
    regulariser: Regulariser, scores: Tensor, target: Tensor, alpha: Any, ignore_index: int, reduction: str
) -> Tensor:
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    ignore_index = arrays.as_python(ignore_index)
    if isinstance(ignore_index, bool) or not isinstance(ignore_index, int):
        raise TypeError(f"ignore_index must be an integer, got {ignore_index!r}")
    scores, target = as_data("scores", scores, masked=-inf), _as_target(target, ignore_index)
    dim = _check_target(scores, target, ignore_index)
    if is_number(alpha) and pytorch_state.is_symbolic(alpha):
        alpha = as_operand("alpha", alpha, torch.float64, torch.device("cpu"))
    if not target.is_floating_point():
        target = target.long()
    counted = None if target.is_floating_point() else (target != ignore_index).unsqueeze(dim)
    problem = regulariser.pose(scores, alpha, {"dim": dim, "mask": counted}, offers_nan=False)
    if prod(problem.shape) != scores.numel():
        shapes = f"got shape {tuple(torch.as_tensor(alpha).shape)} for scores of shape {tuple(scores.shape)}"
        raise ValueError(f"alpha must hold at most one value for each loss, {shapes}")
    p = regulariser.mapping(problem)
    scores = scores_of(problem)
    order = problem.tensor(float(alpha)) if is_number(alpha) else problem.named("objective.alpha")

    # The conjugate minus the highest score, which counts as a constant. A row without scores has neither.
    highest = scores.detach().amax(-1, keepdim=True)
    headroom = regulariser.headroom(p.detach(), alpha if is_number(alpha) else order.detach(), scores.detach(), highest)
    is_empty = highest == -inf if counted is None else (highest == -inf) | ~counted.movedim(dim, -1)
    headroom, highest = torch.where(is_empty, 0.0, headroom), finite_or(highest, 0.0)
    if not is_number(alpha):
        headroom = with_gradient(headroom, order, -regulariser.partial(p, order))

    if counted is None:
        y = target.movedim(dim, -1).to(scores.dtype)
        headroom, banned = with_gradient(headroom, scores, p), scores == -inf
        gaps = torch.where(banned, 0.0, highest - scores)
        losses = row_sum(y) * headroom + row_sum(y * gaps) + regulariser.value(y, order)
        losses = losses + torch.where((banned & (y > 0)).any(-1, keepdim=True), inf, torch.zeros_like(losses))
        count: Any = losses.numel()
    else:
        counted = counted.movedim(dim, -1)
        classes = torch.where(counted, target.unsqueeze(-1), 0)
        losses = with_gradient(headroom + (highest - scores.detach().gather(-1, classes)), scores, p, classes)
        losses, count = torch.where(counted, losses, 0.0), counted.sum()
    # Rounding can leave a perfect prediction just below zero.
    losses = (losses - losses.detach().clamp(max=0.0)).squeeze(-1)
    return problem.in_result_type(
        losses if reduction == "none" else losses.sum() if reduction == "sum" else losses.sum() / count
    )


def _as_target(target: Any, ignore_index: int) -> Tensor:
    """Return the target as a tensor. A masked class is ignored, and a masked probability is 0."""
    probabilities = as_data("target", target, masked=0)
    return probabilities if probabilities.is_floating_point() else as_data("target", target, masked=ignore_index)


def _check_target(scores: Tensor, target: Tensor, ignore_index: int) -> int:
    """Return the axis of the classes."""
    if target.dtype == torch.bool or target.is_complex():
        raise TypeError(f"target must hold integer classes or real probabilities, got {target.dtype}")
    shape, dim = tuple(scores.shape), min(1, scores.dim() - 1)
    if not shape or shape[dim] == 0:
        raise ValueError(f"scores must have an axis of at least one class, got shape {shape}")
    of_classes = shape[:dim] + shape[dim + 1 :]
    if tuple(target.shape) != (shape if target.is_floating_point() else of_classes):
        raise ValueError(
            f"target must hold integer classes of shape {of_classes} or probabilities of shape {shape}, "
            f"got {target.dtype} of shape {tuple(target.shape)}"
        )
    if pytorch_state.is_plain_eager(target):
        if target.is_floating_point():
            wrong, rule = target < 0, "probabilities >= 0"
        else:
            target = target.long()
            wrong = ((target < 0) | (target >= shape[dim])) & (target != ignore_index)
            rule = f"classes from 0 to {shape[dim] - 1} or ignore_index ({ignore_index})"
        if wrong.any():
            raise ValueError(f"target must hold {rule}, got {target[wrong][0].item()}")
    return dim
