"""The arguments of a call that have labels, each with what its axes run over."""

from collections.abc import Hashable, Sequence

from torch import Tensor

from torch_conrap.frontend import alignment, arrays, gaps, labelled, labels
from torch_conrap.frontend.alignment import Placed
from torch_conrap.frontend.argument import ENTRY, PER_ENTRY, PER_PROBLEM, PER_TABLE, Argument
from torch_conrap.problem.axes import Axes, AxisLabels
from torch_conrap.problem.coupling import holds_ids

# What the axes of a value per entry run over. No array has more.
EVERY = tuple(range(-64, 0))
# The axis of a value per problem that stands for `dim`: it has one value, or one for each segment.
_SEGMENTS = "segments"


def have_labels(arguments: Sequence[Argument]) -> bool:
    """Tell whether any of the arguments has labels."""
    return any([alignment.has_labels(x) for each in arguments for x in each.sources or [each.given]])  # noqa: C419


class Placement:
    """Refuses labels that disagree with the places of their values, and keeps the others as the ``legend``."""

    def __init__(self, arguments: Sequence[Argument], axes: Axes, *, has_segments: bool) -> None:
        self._axes = axes
        self._parts = [(each, part) for each in arguments for part in _parts_of(each, axes, has_segments)]
        for argument, part in self._parts:
            if argument.axes == PER_ENTRY:
                alignment.check_batch(part, axes.dims)
            if argument.name in ("mask", "segments"):
                gaps.check(part)
        found = alignment.check([part for _, part in self._parts], [_SEGMENTS] if has_segments else [])
        self.legend: tuple[tuple[Hashable, AxisLabels], ...] = tuple(found.items())

    def check_gaps(self, present: Tensor | None) -> None:
        """Refuse a missing value that counts. A limit's ends do whatever is ``present``, unless they are a plan's."""
        for argument, part in self._parts:
            if not (argument.name == "mask" or holds_ids(argument.name)):
                always_counts = argument.is_end() and not isinstance(argument.axes[-1], int)
                gaps.check(part, None if always_counts else present)

    def order_by_ids(self, ids: Tensor, count: int) -> None:
        """Bring each value per segment into the order of the ids."""
        for argument, part in self._parts:
            keys = dict(zip(part.axes, labelled.axes_of(part.value), strict=True)).get(_SEGMENTS)
            if keys is not None and part.value is not argument.given:
                raise ValueError(f"{part.name} has labels for the segments, so it must be in a frame, and not a list")
            if keys is not None:
                places = labels.places_by_id(part.name, keys, ids, count)
                argument.value = argument.value.index_select(self._axes.dims[0], places)


def _parts_of(argument: Argument, axes: Axes, has_segments: bool) -> list[Placed]:
    batch = [axis for axis in EVERY if axis not in axes.dims]
    every: Sequence[Hashable]
    if argument.is_per_entry():
        every = [*EVERY, argument.name] if argument.axes == PER_TABLE else EVERY
    elif argument.axes != PER_PROBLEM:
        # The sources of an end are the values of a mapping, which lack the axis of the groups.
        own = () if argument.sources and argument.is_end() else argument.axes
        every = [*batch, *[axes.dims[-1] if axis == ENTRY else axis for axis in own]]
    elif not has_segments and axes.has_batch_axes(arrays.shape_of(argument.given)):
        every = batch
    else:
        every = [_SEGMENTS if axis in axes.dims else axis for axis in EVERY]
    values = argument.sources or [argument.given]
    return [part for value in values for part in alignment.parts_of(Placed(argument.label, value, every))]
