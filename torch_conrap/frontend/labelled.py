"""Reading the labels of pandas', xarray's and polars' data, without importing any of them."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_conrap.problem.axes import AxisLabels

_PLAIN = (Tensor, float, int, type(None), np.ndarray)


def axes_of(value: Any) -> list[AxisLabels | None]:
    """Return the labels along each axis of a value, or no axes for a kind of data that has none."""
    if isinstance(value, _PLAIN):
        return []
    if _is(value, "pandas", "Series") or _is(value, "pandas", "DataFrame"):
        return list(value.axes)
    if _is(value, "polars", "DataFrame"):
        return [None, np.array(value.columns, object)]
    if _is(value, "xarray", "DataArray"):
        return [_coordinate(value, dim) for dim in value.dims]
    return []


def is_frame(value: object) -> bool:
    """Tell whether a value is a table with named columns."""
    return _is(value, "pandas", "DataFrame") or _is(value, "polars", "DataFrame")


def is_categorical(value: Any) -> bool:
    """Tell whether a value is one of pandas' categoricals, or a Series or an index of one."""
    return _is(getattr(value, "dtype", None), "pandas", "CategoricalDtype")


def is_pandas(value: object) -> bool:
    """Tell whether a value is one of pandas' own."""
    return type(value).__module__.partition(".")[0] == "pandas"


def only_counts(labels: AxisLabels) -> bool:
    """Tell whether labels are those that pandas gives where the caller gave none."""
    return _is(labels, "pandas", "RangeIndex") and (not len(labels) or (labels[0], labels[-1]) == (0, len(labels) - 1))


def is_missing(item: Any) -> bool:
    """Tell whether one value or label is None, NaN or one of pandas' missing values."""
    if isinstance(item, (str, int, Tensor, np.ndarray)):
        return False
    return item is None or type(item).__name__ == "NAType" or bool(item != item)


def gaps_in(value: object) -> NDArray[np.bool_]:
    """Tell which of the values in an array-like are missing."""
    array = np.asarray(value)
    return np.vectorize(is_missing, [bool])(array) if array.dtype == object else array != array


def reindexed(value: Any, keys: Sequence[Hashable], fill: float) -> object:
    """Return a value with some ``keys`` along its last axis. Polars has no such step: it gives a mapping of columns."""
    if _is(value, "polars", "DataFrame"):
        return {column.name: column.to_numpy() for column in value}
    if _is(value, "xarray", "DataArray"):
        dim = value.dims[-1]
        return value.assign_coords({dim: _coordinate(value, dim).values}).reindex({dim: list(keys)}, fill_value=fill)
    return value.reindex(list(keys), axis=value.ndim - 1, fill_value=fill)


def _coordinate(array: Any, dim: Hashable) -> Any:
    if dim in array.indexes:
        return array.indexes[dim]
    return next((each.to_index() for each in array.coords.values() if each.dims == (dim,)), None)


def _is(value: object, library: str, kind: str) -> bool:
    if torch.compiler.is_compiling() or (module := sys.modules.get(library)) is None:
        return False
    return isinstance(value, getattr(module, kind))
