"""Giving a value a gradient that is known, as that of an optimal value is by the envelope theorem."""

import torch
from torch import Tensor

from torch_conrap import pytorch_state


def with_gradient(value: Tensor, variable: Tensor, gradient: Tensor, less_one_at: Tensor | None = None) -> Tensor:
    """Return ``value``, one per row, as a function of ``variable`` that has the differentiable ``gradient``.

    ``less_one_at`` holds for each row an index at which the gradient is 1 less.
    """
    if pytorch_state.is_plain_eager(value, variable, gradient):
        return _Envelope.apply(value, variable, gradient, less_one_at)
    # The trapezoid rule along a step of zero has the right first and second derivatives, under any transform.
    step = variable - variable.detach()
    step = torch.where(torch.isfinite(variable), step, 0.0)
    value = value + ((gradient + gradient.detach()) / 2 * step).sum(-1, keepdim=True)
    return value if less_one_at is None else value - step.gather(-1, less_one_at)


def straight_through(value: Tensor, soft: Tensor) -> Tensor:
    """Return the fresh tensor ``value`` with the gradient of ``soft``, and NaN where that is."""
    is_plain = pytorch_state.is_plain_eager(value, soft) and soft.is_cpu
    return (
        _StraightThrough.apply(soft, [value])
        if is_plain and not soft.detach().sum().isnan()
        else value + (soft - soft.detach())
    )


class _StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx: pytorch_state.Context, soft: Tensor, held: list[Tensor]) -> Tensor:
        # The caller could not change a view in place, and an input that is returned would become one.
        return held.pop().detach()

    @staticmethod
    def backward(ctx: pytorch_state.Context, cotangent: Tensor) -> tuple[Tensor, None]:
        return cotangent, None


class _Envelope(torch.autograd.Function):
    """The same in one pass over the entries, and without running the solver's backward pass on zeros."""

    @staticmethod
    def forward(
        ctx: pytorch_state.Context, value: Tensor, variable: Tensor, gradient: Tensor, less_one_at: Tensor | None
    ) -> Tensor:
        ctx.save_for_backward(gradient, less_one_at)
        return value.clone()

    @staticmethod
    def backward(ctx: pytorch_state.Context, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        gradient, less_one_at = ctx.saved_tensors
        gradient = cotangent * gradient
        return (
            cotangent,
            gradient if less_one_at is None else gradient.scatter_add_(-1, less_one_at, -cotangent),
            None,
            None,
        )
