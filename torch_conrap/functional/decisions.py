"""A loss for predicted costs that judges them by the decision they lead to.

The source is Elmachtoub and Grigas, "Smart 'Predict, then Optimize'".
"""

from collections.abc import Callable
from math import inf
from typing import TypeAlias

import torch
from torch import Tensor

from torch_conrap.errors import check_choice
from torch_conrap.frontend import alignment, arrays, conversion, gaps, placing
from torch_conrap.frontend.options import Dim, Value
from torch_conrap.functional.losses import LossReduction, reduced
from torch_conrap.functional.solution import Solution
from torch_conrap.graph.elementwise import nan_like
from torch_conrap.problem.axes import Axes, broadcast_named

Decide: TypeAlias = Callable[[Tensor], Value]

_DECISION = "the result of decide"


def spo_plus_loss(
    decide: Decide, predicted: Value, actual: Value, *, dim: Dim = -1, reduction: LossReduction = "mean"
) -> Tensor:
    """Return the SPO+ loss: a convex upper bound on the extra cost of deciding by ``predicted`` and paying ``actual``.

    ``decide(cost)`` returns the allowed ``x`` of least ``sum(cost * x)`` over ``dim``, and is not differentiated.
    With ``best = decide(actual)`` and ``other = decide(2 * predicted - actual)``, the loss is
    ``sum((2 * predicted - actual) * (best - other))``. For profits, negate both. A cost of ``+inf`` is padding.

    >>> def pick_one(cost):
    ...     return tc.solve(tc.terms.Linear(cost), 1.0, lower=0.0).x
    >>> tc.spo_plus_loss(pick_one, torch.tensor([2.0, 1.0, 4.0]), torch.tensor([1.0, 2.0, 4.0]))
    tensor(3.)
    """
    if not callable(decide):
        raise TypeError(f"decide must be a function from a tensor of costs to the best x, got {decide!r:.80}")
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    given = [alignment.Placed(*each, placing.EVERY) for each in (("predicted", predicted), ("actual", actual))]
    if has_labels := any([alignment.has_labels(each.value) for each in given]):  # noqa: C419
        alignment.check(given)
    predicted, actual, result_type = _as_costs(predicted, actual)
    dims = Axes(dim, broadcast_named([("predicted", predicted.shape), ("actual", actual.shape)])).dims
    is_padding = (predicted == inf) | (actual == inf)
    if has_labels:
        for part in [part for each in given for part in alignment.parts_of(each)]:
            alignment.check_batch(part, dims)
            gaps.check(part, ~is_padding)

    # Half of `2 * predicted - actual` has the same digits, and does not overflow beside the largest float.
    half_contrast = torch.where(is_padding, 0.0, predicted - actual / 2)
    has_nan_input = _has_non_finite(half_contrast, dims)
    largest = torch.finfo(half_contrast.dtype).max
    contrast = (2 * half_contrast.detach()).clamp(-largest, largest)

    def decision_at(cost: Tensor) -> Tensor:
        # Another library's solver may raise at a NaN. A cost of 0 has a minimum wherever any cost has one.
        cost = torch.where(has_nan_input, 0.0, cost)
        x = _decision(decide, torch.where(is_padding, inf, cost), dims)
        return torch.where(is_padding, 0.0, x)

    difference = decision_at(actual.detach()) - decision_at(contrast)
    # As in `solve`, a problem that failed passes no gradient, and one with a NaN input passes NaN.
    has_failed = _has_non_finite(difference, dims)
    difference = torch.where(has_failed, 0.0, difference)
    difference = torch.where(has_nan_input, nan_like(difference), difference)
    losses = 2 * (half_contrast * difference).sum(dims, keepdim=True)
    losses = torch.where(has_failed, nan_like(losses), losses).squeeze(dims)
    return conversion.in_loss_type(reduced(losses, None, None, reduction), result_type)


def _as_costs(predicted: object, actual: object) -> tuple[Tensor, Tensor, torch.dtype]:
    """Return both costs as tensors of the working type, and the type of the result."""
    predicted, hidden_in_predicted = arrays.unmask(predicted)
    actual, hidden_in_actual = arrays.unmask(actual)
    labelled = [("predicted", predicted), ("actual", actual)]
    result_type = conversion.result_type(labelled)
    device = conversion.common_device(labelled)

    def padded(label: str, value: object, hidden: object) -> Tensor:
        cost = _as_tensor(label, value, conversion.working_type(result_type), device)
        return cost if hidden is None else cost.masked_fill(conversion.as_mask(hidden, device, may_wait=False), inf)

    return padded("predicted", predicted, hidden_in_predicted), padded("actual", actual, hidden_in_actual), result_type


def _as_tensor(label: str, value: object, dtype: torch.dtype, device: torch.device) -> Tensor:
    operand = conversion.as_operand(label, value, dtype, device)
    return operand if isinstance(operand, Tensor) else torch.full((), operand, dtype=dtype, device=device)


def _decision(decide: Decide, cost: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Return ``decide(cost)`` as a constant of the cost's type, if it is an ``x`` for that cost."""
    shape = tuple(cost.shape)
    with torch.no_grad(), conversion.without_autocast(cost.device):  # rounded costs could make it miss the minimum
        result: object = decide(cost)
    if isinstance(result, Solution):
        raise TypeError("decide must return the tensor x, got a Solution; return its .x")
    if isinstance(result, Tensor) and result.is_complex():
        raise TypeError(f"{_DECISION} must be real, got a tensor of {result.dtype}")
    x = _as_tensor(_DECISION, arrays.whole(_DECISION, result), cost.dtype, cost.device)
    if not _covers(tuple(x.shape), shape, dims):
        raise ValueError(f"decide must return an x for each entry of its cost of shape {shape}, got {tuple(x.shape)}")
    return x.detach()  # `no_grad` lets tangents through


def _covers(x_shape: tuple[int, ...], cost_shape: tuple[int, ...], dims: tuple[int, ...]) -> bool:
    """Tell whether ``x`` has the cost's shape, or that of more problems that share the cost."""
    if len(x_shape) < len(cost_shape):
        return False
    axes = range(-len(cost_shape), 0)
    return all(x_shape[axis] == cost_shape[axis] or (cost_shape[axis] == 1 and axis not in dims) for axis in axes)


def _has_non_finite(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    return (~values.isfinite()).any(dims, keepdim=True)
