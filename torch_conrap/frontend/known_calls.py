"""Recognising a call that has been validated before. On small inputs, validation costs more than the solve."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_conrap import pytorch_state

_PLAIN_SETTINGS = (float, int, str, type(None))
_LIMIT = 512

# For each key: the operands without their tensors, the places of those, and whatever else was worked out.
_known: dict[Hashable, tuple[list[Any], list[int], Any]] = {}


def key(kind: Hashable, values: Iterable[Any]) -> Hashable | None:
    """Return all that validation looks at in a call, or None if a value is not a plain tensor, number or string."""
    parts: list[Any] = [kind]
    for value in values:
        category = type(value)
        if category in _PLAIN_SETTINGS:
            parts += (category, value)
        elif (category is Tensor or category is torch.nn.Parameter) and not value.is_nested and _is_intact(value):
            parts += (value.shape, value.dtype, value.device, value.layout)
        else:
            return None
    return tuple(parts)


def remember(key: Hashable | None, given: Sequence[Any], operands: Sequence[Any], findings: Any) -> None:
    """Keep a validated call, if its tensors were taken just as they were ``given``."""
    places = [at for at, operand in enumerate(operands) if isinstance(operand, Tensor)]
    if key is None or not all(at < len(given) and operands[at] is given[at] for at in places):
        return
    if any(given[at].is_floating_point() for at in places):  # otherwise the type is a default that can change
        if len(_known) >= _LIMIT:
            _known.clear()
        _known[key] = [None if at in places else operand for at, operand in enumerate(operands)], places, findings


def recall(key: Hashable | None, given: Sequence[Any]) -> tuple[list[Any], Any] | None:
    """Return the operands and findings of a known call, with the ``given`` tensors in place."""
    known = _known.get(key)
    if known is None:
        return None
    operands = known[0].copy()
    for at in known[1]:
        operands[at] = given[at]
    return operands, known[2]


def _is_intact(tensor: Tensor) -> bool:
    try:
        pytorch_state.require_storage("", tensor)
    except RuntimeError:  # the full validation names the argument
        return False
    return True
