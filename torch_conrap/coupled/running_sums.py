"""Partial sums along the last axis. The rounding of ``cumsum`` grows with the length, and on CUDA it varies."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torch_conrap import pytorch_state
from torch_conrap.backends.cpu.loops import compiled

Floats = NDArray[np.float64]


def running_sum(value: Tensor, *, backwards: bool = False) -> Tensor:
    """Return the sum of each entry and all before it, or all after it."""
    length = value.shape[-1]
    if _can_be_read(value):
        result = value.new_empty(value.shape)
        _compensated(
            value.numel(), length, int(backwards), value.detach().contiguous().view(-1).numpy(), result.view(-1).numpy()
        )
        return result
    if pytorch_state.is_symbolic(length):  # a graph cannot hold a variable number of doublings
        return value.flip(-1).cumsum(-1).flip(-1) if backwards else value.cumsum(-1)
    reach = 1
    while reach < length:  # each sum covers twice as many entries as before
        value = value + (pad(value[..., reach:], (0, reach)) if backwards else pad(value[..., :-reach], (reach, 0)))
        reach *= 2
    return value


def rounding_of_sum(one: float, other: float) -> float:
    """Return what rounding takes from ``one + other``, by Knuth's formula, or 0 if that is not finite."""
    total = one + other
    part = total - one
    lost = (one - (total - part)) + (other - part)
    return lost if lost == lost else 0.0


def _can_be_read(value: Tensor) -> bool:
    if not pytorch_state.is_plain_eager(value) or (value.requires_grad and torch.is_grad_enabled()):
        return False
    return pytorch_state.lies_in_main_memory(value) and value.dtype == torch.float64


@compiled
def _compensated(size: int, length: int, backwards: int, values: Floats, sums: Floats) -> int:
    for start in range(0, size, max(length, 1)):
        total = lost = 0.0
        for step in range(length):
            at = start + (length - 1 - step if backwards else step)
            lost += rounding_of_sum(total, values[at])
            total += values[at]
            sums[at] = total + lost
    return 0
