"""Giving an optimal value its gradient by the envelope theorem, which needs no derivative of the minimiser."""

from typing import Any

import torch
from torch import Tensor

from torch_conrap import modes
from torch_conrap.elementwise import finite_or


def with_gradient(value: Tensor, variable: Tensor, gradient: Tensor) -> Tensor:
    """Return ``value``, one per row, as a function of ``variable`` that has the differentiable ``gradient``."""
    if modes.is_plain_eager(value, variable, gradient):
        return _Envelope.apply(value, variable, gradient)
    # The trapezoid rule along a step of zero has the right first and second derivatives, under any transform.
    finite = finite_or(variable, 0.0)
    step = finite - finite.detach()
    return value + ((gradient + gradient.detach()) / 2 * step).sum(-1, keepdim=True)


class _Envelope(torch.autograd.Function):
    """The same without passes over the entries, and without running the solver's backward pass on zeros."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, variable: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, Tensor, None]:
        return cotangent, cotangent * ctx.saved_tensors[0], None
