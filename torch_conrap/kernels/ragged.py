"""Putting the entries of each segment next to each other, so that a kernel can treat it as a short row."""

from functools import cache
from typing import Any

import torch
from numba import types
from torch import Tensor

from torch_conrap.kernels.compiling import compile_callback
from torch_conrap.kernels.intrinsics import integers


class Ragged:
    """The stable order that sorts valid segment ``ids``, and where each segment then starts."""

    def __init__(self, ids: Tensor, count: int) -> None:
        ids = ids.contiguous()
        self.offsets = ids.new_zeros(count + 1)
        torch.cumsum(torch.bincount(ids, minlength=count), 0, out=self.offsets[1:])
        self.places: Tensor | None = None  # where each entry goes; None if the ids are sorted already
        if not bool((ids[1:] >= ids[:-1]).all()):
            self.places, cursors = torch.empty_like(ids), self.offsets.clone()
            _placer().ctypes(ids.data_ptr(), len(ids), cursors.data_ptr(), self.places.data_ptr())

    def sort(self, value: Tensor) -> Tensor:
        """Return ``value`` with its last axis in the order of the segments."""
        if self.places is None:
            return value
        return value.new_empty(value.shape).index_copy_(-1, self.places, value)

    def unsort(self, value: Tensor) -> Tensor:
        """Undo ``sort``."""
        return value if self.places is None else value.gather(-1, self.places.expand(value.shape))


def _place_entries(ids: int, length: int, cursors: int, places: int) -> None:
    """Run the second half of a counting sort."""
    entry = 0
    while entry < length:
        segment = integers(ids)[entry]
        integers(places)[entry] = integers(cursors)[segment]
        integers(cursors)[segment] += 1
        entry += 1


@cache
def _placer() -> Any:
    return compile_callback(_place_entries, types.void(*[types.int64] * 4))
