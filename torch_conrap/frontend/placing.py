"""The arguments of a call that have labels, each with what its axes run over."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torch_conrap.frontend import alignment, arrays, gaps, labelled, labels
from torch_conrap.frontend.alignment import Placed
from torch_conrap.frontend.request import Further
from torch_conrap.problem.axes import Axes, AxisLabels
from torch_conrap.problem.coupling import DENSE, has_own_axis, role_of
from torch_conrap.terms.tables import holds_table

# What the axes of a value per entry run over. No array has more.
EVERY = tuple(range(-64, 0))
# The axis of a value per problem that stands for `dim`: it has one value, or one for each segment.
_SEGMENTS = "segments"


def have_labels(given: Mapping[str, object], further: Further) -> bool:
    """Tell whether any of the arguments has labels."""
    if torch.compiler.is_compiling():
        return False
    values = [each for name, value in given.items() for each in further.mapped.get(name, [value])]
    return any(map(alignment.has_labels, values))


class Placement:
    """Refuses labels that disagree with the places of their values, and keeps the others as the ``legend``.

    ``given`` has the arguments by the names of their operands, and ``titles`` what the caller calls those.
    """

    def __init__(
        self,
        given: Mapping[str, object],
        titles: Mapping[str, str],
        per_problem: Collection[str],
        further: Further,
        axes: Axes,
    ) -> None:
        self._given = given
        self._per_problem = per_problem
        self._further = further
        self._axes = axes
        self._parts = [(name, part) for name in given for part in self._parts_of(name, titles[name])]
        for name, part in self._parts:
            if name in further.per_entry or not (name in per_problem or has_own_axis(name)):
                alignment.check_batch(part, axes.dims)
            if name in ("mask", "segments"):
                gaps.check(part)
        read_by_label = [_SEGMENTS] * (given["segments"] is not None)
        found = alignment.check([part for _, part in self._parts], read_by_label)
        self.legend: tuple[tuple[Hashable, AxisLabels], ...] = tuple(found.items())

    def with_gaps(self) -> list[tuple[Placed, bool]]:
        """Return the arguments that have a missing value, and whether a mask can excuse it."""
        ends = () if self._further.is_plan else (":at_least", ":at_most")  # which hold whatever is masked
        return [
            (part, not name.endswith(ends))
            for name, part in self._parts
            if name not in self._further.ids and labelled.gaps_in(part.value).any()
        ]

    def orders(self, ids: Tensor, count: int) -> Iterator[tuple[str, Tensor]]:
        """Yield the name of each value per segment, with the place in it of each id's value."""
        for name, part in self._parts:
            keys = dict(zip(part.axes, labelled.axes_of(part.value), strict=True)).get(_SEGMENTS)
            if keys is not None and part.value is not self._given[name]:
                raise ValueError(f"{part.name} has labels for the segments, so it must be in a frame, and not a list")
            if keys is not None:
                yield name, labels.places_by_id(part.name, keys, ids, count)

    def _parts_of(self, name: str, title: str) -> list[Placed]:
        value = self._given[name]
        if name in self._further.mapped:  # whose values lack the axis of the groups
            wholes = [Placed(title, each, self._batch()) for each in self._further.mapped[name]]
        else:
            wholes = [Placed(title, value, self._axes_of(name))] if alignment.has_labels(value) else []
        return [part for whole in wholes for part in alignment.parts_of(whole)]

    def _axes_of(self, name: str) -> Sequence[Hashable]:
        """Return what the axes of an argument run over: an axis of the entries, or something of its own."""
        dims = self._axes.dims
        batch = self._batch()
        role, _, part = name.partition(":")
        if name.endswith("segments"):
            return [dims[-1]]
        if holds_table(name):
            return [*EVERY, name]
        if name in self._further.per_entry or not (part or name in self._per_problem):
            return EVERY
        if role == "P":
            return [*batch, dims[-1], dims[-1] if name == DENSE else name]
        if part == "matrix":
            return [*batch, role, dims[-1]]
        if part and self._further.is_plan:
            return [*batch, -2 if role == role_of(0) else -1]
        if any(f"{role}:{kind}" in self._given for kind in ("segments", "matrix", "sparse")):
            return [*batch, role]
        if self._given["segments"] is None and self._axes.has_batch_axes(arrays.shape_of(self._given[name])):
            return batch
        return [_SEGMENTS if axis in dims else axis for axis in EVERY]

    def _batch(self) -> list[int]:
        return [axis for axis in EVERY if axis not in self._axes.dims]
