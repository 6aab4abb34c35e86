"""Values are paired by position, so labels that pair them otherwise are refused."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from itertools import permutations, zip_longest
from typing import NamedTuple

import numpy as np
import torch

from torch_conrap.frontend import labelled
from torch_conrap.problem.axes import AxisLabels
from torch_conrap.problem.legend import quoted

_NO_LABEL = object()


class Placed(NamedTuple):
    """An argument as the caller gave it. Equal ``axes``, which count from the end, run over the same things.

    A number among those is an axis of the entries.
    """

    name: str
    value: object
    axes: Sequence[Hashable]


class _Axis(NamedTuple):
    """An axis of an argument that has labels."""

    name: str
    runs_over: Hashable
    labels: AxisLabels


def has_labels(value: object) -> bool:
    """Tell whether a value is of a kind that has labels, or a list that holds some."""
    return not torch.compiler.is_compiling() and any(parts_of(Placed("", value, ())))


def parts_of(argument: Placed) -> Iterator[Placed]:
    """Yield an argument that has labels, or those that it lists."""
    name, value, axes = argument
    if isinstance(value, (list, tuple)) and value and not isinstance(value[0], (int, float)):
        for at, item in enumerate(value):
            yield from parts_of(Placed(f"{name}[{at}]", item, axes))
    elif rank := len(labelled.axes_of(value)):
        yield Placed(name, value, axes[-rank:])


def check(arguments: Iterable[Placed], unpaired: Collection[Hashable] = ()) -> dict[Hashable, AxisLabels]:
    """Return the labels of each axis. Raise if two arguments share some, but not all and in the same order."""
    seen: dict[Hashable, list[_Axis]] = {}
    for axis in [axis for argument in arguments for part in parts_of(argument) for axis in _axes(part)]:
        earlier = seen.setdefault(axis.runs_over, [])
        if not any(_are_equal(axis.labels, other.labels) for other in earlier):
            for other in () if axis.runs_over in unpaired else earlier:
                _compare(other, axis)
            earlier.append(axis)
    named = {key: [axis for axis in axes if not labelled.only_counts(axis.labels)] for key, axes in seen.items()}
    for here, elsewhere in permutations([axes for key, axes in named.items() if isinstance(key, int)], 2):
        _check_crossing(here, elsewhere)
    return {key: max(named[key] or axes, key=lambda axis: len(axis.labels)).labels for key, axes in seen.items()}


def check_batch(argument: Placed, dims: Collection[int]) -> None:
    """Raise for a value per entry that would be a batch of problems, though it looks like the data of one."""
    name, value, axes = argument
    own = list(zip(axes, np.shape(value), labelled.axes_of(value), strict=True))  # type: ignore[call-overload]
    for (axis, size, labels), (other, count, others) in permutations(own, 2):
        if not (axis in dims and isinstance(other, int) and other not in dims and count > 1):
            continue
        if size == 1 and labelled.is_frame(value):
            line = "column" if axis == axes[-1] else "row"
            line += "" if labels is None else f" {quoted(labels[0])}"
            raise ValueError(
                f"{name} must have more than one entry along dim, but is a frame with only the {line}, which would "
                f"make {count} problems. Pass that {line} as a Series, or to_numpy() for a batch."
            )
        if size == count and labels is not None and others is not None and set(labels) == set(others):
            raise ValueError(
                f"{name} must hold a value per entry, but has the same labels on two axes, as a covariance has. "
                f"Pass a covariance as the P of solve_qp, or to_numpy() for a batch of {count} problems."
            )


def _axes(part: Placed) -> Iterator[_Axis]:
    every = labelled.axes_of(part.value)
    words = ("index", "columns") if len(every) < 3 else [f"labels along axis {at}" for at in range(len(every))]
    for word, runs_over, labels in zip(words, part.axes, every, strict=False):
        if labels is not None and not (len(labels) == 1 and labelled.only_counts(labels)):  # which only broadcasts
            yield _Axis(f"the {word} of {part.name}", runs_over, labels)


def _are_equal(labels: AxisLabels, others: AxisLabels) -> bool:
    return labels.equals(others) if hasattr(labels, "equals") else labels.tolist() == others.tolist()


def _compare(axis: _Axis, other: _Axis) -> None:
    labels, others = axis.labels.tolist(), other.labels.tolist()
    if set(labels).isdisjoint(others):
        return
    for at, pair in enumerate(zip_longest(labels, others, fillvalue=_NO_LABEL)):
        if len(set(pair)) > 1:  # `!=` has no truth value for pandas' missing label
            found = " and ".join("no label" if label is _NO_LABEL else repr(label) for label in pair)
            raise ValueError(
                f"{axis.name} and {other.name} must have the same labels in the same order, but at position {at} they "
                f"have {found}. Align them with reindex, or pass to_numpy() to pair them by position."
            )


def _check_crossing(here: Sequence[_Axis], elsewhere: Sequence[_Axis]) -> None:
    """Raise if an axis has two sets of labels, of which one belongs to another axis."""
    for axis, paired in permutations(here, 2):
        for other in elsewhere:
            if len(axis.labels) > 1 and set(axis.labels) == set(other.labels) != set(paired.labels):
                raise ValueError(
                    f"{axis.name} must have the labels of {paired.name}, which it is paired with, but has those of "
                    f"{other.name}. Transpose it, or pass to_numpy() to pair them by position."
                )
