"""Small helpers for formulas that both backends run.

The kernels are built by calling the same Python formulas on ``kernels.lanes.Lanes`` in place of tensors.
Such a formula may use arithmetic, comparisons, the ``torch`` functions that ``Lanes`` lists, and these helpers.
It never branches on data with ``if``.
"""

from collections.abc import Callable
from math import inf
from typing import Any, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")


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


def finite_or(value: Tensor, fallback: Tensor | float) -> Tensor:
    """Return ``value`` where it is finite and ``fallback`` elsewhere."""
    return torch.where(torch.isfinite(value), value, fallback)


def indicator(condition: Tensor, like: Tensor) -> Tensor:
    """Return 1 where ``condition`` holds and 0 elsewhere."""
    return condition.to(like.dtype) if isinstance(condition, Tensor) else torch.where(condition, 1.0, 0.0)


def map_leaves(function: Callable[..., Any], first: Tree, *others: Tree) -> Tree:
    """Apply ``function`` across the matching fields of nested named tuples."""
    if not isinstance(first, tuple):
        return function(first, *others)
    fields = [map_leaves(function, *matching) for matching in zip(first, *others, strict=True)]  # type: ignore[call-overload]
    return type(first)(*fields)


def choose(condition: Tensor | bool, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Select like ``torch.where``, but let a kernel skip the side that it does not need."""
    if isinstance(condition, bool):
        return if_true() if condition else if_false()
    if not isinstance(condition, Tensor):
        return condition.choose(if_true, if_false)
    return map_leaves(lambda a, b: torch.where(condition, a, b), if_true(), if_false())


def iterate(step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply ``step`` to a named tuple until its field ``done`` holds everywhere. Finished elements stand still."""

    def step_unfinished(old: Any) -> Tree:
        return map_leaves(lambda kept, new: torch.where(old.done, kept, new), old, step(old))

    current: Any = state
    if not isinstance(current.done, Tensor):
        return current.done.iterate(step_unfinished, state)
    # Reading `done` stalls an accelerator, so take a few steps there between reads.
    steps_per_read = 1 if current.done.device.type == "cpu" else 3
    while not current.done.all():
        for _ in range(steps_per_read):
            current = step_unfinished(current)
    return current
