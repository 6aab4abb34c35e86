"""Putting the entries of each segment next to each other, so that a kernel can treat it as a short row."""

import ctypes
from functools import cache
from typing import Any

import torch
from numba import types
from torch import Tensor

from torch_conrap.backends.cpu import threads
from torch_conrap.backends.cpu.compiling import compile_callback
from torch_conrap.backends.cpu.intrinsics import fetch_add, integers, viewer

_CHUNK = 2**15  # entries that a thread moves at a time
_places_at = viewer(types.CPointer(types.int32))


class Ragged:
    """The stable order that sorts valid segment ``ids``, and where each segment then starts."""

    def __init__(self, ids: Tensor, count: int) -> None:
        if len(ids) >= 2**31:
            raise ValueError(
                f'segments must have under 2**31 entries for the kernels, got {len(ids)}. Use backend="torch".'
            )
        ids, cursors = ids.contiguous(), ids.new_zeros(count + 1, dtype=torch.int32)
        # Where each entry goes. It stays unwritten, and so unallocated, if the ids are in order already.
        self._places, self.offsets = ids.new_empty(len(ids), dtype=torch.int32), ids.new_empty(count + 1)
        addresses = (tensor.data_ptr() for tensor in (ids, cursors, self.offsets, self._places))
        self._is_sorted = not _compiled(_counting_sort, types.int64(*[types.int64] * 6)).ctypes(
            len(ids), count, *addresses
        )

    def sort(self, value: Tensor) -> Tensor:
        """Return ``value`` with its last axis in the order of the segments."""
        return value if self._is_sorted else self._permute(value, forwards=True)

    def unsort(self, value: Tensor) -> Tensor:
        """Undo ``sort``."""
        return value if self._is_sorted else self._permute(value, forwards=False)

    def _permute(self, value: Tensor, *, forwards: bool) -> Tensor:
        """Do what ``scatter`` or ``gather`` would, several times faster."""
        value, result = value.contiguous(), value.new_empty(value.shape)
        addresses = (self._places.data_ptr(), value.data_ptr(), result.data_ptr())
        job = (ctypes.c_int64 * 7)(0, value.numel(), len(self._places), forwards, *addresses)
        team = threads.available() if value.numel() > _CHUNK else 1
        threads.run(_mover(value.element_size()), ctypes.addressof(job), team)
        return result


def _counting_sort(length: int, count: int, ids: int, cursors: int, offsets: int, places: int) -> int:
    """Write the offsets, and the places unless the ids are in order. Return how often they descend."""
    segments, cursor, descents, previous = integers(ids), _places_at(cursors), 0, 0
    for entry in range(length):
        cursor[segments[entry] + 1] += 1
        descents += segments[entry] < previous
        previous = segments[entry]
    for segment in range(count + 1):
        cursor[segment] += cursor[segment - 1] if segment else 0
        integers(offsets)[segment] = cursor[segment]
    for entry in range(length if descents else 0):
        _places_at(places)[entry] = cursor[segments[entry]]
        cursor[segments[entry]] += 1
    return descents


_items_at: Any = None


def _move(address: int) -> None:
    job = integers(address)
    total, length, forwards, places, source, target = (
        job[1],
        job[2],
        job[3],
        _places_at(job[4]),
        _items_at(job[5]),
        _items_at(job[6]),
    )
    while True:
        first = fetch_add(address, _CHUNK)
        if first >= total:
            return
        last = min(first + _CHUNK, total)
        for row in range(first - first % length, last, length):
            for entry in range(max(first, row), min(last, row + length)):
                if forwards:
                    target[row + places[entry - row]] = source[entry]
                else:
                    target[entry] = source[row + places[entry - row]]


_compiled = cache(compile_callback)


@cache
def _mover(size: int) -> Any:
    items_at = viewer(types.CPointer(types.Integer.from_bitwidth(8 * size)))
    return compile_callback(_move, types.void(types.int64), variant=str(size), bindings={"_items_at": items_at})
