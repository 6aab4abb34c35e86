"""Data as people hold it: NumPy arrays and scalars, masked arrays, and whatever has ``__array__``."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_conrap.frontend.labelled import gaps_in, is_missing

_AS_THEY_ARE = (Tensor, float, int, str, type(None))


class Column(dict[Hashable, object]):
    """An end that came as a Series or the like. Its plain numbers count for the result's type as that would."""


def as_python(value: Any) -> Any:
    """Return a NumPy scalar or 0-d array as the Python value, and anything else as it is."""
    if isinstance(value, _AS_THEY_ARE) and not isinstance(value, np.generic):
        return value
    is_scalar = isinstance(value, np.generic) or (type(value) is np.ndarray and value.ndim == 0)
    return value.item() if is_scalar else value


def as_flag(label: str, value: object) -> bool:
    """Return an argument that must be True or False."""
    flag = as_python(value)
    if not isinstance(flag, bool):
        raise TypeError(f"{label} must be True or False, got {flag!r:.80}")
    return flag


def unmask(value: object) -> tuple[object, NDArray[np.bool_] | None]:
    """Return array-like data as a plain array, and where it was masked if anywhere. Anything else stays as it is."""
    if isinstance(value, _AS_THEY_ARE) or torch.compiler.is_compiling():
        return value, None
    if type(value) is np.ndarray and value.dtype.char not in "Og":  # neither objects nor long doubles
        return value, None
    if isinstance(value, np.generic):
        return float(value) if isinstance(value, np.floating) else value.item(), None
    if isinstance(value, (list, tuple)) and _holds_arrays(value):
        try:
            value = _stacked(value)
        except ValueError:  # ragged, which the conversion of lists reports
            return value, None
    if not hasattr(value, "__array__"):
        return value, None
    array = np.asanyarray(value)
    hidden = np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
    array = np.asarray(array if hidden is None else np.ma.filled(array, 0))
    if array.dtype == object and all(isinstance(item, (bool, np.bool_)) for item in array.flat):
        return array.astype(bool), hidden
    if array.dtype == object and all(isinstance(item, (Real, np.bool_)) or is_missing(item) for item in array.flat):
        array = np.where(gaps_in(array), np.nan, array).astype(np.float64)
    return array.astype(np.float64) if array.dtype == np.longdouble else array, hidden


def whole(label: str, value: object) -> Any:
    """Return ``unmask`` of an argument from which nothing can be left out."""
    value, hidden = unmask(value)
    if hidden is not None:
        raise ValueError(f"{label} must have no masked values, got {int(hidden.sum())}; fill them, or pass mask")
    return value


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of a tensor, an array or nested lists, without converting them."""
    if isinstance(value, (list, tuple, range)):
        return len(value), *(shape_of(value[0]) if len(value) else ())
    if isinstance(value, (Tensor, np.ndarray)):
        return tuple(value.shape)
    return np.shape(value) if _is_array_like(value) else ()


def epsilon_of(value: object) -> float:
    """Return the epsilon of array-like data, which for a frame is that of its coarsest column, or else 0."""
    if not _is_array_like(value):
        return 0.0
    types = list(value.dtypes) if hasattr(value, "columns") and hasattr(value, "dtypes") else []
    types = [getattr(own, "numpy_dtype", own) for own in types or [getattr(value, "dtype", None)]]
    types = [own for own in types if isinstance(own, np.dtype)] or [np.asarray(value).dtype]
    return max([0.0, *[float(np.finfo(own).eps) for own in types if own.kind == "f"]])


def _is_array_like(value: object) -> bool:
    return not (isinstance(value, _AS_THEY_ARE) or torch.compiler.is_compiling()) and hasattr(value, "__array__")


def _holds_arrays(value: object) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_holds_arrays(item) for item in value if not isinstance(item, _AS_THEY_ARE))
    return hasattr(value, "__array__") and type(value) is not np.ndarray and not isinstance(value, np.generic)


def _stacked(value: object) -> NDArray[np.generic]:
    return np.ma.stack([*map(_stacked, value)]) if isinstance(value, (list, tuple)) and value else np.ma.asarray(value)
