"""How sums over a problem's entries are taken. This is all that rows, segments and shards differ in.

Values per entry have the problem's axis last. Values per problem keep that axis, with one slot for each problem on it.
"""

from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import Any, cast

import torch
from torch import Tensor

from torch_conrap.graph.control import Record, Tree, map_leaves
from torch_conrap.graph.elementwise import finite_or

# Python goes through this many numbers in less time than one tensor operation takes to start.
_SHORT_LIST = 128


def widest_float(device: torch.device) -> torch.dtype:
    """Return the most precise floating type that ``device`` has."""
    return torch.float32 if device.type == "mps" else torch.float64


class Reduction:
    """One problem per row of ``length`` entries."""

    def __init__(self, length: int) -> None:
        self.length = length

    def sum(self, value: Tensor) -> Tensor:
        """Add up ``value`` over each problem."""
        if value.shape[-1] == 1 and self.length > 0:
            return value * self.length
        return (value if value.shape[-1] == self.length else self._whole(value)).sum(-1, keepdim=True)

    def max(self, value: Tensor) -> Tensor:
        """Return the largest of ``value`` in each problem, or ``-inf`` for none."""
        if self.length == 0:
            return value.new_full((*value.shape[:-1], 1), -inf)
        return value.amax(-1, keepdim=True)

    def spread(self, value: Tensor) -> Tensor:
        """Hand each entry the ``value`` of its problem."""
        return value

    def positions(self, like: Tensor) -> Tensor:
        """Return the position of each entry along the whole axis."""
        return torch.arange(self.length, dtype=like.dtype, device=like.device)

    def sums(self, values: Sequence[Tensor]) -> list[Tensor]:
        """Return ``sum`` of each value, together."""
        return _once_each(self.sum, values)

    def maxima(self, values: Sequence[Tensor]) -> list[Tensor]:
        """Return ``max`` of each value, together."""
        return _once_each(self.max, values)

    def total(self, summands: Tree) -> Tree:
        """Reduce the named tuple that a pass returns: its ``max_*`` fields, which come last, by their maximum."""
        fields = cast(Record, summands)
        split = sum(not name.startswith("max_") for name in fields._fields)
        return type(summands)(*self.sums(fields[:split]), *self.maxima(fields[split:]))

    def total_and_store(self, summands: Tree, values: Mapping[str, Tensor]) -> tuple[Tree, dict[str, Tensor]]:
        """Return the ``total`` of ``summands``, which may be None, and ``store`` some values in the same pass."""
        return summands if summands is None else self.total(summands), dict(values)

    def sums_and_store(
        self, summands: Sequence[Tensor], values: Mapping[str, Tensor]
    ) -> tuple[list[Tensor], dict[str, Tensor]]:
        """Do the same for plain sums."""
        return self.sums(summands), dict(values)

    def store(self, buffer: str, value: Tensor) -> Tensor:
        """Return a value per entry. A kernel writes it to ``buffer`` now, where it would compute it at each use."""
        return self.total_and_store(None, {buffer: value})[1][buffer]

    def only_where(self, condition: Tensor, formula: Callable[[], Tree], otherwise: Tree) -> Tree:
        """Select by problem, and run ``formula`` only if some problem needs it. A field ``x`` is per entry."""
        if not condition.any():
            return otherwise
        result, old = cast(Any, formula()), cast(Any, otherwise)
        if not hasattr(result, "_fields") or "x" not in result._fields:
            return map_leaves(lambda a, b: torch.where(condition, a, b), result, old)
        conditions = [self.spread(condition) if name == "x" else condition for name in result._fields]
        return type(result)(*map(torch.where, conditions, result, old))

    def is_shared(self, value: Tensor | None) -> bool:
        """Tell whether ``value`` is the same for all entries of a problem, as far as its shape shows."""
        return value is None or value.shape[-1] == 1

    def _whole(self, value: Tensor) -> Tensor:
        return value.expand(*value.shape[:-1], self.length)


class Segments(Reduction):
    """``count`` problems per row, where ``ids`` gives the problem of each entry.

    The batch shares the ids, but on tensors each row may have its own.
    """

    def __init__(self, ids: Tensor, count: int) -> None:
        super().__init__(ids.shape[-1])
        self.ids = ids
        self.count = count

    def sum(self, value: Tensor) -> Tensor:
        # A scatter adds one by one, so its error grows with the size of a segment.
        wide = widest_float(value.device)
        if value.dtype != wide:
            return self._scatter_sum(value.to(wide)).to(value.dtype)
        # With no wider type, round to a grid on which sums are exact, and add what is left over separately.
        with torch.no_grad():
            bound = self.spread(finite_or(4 * self._scatter_sum(value.abs()), 0.0))
            coarse = (finite_or(value, 0.0) + bound) - bound
        return self._scatter_sum(coarse) + self._scatter_sum(value - coarse)

    def max(self, value: Tensor) -> Tensor:
        value = self._whole(value)
        empty = value.new_full((*value.shape[:-1], self.count), -inf)
        return empty.scatter_reduce(-1, self.ids.expand(value.shape), value, "amax")

    def spread(self, value: Tensor) -> Tensor:
        if value.shape[-1] == 1:
            return value
        if self.ids.dim() == 1:
            return value.index_select(-1, self.ids)
        return value.expand(len(self.ids), -1).gather(-1, self.ids)

    def _scatter_sum(self, value: Tensor) -> Tensor:
        value = self._whole(value)
        return value.new_zeros((*value.shape[:-1], self.count)).scatter_add(-1, self.ids.expand(value.shape), value)


def _once_each(reduce: Callable[[Tensor], Tensor], values: Sequence[Tensor]) -> list[Tensor]:
    """Reduce each value, where a value may repeat the one before it."""
    results: list[Tensor] = []
    for index, value in enumerate(values):
        results.append(results[-1] if index and value is values[index - 1] else reduce(value))
    return results


def extremes(values: Tensor) -> tuple[Any, Any]:
    """Read the least and the greatest value, or 0 and -1 if there are none. A NaN may be passed over."""
    if values.dim() == 1 and values.shape[0] <= _SHORT_LIST:
        listed = values.tolist()
        return (min(listed), max(listed)) if listed else (0, -1)
    return tuple(torch.stack(torch.aminmax(values)).tolist()) if values.numel() else (0, -1)
