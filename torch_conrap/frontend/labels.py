"""Groups that are given by labels, and ends that are given for each label."""

import sys
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_conrap.frontend import arrays, conversion
from torch_conrap.problem.axes import broadcast_named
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
    """Return the labels in ``segments``, or None if it holds ids. Whole numbers are labels where an end maps them."""
    if isinstance(segments, Labels):
        return segments
    is_mapped = any([isinstance(end, Mapping) for end in ends])  # noqa: C419
    if _is_pandas(segments) and str(getattr(segments, "dtype", "")) == "category":
        categorical = getattr(segments, "array", segments)
        if is_mapped or not _served_as_ids(categorical, ends, num_segments):
            return _labels(categorical.codes.astype(np.int64), categorical.categories.tolist(), segments)
        return None
    indexed = [end for end in ends if _has_index(end)] if num_segments is None else []
    items = _items_of(segments, is_mapped or len(indexed) > 0)
    if items is None:
        return None
    if not any([_is_missing(item) or not isinstance(item, _NO_LABELS) for item in items]):  # noqa: C419
        if not is_mapped and _fit_by_position(indexed, items):
            return None
        items = [None if item == -1 else item for item in items]
    try:
        groups = sorted({item for item in items if not _is_missing(item)})
    except TypeError as error:
        raise TypeError(f"segments must be 1-D, with labels that can be sorted, got {segments!r:.80}") from error
    places = {label: at for at, label in enumerate(groups)}
    ids = [places.get(item, -1) for item in items]
    return _labels(ids if torch.compiler.is_compiling() else np.array(ids, np.int64), groups, segments)


def by_label(name: str, end: Any, labels: Labels | None, title: str) -> Any:
    """Return an end with a Series as a mapping and a frame in the groups' order, once its labels are checked."""
    if labels is None:
        if isinstance(end, Mapping):
            raise TypeError(
                f"{name} of {title} can be a mapping only with segments that hold its keys, got {end!r:.80}"
            )
        return end
    if isinstance(end, Mapping):
        _check_known(name, list(end), labels, title)
        return end
    if not _has_index(end):
        return end
    keys = end.axes[-1]
    if keys.has_duplicates:
        raise ValueError(f"{name} of {title} must have each label once, got {keys[keys.duplicated()][0]!r} again")
    _check_known(name, keys.tolist(), labels, title)
    if end.ndim > 1:
        return end.reindex(columns=list(labels.groups), fill_value=_OPEN[name])
    # A float32 keeps its type, which says how much of it is rounding.
    return {
        key: x if isinstance(x, np.float32) else arrays.as_python(x) for key, x in zip(keys, end.array, strict=True)
    }


def per_group(name: str, end: Any, labels: Labels, title: str) -> Any:
    """Return an end with a value for each group along its last axis, where it was given ``by_label``."""
    if not isinstance(end := by_label(name, end, labels, title), Mapping):
        return end
    values = [end.get(label, _OPEN[name]) for label in labels.groups]
    if all([conversion.is_number(value) for value in values]):  # noqa: C419
        return values
    labelled = [(f"{name}['{text}'] of {title}", x) for text, x in zip(labels.texts, values, strict=True)]
    device = conversion.common_device(labelled)
    dtype = widest_float(device)
    parts = [conversion.as_operand(label, arrays.whole(label, x), dtype, device) for label, x in labelled]
    tensors = [x if isinstance(x, Tensor) else torch.full((), x, dtype=dtype, device=device) for x in parts]
    broadcast_named([(label, x.shape) for (label, _), x in zip(labelled, tensors, strict=True)])
    return torch.stack(torch.broadcast_tensors(*tensors), -1)


def _labels(ids: object, groups: Sequence[Hashable], given: object) -> Labels:
    own = tuple([arrays.as_python(label) if isinstance(label, (np.number, np.str_)) else label for label in groups])
    texts = tuple([str(label) for label in own])
    if len(set(texts)) < len(texts):  # summaries and stored modules know a group by its text
        ((repeated, _),) = Counter(texts).most_common(1)
        alike = [label for label in own if str(label) == repeated]
        raise ValueError(f"segments must have labels that print differently, got {_listing(alike)}")
    return Labels(ids, own, texts, given)


def _items_of(segments: Any, may_be_mapped: bool) -> list[Any] | None:
    """Return the entries' labels, or None where the type of ``segments`` rules out that it has any."""
    if isinstance(segments, (list, tuple, range)):
        return list(segments)
    if isinstance(segments, Tensor) or (torch.compiler.is_compiling() and isinstance(segments, np.ndarray)):
        return segments.tolist() if may_be_mapped and segments.ndim == 1 else None
    if not hasattr(segments, "__array__") or (array := np.asanyarray(segments)).ndim != 1:
        return None
    if array.dtype.kind in "iub" and not may_be_mapped:
        return None
    # NumPy would turn a date into a count of nanoseconds.
    return list(segments) if _is_pandas(segments) or array.dtype.kind in "mM" else array.tolist()


def _fit_by_position(ends: Sequence[Any], ids: list[Any]) -> bool:
    """Tell whether each end has one value, or one for each id."""
    if not ends or not all(isinstance(each, (int, np.integer)) for each in ids):
        return True
    count = 1 + max(ids, default=-1)
    return all(end.shape[-1] in (1, count) for end in ends)


def _served_as_ids(categorical: Any, ends: Sequence[Any], num_segments: object) -> bool:
    """Tell whether a call counts on whole categories as ids: it has the id -1, or a size that fits the ids."""
    values = np.asarray(categorical)
    if values.dtype.kind not in "iu" or not len(values):
        return False
    fits = [np.shape(end)[-1:] == (values.max() + 1,) for end in ends if hasattr(end, "__len__")]
    return values.min() == -1 or (values.min() >= 0 and (num_segments is not None or any(fits)))


def _check_known(name: str, keys: list[Hashable], labels: Labels, title: str) -> None:
    known = list(labels.groups)
    if isinstance(labels.ids, np.ndarray) and not torch.compiler.is_compiling():  # a category may be unused
        known = [known[at] for at in np.unique(labels.ids).tolist() if at >= 0]
    is_known = set(known)
    for key in keys:
        if key not in is_known:
            raise ValueError(
                f"{name} of {title} has the label {key!r}, which no entry has. Theirs are {_listing(known)}."
            )


def _listing(groups: Sequence[Hashable]) -> str:
    return ", ".join(map(repr, groups[:_SHOWN_LABELS])) + " and more" * (len(groups) > _SHOWN_LABELS)


def _is_missing(label: Any) -> bool:
    if isinstance(label, (str, int, Tensor, np.ndarray)):
        return False
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def _has_index(value: object) -> bool:
    return _is_pandas(value) and hasattr(value, "axes")


def _is_pandas(value: object) -> bool:
    if torch.compiler.is_compiling() or (pandas := sys.modules.get("pandas")) is None:
        return False
    kinds = pandas.Series, pandas.DataFrame, pandas.Index, pandas.api.extensions.ExtensionArray
    return isinstance(value, kinds)
