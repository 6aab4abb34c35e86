"""Groups that are given by labels, and values that are given for each label."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_conrap.frontend import alignment, arrays, conversion, labelled, sizes
from torch_conrap.problem.axes import AxisLabels, broadcast_named
from torch_conrap.problem.reductions import widest_float

_OPEN = {"at_least": -inf, "at_most": inf}
_SHOWN_LABELS = 8
# What ids are made of, or what is refused as ids with a better message.
_NO_LABELS = (int, float, np.number, np.bool_, Tensor, np.ndarray, list)


class Labels:
    """A limit's ``segments``: an id for each entry, and a label for each id. ``given`` is what the caller passed."""

    def __init__(self, ids: Any, groups: tuple[Hashable, ...], texts: tuple[str, ...], given: object = None) -> None:
        self.ids = ids
        self.groups = groups
        self.texts = texts
        self.given = given

    def __repr__(self) -> str:
        return f"<labels {_listing(self.groups)}>"


def labels_of(segments: Any, ends: Sequence[object], num_segments: object) -> Labels | None:
    """Return the labels in ``segments``, or None if it holds ids. Whole numbers are labels where an end has labels."""
    if isinstance(segments, Labels):
        return segments
    others = [end for end in ends if not isinstance(end, (float, int, np.ndarray))]
    is_keyed = any([isinstance(end, Mapping) or _keys_of(end) is not None for end in others])  # noqa: C419
    if labelled.is_categorical(segments):
        categorical = getattr(segments, "array", segments)
        if not is_keyed and num_segments is not None and np.asarray(categorical).dtype.kind in "iu":
            return None
        if not is_keyed and categorical.categories.dtype.kind == "i" and -1 in categorical.categories:
            categorical = categorical.remove_categories(-1)
        return _labels(categorical.codes.astype(np.int64), categorical.categories.tolist(), segments)
    items = _items_of(segments, is_keyed)
    if items is None:
        return None
    are_ids = not any([labelled.is_missing(item) or not isinstance(item, _NO_LABELS) for item in items])  # noqa: C419
    if are_ids and not is_keyed:
        return None
    items = [None if item == -1 else item for item in items] if are_ids else items
    try:
        groups = sorted({item for item in items if not labelled.is_missing(item)})
    except TypeError as error:
        raise TypeError(f"segments must be 1-D, with labels that can be sorted, got {segments!r:.80}") from error
    count = arrays.as_python(num_segments)
    if are_ids and isinstance(count, int) and all([0 <= label < count for label in groups]):  # noqa: C419
        sizes.check_groups(count, is_given=True)
        groups = sorted({*range(count), *groups})
    places = {label: at for at, label in enumerate(groups)}
    ids = [places.get(item, -1) for item in items]
    return _labels(ids if torch.compiler.is_compiling() else np.array(ids, np.int64), groups, segments)


def by_label(name: str, end: Any, labels: Labels | None, title: str) -> Any:
    """Return an end as a mapping or in the groups' order, once its labels are checked."""
    if labels is None:
        if isinstance(end, Mapping):
            raise TypeError(
                f"{name} of {title} can be a mapping only with segments that hold its keys, got {end!r:.80}"
            )
        return end
    if isinstance(end, Mapping):
        _check_keys(f"{name} of {title}", list(end), labels.groups)
        return end
    if (keys := _keys_of(end)) is None:
        return end
    _check_keys(f"{name} of {title}", keys.tolist(), labels.groups)
    if len(keys) == 1 < min(len(end), len(labels.groups)) and labelled.only_counts(keys):
        raise ValueError(
            f"{name} of {title} must have a column for each group, but has one without a name. "
            "Pass that column as a Series, or name it after its group."
        )
    # One with a gap keeps its labels for the error, which only a call can raise.
    if len(end.shape) > 1 or labelled.gaps_in(end).any():
        return labelled.reindexed(end, labels.groups, _OPEN[name])
    values = np.asarray(end)
    # A float32 keeps its type, which says how much of it is rounding.
    if values.dtype == np.float32:
        return dict(zip(keys.tolist(), values, strict=True))
    return arrays.Column(zip(keys.tolist(), values.tolist(), strict=True))


def per_group(name: str, end: Any, labels: Labels, title: str) -> Any:
    """Return an end with a value for each group along its last axis, where it was given ``by_label``."""
    if isinstance(end, float) or not isinstance(end := by_label(name, end, labels, title), Mapping):
        return end
    values = [end.get(label, _OPEN[name]) for label in labels.groups]
    if all([conversion.is_number(value) for value in values]):  # noqa: C419
        return values
    named = [(f"{name}['{text}'] of {title}", x) for text, x in zip(labels.texts, values, strict=True)]
    device = conversion.common_device(named)
    dtype = widest_float(device)
    parts = [conversion.as_operand(label, arrays.whole(label, x), dtype, device) for label, x in named]
    tensors = [x if isinstance(x, Tensor) else torch.full((), x, dtype=dtype, device=device) for x in parts]
    broadcast_named([(label, x.shape) for (label, _), x in zip(named, tensors, strict=True)])
    return torch.stack(torch.broadcast_tensors(*tensors), -1)


def places_by_id(name: str, keys: AxisLabels, ids: Tensor, count: int) -> Tensor:
    """Return where the value of each of the option's ``segments`` is, among those with some labels."""
    _check_keys(name, keys.tolist(), range(count))
    places = torch.full((count,), -1, device=ids.device)
    places[[int(key) for key in keys.tolist()]] = torch.arange(len(keys), device=ids.device)
    if len(left_out := ids[torch.isin(ids, (places < 0).nonzero())]):
        raise ValueError(f"{name} must have a label for each id in segments, but lacks {int(left_out[0])}")
    return places.clamp(min=0)  # a segment without entries takes any value


def _labels(ids: object, groups: Sequence[Hashable], given: object) -> Labels:
    own = tuple([arrays.as_python(label) if isinstance(label, (np.number, np.str_)) else label for label in groups])
    texts = tuple([str(label) for label in own])
    if len(set(texts)) < len(texts):  # summaries and stored modules know a group by its text
        ((repeated, _),) = Counter(texts).most_common(1)
        alike = [label for label in own if str(label) == repeated]
        raise ValueError(f"segments must have labels that print differently, got {_listing(alike)}")
    return Labels(ids, own, texts, given)


def _items_of(segments: Any, is_keyed: bool) -> list[Any] | None:
    """Return the entries' labels, or None where the type of ``segments`` rules out that it has any."""
    if isinstance(segments, (list, tuple, range)):
        return list(segments)
    if isinstance(segments, Tensor) or (torch.compiler.is_compiling() and isinstance(segments, np.ndarray)):
        return segments.tolist() if is_keyed and segments.ndim == 1 else None
    if not hasattr(segments, "__array__") or (array := np.asanyarray(segments)).ndim != 1:
        return None
    if array.dtype.kind in "iub" and not is_keyed:
        return None
    if labelled.is_pandas(segments):
        return list(segments)
    # NumPy would turn a date into a count of nanoseconds.
    return list(array) if array.dtype.kind in "mM" else array.tolist()


def _keys_of(end: object) -> AxisLabels | None:
    """Return the labels along the last axis of an end, if it has any."""
    axes = labelled.axes_of(end)
    if alignment.has_labels(end) and (not axes or (axes[-1] is None and any(own is not None for own in axes))):
        raise ValueError(
            f"an end per group must have its labels along its last axis, or have none, got {end!r:.80}. "
            "Pass a frame with a column for each group, or an array in the order of the groups."
        )
    return axes[-1] if axes else None


def _check_keys(name: str, keys: list[Hashable], groups: Sequence[Hashable]) -> None:
    known = groups if isinstance(groups, range) else set(groups)
    seen = set()
    for key in keys:
        if key in seen:
            raise ValueError(f"{name} must have each label once, got {key!r} again")
        if key not in known:
            raise ValueError(
                f"{name} has the label {key!r}, which no entry has. Theirs are {_listing(groups)}. "
                "To pair values with groups by position, pass an array."
            )
        seen.add(key)


def _listing(groups: Sequence[Hashable]) -> str:
    return ", ".join(map(repr, groups[:_SHOWN_LABELS])) + (" and more" if len(groups) > _SHOWN_LABELS else "")
