"""Fenchel-Young losses, shaped like ``torch.nn.functional.cross_entropy``.

For a mapping ``p = argmax scores . p - regulariser(p)`` with maximum ``conjugate(scores)``, the loss of a target ``y``
is ``conjugate(scores) + regulariser(y) - scores . y``, and its gradient in the scores is ``p - y``.
The highest score is taken out first so that large scores cancel.
"""

from functools import partial
from math import inf, prod
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.errors import check_choice
from torch_conrap.frontend import alignment, arrays, gaps, placing
from torch_conrap.frontend.alignment import Placed
from torch_conrap.frontend.conversion import as_data, as_operand, common_device, in_loss_type, is_number
from torch_conrap.frontend.options import Value
from torch_conrap.functional.envelope import with_gradient
from torch_conrap.functional.regularisers import NORM, TSALLIS, Regulariser, row_sum
from torch_conrap.functional.top_k import scores_of
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.integration import fused
from torch_conrap.problem.problem import Operand, Problem

LossReduction: TypeAlias = Literal["mean", "sum", "none"]


class _Options(NamedTuple):
    ignore_index: int
    reduction: str
    label_smoothing: float
    weight: Value | None


def sparsemax_loss(
    scores: Tensor,
    target: Tensor,
    *,
    ignore_index: int = -100,
    reduction: LossReduction = "mean",
    label_smoothing: float = 0.0,
    weight: Value | None = None,
) -> Tensor:
    """Return the loss whose gradient is ``sparsemax(scores) - target``. Classes lie along axis 1.

    >>> tc.sparsemax_loss(torch.tensor([[0.5, 0.0, -1.0]]), torch.tensor([0]))
    tensor(0.0625)
    """
    return _loss(
        TSALLIS, _TSALLIS_LOSS, scores, target, 2.0, _Options(ignore_index, reduction, label_smoothing, weight)
    )


def entmax_loss(
    scores: Tensor,
    target: Tensor,
    alpha: Value = 1.5,
    *,
    ignore_index: int = -100,
    reduction: LossReduction = "mean",
    label_smoothing: float = 0.0,
    weight: Value | None = None,
) -> Tensor:
    """Return the loss whose gradient is ``entmax(scores, alpha) - target``. At ``alpha = 1`` it is the KL divergence.

    >>> tc.entmax_loss(torch.tensor([[1.0, 0.0, -2.0]]), torch.tensor([0]))
    tensor(0.0617)
    """
    return _loss(
        TSALLIS, _TSALLIS_LOSS, scores, target, alpha, _Options(ignore_index, reduction, label_smoothing, weight)
    )


def normmax_loss(
    scores: Tensor,
    target: Tensor,
    alpha: Value = 2.0,
    *,
    ignore_index: int = -100,
    reduction: LossReduction = "mean",
    label_smoothing: float = 0.0,
    weight: Value | None = None,
) -> Tensor:
    """Return the loss whose gradient is ``normmax(scores, alpha) - target``.

    >>> tc.normmax_loss(torch.tensor([[1.0, 0.8, -1.0]]), torch.tensor([0]))
    tensor(0.2000)
    """
    return _loss(NORM, _NORM_LOSS, scores, target, alpha, _Options(ignore_index, reduction, label_smoothing, weight))


def checked_options(ignore_index: object, reduction: object) -> int:
    """Check the options that every loss has, and return ``ignore_index``."""
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    index = arrays.as_python(ignore_index)
    if isinstance(index, bool) or not isinstance(index, int):
        raise TypeError(f"ignore_index must be an integer, got {index!r}")
    return index


def reduced(losses: Tensor, counted: Tensor | None, weights: Tensor | None, reduction: str) -> Tensor:
    """Return the reduction of the losses that are ``counted``, each with its weight."""
    losses = losses if counted is None else torch.where(counted, losses, 0.0)
    if weights is not None:
        counted = weights if counted is None else torch.where(counted, weights, 0.0)
        losses = losses * counted
    if reduction != "mean":
        return losses if reduction == "none" else losses.sum()
    return losses.mean() if counted is None else losses.sum() / counted.sum()


def entmax_losses(problem: Problem, p: Tensor, classes: Tensor, alpha: Operand) -> Tensor:
    """Return the loss of each row of a solved entmax, without a gradient."""
    return _of_classes(_TSALLIS_LOSS, problem, {"p": p, "alpha": alpha}, classes)


def _loss(
    regulariser: Regulariser, row_loss: fused.RowFormula, scores: Tensor, target: Tensor, alpha: Value, given: _Options
) -> Tensor:
    ignore_index = checked_options(given.ignore_index, given.reduction)
    smoothing = arrays.as_python(given.label_smoothing)
    if not (is_number(smoothing) and 0 <= smoothing <= 1):
        raise ValueError(f"label_smoothing must be a number from 0 to 1, got {smoothing!r:.80}")
    has_labels = alignment.has_labels([scores, target, alpha, given.weight])
    labelled_scores = _checked_labels(scores, target, alpha, given.weight) if has_labels else []
    is_tensor = isinstance(scores, Tensor)
    scores = as_data("scores", scores, masked=-inf)
    scores = scores if is_tensor or scores.is_floating_point() else scores.double()
    target = _as_target(target, ignore_index)
    dim = _axis_of_classes(scores, target)
    count = scores.shape[dim]
    if is_number(alpha) and pytorch_state.is_symbolic(alpha):
        alpha = as_operand("alpha", alpha, torch.float64, torch.device("cpu"))
    target = target if target.is_floating_point() else target.long()
    counted = counted_targets(target, count, ignore_index)
    options = {"dim": dim} if counted is None else {"dim": dim, "mask": counted.unsqueeze(dim)}
    for part in labelled_scores:
        gaps.check(part, None if counted is None else counted.unsqueeze(dim))
    problem = regulariser.pose(scores, alpha, options, is_loss=True)
    if prod(problem.shape) != scores.numel():
        shapes = f"got shape {tuple(torch.as_tensor(alpha).shape)} for scores of shape {tuple(scores.shape)}"
        raise ValueError(f"alpha must hold at most one value for each loss, {shapes}")
    scores = scores_of(problem)
    weights = None if given.weight is None else _class_weights(given.weight, scores, target)

    p = regulariser.mapping(problem)
    inputs: dict[str, Operand] = {
        "p": p,
        "alpha": float(alpha) if is_number(alpha) else problem.named("objective.alpha"),
    }
    if target.is_floating_point():
        headroom = fused.constant(row_loss, problem, {**inputs, "target_score": None})
        headroom = with_gradient(_with_alpha(regulariser, headroom, p, inputs["alpha"]), scores, p)
        y = target.movedim(dim, -1).to(scores.dtype)
        y = _smoothed(y, smoothing) if smoothing else y
        losses = _of_probabilities(regulariser, headroom, scores, y, problem.tensor(inputs["alpha"]))
    else:
        classes = (target if counted is None else torch.where(counted, target, 0)).unsqueeze(-1)
        losses = _with_alpha(regulariser, _of_classes(row_loss, problem, inputs, classes), p, inputs["alpha"])
        losses = with_gradient(losses, scores, p, classes)
        if smoothing:
            losses = _with_smoothing(regulariser, losses, scores, classes, smoothing, problem.tensor(inputs["alpha"]))
        weights = None if weights is None else weights[classes.flatten()].view(target.shape)
    assert problem.layout is not None
    return in_loss_type(reduced(losses.squeeze(-1), counted, weights, given.reduction), problem.layout.dtype)


def _of_classes(row_loss: fused.RowFormula, problem: Problem, inputs: dict[str, Operand], classes: Tensor) -> Tensor:
    return fused.constant(
        row_loss, problem, {**inputs, "target_score": scores_of(problem).detach().gather(-1, classes)}
    )


def _class_weights(weight: object, scores: Tensor, target: Tensor) -> Tensor:
    if target.is_floating_point():
        raise ValueError(f"weight needs class indices for the target, got probabilities of {target.dtype}")
    device = common_device([("scores", scores), ("weight", weight)])
    weights = as_operand("weight", arrays.whole("weight", weight), scores.dtype, device)
    if not isinstance(weights, Tensor) or weights.shape != scores.shape[-1:]:
        found = f"shape {tuple(weights.shape)}" if isinstance(weights, Tensor) else repr(weights)
        raise ValueError(f"weight must hold one value for each of the {scores.shape[-1]} classes, got {found}")
    return weights


def _smoothed(y: Tensor, smoothing: float) -> Tensor:
    return (1 - smoothing) * y + smoothing / y.shape[-1]


def _with_smoothing(
    regulariser: Regulariser, losses: Tensor, scores: Tensor, classes: Tensor, smoothing: float, alpha: Tensor
) -> Tensor:
    """Turn the losses of classes into those of their smoothed targets, which all have the same regulariser."""
    one_hot = (torch.arange(scores.shape[-1], device=scores.device) == 0).to(scores.dtype)
    drops = scores - _highest(scores)
    mean = drops.mean(-1, keepdim=True)
    # A class that is banned makes the loss infinite, whichever it is.
    own = drops.gather(-1, classes)
    moved = torch.where(own == -inf, 0.0, own) - mean
    losses = losses + smoothing * moved + regulariser.value(_smoothed(one_hot, smoothing), alpha)
    return _at_least_zero(losses)


def _highest(scores: Tensor) -> Tensor:
    """Return each row's highest score as a constant, or 0 if that is not finite."""
    return finite_or(scores.detach().amax(-1, keepdim=True), 0.0)


def _at_least_zero(losses: Tensor) -> Tensor:
    """Undo the rounding that takes a loss below 0, and keep its gradient."""
    return losses - losses.detach().clamp(max=0.0)


def _row_loss(regulariser: Regulariser, problem: Problem) -> Tensor:
    """Return the conjugate minus the score of the target, or without a target minus the highest score."""
    # A term that has alpha for a parameter knows which of its values make the powers vanish.
    alpha = problem.named("objective.alpha" if "objective.alpha" in problem.operands else "alpha")
    highest, headroom = regulariser.headroom(problem.reduction(), problem.named("p"), scores_of(problem), alpha)
    # A row without scores has neither.
    headroom = torch.where(highest == -inf, 0.0, headroom)
    target_score = problem.optional("target_score")
    if target_score is None:
        return headroom
    # Rounding can leave a perfect prediction just below zero.
    return torch.clamp(headroom + (finite_or(highest, 0.0) - target_score), min=0.0)


# Made once, since a kernel is kept under its formula.
_TSALLIS_LOSS = partial(_row_loss, TSALLIS)
_NORM_LOSS = partial(_row_loss, NORM)


def _with_alpha(regulariser: Regulariser, value: Tensor, p: Tensor, alpha: Operand) -> Tensor:
    """Give a value that holds the conjugate its gradient in alpha."""
    return with_gradient(value, alpha, -regulariser.partial(p, alpha)) if isinstance(alpha, Tensor) else value


def _of_probabilities(regulariser: Regulariser, headroom: Tensor, scores: Tensor, y: Tensor, alpha: Tensor) -> Tensor:
    banned = scores == -inf
    highest = _highest(scores)
    drops = torch.where(banned, 0.0, highest - scores)
    losses = row_sum(y) * headroom + row_sum(y * drops) + regulariser.value(y, alpha)
    losses = losses + torch.where((banned & (y > 0)).any(-1, keepdim=True), inf, torch.zeros_like(losses))
    return _at_least_zero(losses)


def _checked_labels(scores: object, target: object, alpha: object, weight: object) -> list[Placed]:
    """Compare labels, and refuse gaps. Return the labelled scores, whose gaps an ignored target excuses."""
    every = placing.EVERY[-max(len(arrays.shape_of(scores)), 1) :]
    classes = every[:2][-1]
    samples = [axis for axis in every if axis != classes]
    placed = [
        Placed(name, value, samples if len(arrays.shape_of(value)) < len(every) else every)
        for name, value in (("scores", scores), ("target", target), ("alpha", alpha))
    ]
    placed.append(Placed("weight", weight, [classes]))
    alignment.check(placed)
    for part in [part for each in placed[1:] for part in alignment.parts_of(each)]:
        gaps.check(part)
    return list(alignment.parts_of(placed[0]))


def _as_target(target: object, ignore_index: int) -> Tensor:
    """Return the target as a tensor. A masked class is ignored, and a masked probability is 0."""
    probabilities = as_data("target", target, masked=0)
    return probabilities if probabilities.is_floating_point() else as_data("target", target, masked=ignore_index)


def _axis_of_classes(scores: Tensor, target: Tensor) -> int:
    """Return the axis of the classes, if the target's type and shape fit the scores."""
    if target.dtype == torch.bool or target.is_complex():
        raise TypeError(f"target must hold integer classes or real probabilities, got {target.dtype}")
    shape = tuple(scores.shape)
    dim = min(1, scores.dim() - 1)
    if not shape or shape[dim] == 0:
        raise ValueError(f"scores must have an axis of at least one class, got shape {shape}")
    of_classes = shape[:dim] + shape[dim + 1 :]
    if tuple(target.shape) != (shape if target.is_floating_point() else of_classes):
        raise ValueError(
            f"target must hold integer classes of shape {of_classes} or probabilities of shape {shape}, "
            f"got {target.dtype} of shape {tuple(target.shape)}"
        )
    return dim


def counted_targets(target: Tensor, classes: int, ignore_index: int) -> Tensor | None:
    """Check the target's values where they can be read. Return which losses count, or None if all are known to."""
    can_read = pytorch_state.is_plain_eager(target) and target.numel() > 0
    is_probability = target.is_floating_point()
    if can_read:
        least, greatest = (end.item() for end in torch.aminmax(target.detach()))
        if least >= 0 and (is_probability or (greatest < classes and not least <= ignore_index <= greatest)):
            return None
        wrong = target < 0
        rule = "probabilities >= 0"
        if not is_probability:
            wrong = (wrong | (target >= classes)) & (target != ignore_index)
            rule = f"classes from 0 to {classes - 1} or ignore_index ({ignore_index})"
        if wrong.any():
            raise ValueError(f"target must hold {rule}, got {target[wrong][0].item()}")
    return None if is_probability else target != ignore_index
