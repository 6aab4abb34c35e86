"""Recognising a call that has been validated before, which on small inputs costs more than the solve."""

from collections.abc import Hashable, Iterable
from typing import Any

import torch
from torch import Tensor

_PLAIN_SETTINGS = (float, int, str, type(None))


def signature(values: Iterable[Any]) -> Hashable | None:
    """Return all that validation looks at in ``values``, or None if any is not a plain tensor, number or string."""
    parts = []
    for value in values:
        kind = type(value)
        if kind is Tensor or kind is torch.nn.Parameter:
            if value.is_nested:
                return None
            parts.append((value.shape, value.dtype, value.device, value.layout))
        elif kind in _PLAIN_SETTINGS:
            parts.append((kind, value))  # type: ignore[arg-type]
        else:
            return None
    return tuple(parts)
