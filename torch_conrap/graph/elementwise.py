"""Small helpers for formulas.

A formula runs on tensors, and on ``Symbol``s to build a graph. So it may use arithmetic, comparisons,
the functions that ``symbols`` lists, these helpers and those of ``control``. It never branches on data with ``if``.
"""

from math import inf
from typing import cast

import torch
from torch import Tensor

from torch_conrap.graph.symbols import Symbol, apply


def epsilon(like: Tensor) -> float:
    """Return the spacing of floats at 1."""
    return torch.finfo(like.dtype).eps


def tiny(like: Tensor) -> float:
    """Return the least magnitude that searches tell from zero. It stays clear of slow, imprecise subnormals."""
    return torch.finfo(like.dtype).tiny / epsilon(like)


def product(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a * b`` with ``0 * inf == 0``."""
    return torch.where((a == 0) | (b == 0), 0.0, a * b)


def ray(direction: Tensor) -> Tensor:
    """Return where a linear function that falls along ``direction`` is least: an infinity, or 0 if it is level."""
    return torch.where(direction == 0, 0.0, direction * inf)


def nan_like(value: Tensor) -> Tensor:
    """Return one NaN of a tensor's type. PyTorch 2.8 cannot save an exported program that holds the number."""
    return value.new_zeros(()) * inf


def finite_or(value: Tensor, fallback: Tensor | float) -> Tensor:
    """Return ``value`` where it is finite and ``fallback`` elsewhere."""
    if isinstance(cast(object, value), Symbol):
        return apply("finite_or", value, fallback).as_tensor()
    if isinstance(fallback, float) and not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        return torch.nan_to_num(value, fallback, fallback, fallback)  # one operation, but its gradient is `0 * inf`
    return torch.where(torch.isfinite(value), value, fallback)


def within(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return ``torch.clamp``, for bounds that are known not to be NaN."""
    if isinstance(cast(object, x), Symbol):
        return apply("within", x, low, high).as_tensor()
    return torch.clamp(x, low, high)


def detached(value: Tensor) -> Tensor:
    """Return ``value`` as a constant for autograd."""
    return value.detach() if isinstance(value, Tensor) else value


def indicator(condition: Tensor, like: Tensor) -> Tensor:
    """Return 1 where ``condition`` holds and 0 elsewhere."""
    return condition.to(like.dtype) if isinstance(condition, Tensor) else torch.where(condition, 1.0, 0.0)
