"""Sparse matrices of PyTorch and of SciPy, taken apart into dense vectors."""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torch_conrap.coupled.matrices import Coordinates
from torch_conrap.frontend import arrays, conversion
from torch_conrap.problem.reductions import widest_float

# With at most this many places per stored value, the dense form takes about three times the memory, and is faster.
_PLACES_PER_VALUE = 10


class Nonzeros(NamedTuple):
    """A sparse matrix. The ``values`` are as the caller holds them, and those at repeated places add up."""

    rows: Tensor
    columns: Tensor
    values: object
    shape: tuple[int, ...]

    def coordinates(self) -> Coordinates:
        """Return the matrix with its values in the widest type."""
        device = self.rows.device
        values = conversion.as_operand("a sparse matrix", self.values, widest_float(device), device)
        return Coordinates(self.rows, self.columns, cast(Tensor, values))


def read(label: str, matrix: Any) -> tuple[object, list[object]]:
    """Return a matrix as ``Nonzeros``, or dense if that takes little more memory, and what that was made from."""
    is_quick = not torch.compiler.is_compiling() and _is_from_scipy(matrix) and matrix.dtype == np.float64
    if is_quick and len(matrix.shape) == 2 and _is_nearly_full(matrix.shape, matrix.nnz):
        return matrix.toarray(), []
    nonzeros = _nonzeros_of(label, matrix)
    if nonzeros is None:
        return matrix, []
    if not _is_nearly_full(nonzeros.shape, nonzeros.rows.shape[0]):
        return nonzeros, [nonzeros.values]
    rows, columns, values = nonzeros.coordinates()
    height, width = nonzeros.shape
    dense = values.new_zeros(height * width).index_add(0, rows * width + columns, values)
    return dense.view(height, width), [nonzeros.values]


def _is_nearly_full(shape: tuple[int, ...], count: int) -> bool:
    return shape[0] * shape[1] <= _PLACES_PER_VALUE * count


def _nonzeros_of(label: str, matrix: Any) -> Nonzeros | None:
    """Take a matrix apart, if it is sparse."""
    if isinstance(matrix, Tensor):
        if matrix.layout == torch.strided or matrix.is_nested:
            return None
        if matrix.dim() != 2 or matrix.dense_dim():
            found = f"shape {tuple(matrix.shape)} with {matrix.dense_dim()} dense axes"
            raise ValueError(f"{label} must have two sparse axes and no others, since a batch shares it; got {found}")
        coordinates = matrix.to_sparse_coo().coalesce()
        # Copies, as `torch.compile` fails on a view of a sparse tensor when it resumes its graph.
        rows, columns = coordinates.indices().clone()
        return Nonzeros(rows, columns, coordinates.values().clone(), tuple(matrix.shape))
    if not _is_from_scipy(matrix):
        return None
    if len(matrix.shape) != 2:
        raise ValueError(f"{label} must have two axes, got a sparse array of shape {matrix.shape}")
    # The usual formats are read by their attributes, which a compiler can follow.
    matrix = matrix if matrix.format in ("csr", "csc", "coo") else matrix.tocoo()
    values = arrays.whole(label, matrix.data)
    if matrix.format == "coo":
        return Nonzeros(_ids(matrix.coords[0]), _ids(matrix.coords[1]), values, matrix.shape)
    minor = _ids(matrix.indices)
    if torch.compiler.is_compiling():
        major = torch.repeat_interleave(_ids(matrix.indptr).diff(), output_size=minor.shape[0])
    else:
        major = _ids(np.arange(len(matrix.indptr) - 1).repeat(matrix.indptr[1:] - matrix.indptr[:-1]))
    return Nonzeros(*((major, minor) if matrix.format == "csr" else (minor, major)), values, matrix.shape)


def _is_from_scipy(value: object) -> bool:
    return hasattr(value, "tocoo") and hasattr(value, "format")


def _ids(array: object) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=np.int64))
