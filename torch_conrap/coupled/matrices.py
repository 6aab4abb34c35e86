"""The three forms of the matrix ``P``. All act on the last axis of vectors, and broadcast over the others."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_conrap.backends.cpu.loops import Floats, Places
from torch_conrap.coupled.model import Model, as_array
from torch_conrap.terms.base import Parameter


@dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix ``diag(diagonal) + factors @ factors.mT``, which is never formed.

    ``diagonal >= 0`` broadcasts to ``(..., n)``; ``factors`` has shape ``(..., n, k)``.
    """

    diagonal: Parameter
    factors: Parameter


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner product of each row, as a column."""
    return (a * b).sum(-1, keepdim=True)


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """Return ``matrix @ x`` for vectors on the last axis, without a copy of a matrix that several of them share."""
    if matrix.dim() == 3 and x.dim() == 2:
        transposed = matrix.transpose(-1, -2)
        return x @ transposed[0] if matrix.shape[0] == 1 else (x.unsqueeze(-2) @ transposed).squeeze(-2)
    return torch.einsum("...ij,...j->...i", matrix, x)


def added_by_id(value: Tensor, ids: Tensor, count: int) -> Tensor:
    """Return the sum of the values that have each id."""
    return value.new_zeros((*value.shape[:-1], count)).scatter_add(-1, ids.expand(value.shape), value)


def picked(value: Tensor, ids: Tensor) -> Tensor:
    """Return ``value[..., ids]``, several times faster."""
    return value.gather(-1, ids.expand(*value.shape[:-1], -1))


def outer_product(left: Tensor, right: Tensor, like: Tensor) -> Tensor:
    """Return ``left right'``, flattened, for each problem of a flat batch, or their sum if they share ``like``."""
    if like.shape[0] == 1:
        return (left.transpose(0, 1) @ right).reshape(1, left.shape[1] * right.shape[1])
    return (left.unsqueeze(-1) * right.unsqueeze(-2)).reshape(left.shape[0], left.shape[1] * right.shape[1])


def nonzeros_of(matrices: Floats) -> tuple[Places, Places, Floats]:
    """Return the rows, the columns and the values of the places at which some matrix of a flat batch is not 0."""
    flat = matrices.reshape(len(matrices), -1)
    places = np.flatnonzero(flat.any(0))
    return *np.divmod(places, matrices.shape[-1]), flat.take(places, 1)


class Coordinates(NamedTuple):
    """A sparse matrix. A batch shares the places, and repeated ones add up."""

    rows: Tensor
    columns: Tensor
    values: Tensor


class Dense:
    """A symmetric matrix held in full."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self._sizes: Tensor | None = None

    def diagonal(self) -> Tensor:
        """Return the diagonal."""
        return self.matrix.diagonal(dim1=-2, dim2=-1)

    def times(self, x: Tensor) -> Tensor:
        """Return ``P x``."""
        return times(self.matrix.transpose(-1, -2), x)

    def magnitude(self, x: Tensor) -> Tensor:
        """Return the size of the sums in ``P x``, which sets their rounding."""
        self._sizes = self.matrix.abs() if self._sizes is None else self._sizes
        return times(self._sizes.transpose(-1, -2), x.abs())

    def gradient(self, v: Tensor, x: Tensor) -> Tensor:
        """Return the gradient of ``v' P x`` in the operand that holds the matrix."""
        return outer_product(v, x, self.matrix)

    def write(self, model: Model) -> None:
        """Add the matrix to a model's objective."""
        model.dense = as_array(self.matrix)


class Factored:
    """``factors @ factors.mT``. Every operation is linear in ``n``. The methods are those of ``Dense``."""

    def __init__(self, factors: Tensor) -> None:
        self.factors = factors

    def diagonal(self) -> Tensor:
        return torch.linalg.vector_norm(self.factors, dim=-1).square()

    def times(self, x: Tensor) -> Tensor:
        return times(self.factors, self._loadings(x))

    def magnitude(self, x: Tensor) -> Tensor:
        return Factored(self.factors.abs()).times(x.abs())

    def gradient(self, v: Tensor, x: Tensor) -> Tensor:
        return outer_product(v, self._loadings(x), self.factors) + outer_product(x, self._loadings(v), self.factors)

    def write(self, model: Model) -> None:
        """Each factor gets a variable for its loading, whose square is the cost."""
        factors = as_array(self.factors)
        _, rows = model.add_defined(factors.shape[-1], 1.0, lambda x, _: ((x[:, None] @ factors)[:, 0],) * 2)
        entries, columns, values = nonzeros_of(factors)
        model.add_terms(rows[columns], entries, values)

    def _loadings(self, x: Tensor) -> Tensor:
        return times(self.factors.transpose(-1, -2), x)


class Sparse:
    """A symmetric matrix, with both its triangles. The methods are those of ``Dense``."""

    def __init__(self, given: Coordinates, length: int) -> None:
        self.given = given
        self.length = length
        self._diagonal: Tensor | None = None

    def diagonal(self) -> Tensor:
        rows, columns, values = self.given
        if self._diagonal is None:
            self._diagonal = added_by_id(values * (rows == columns), rows, self.length)
        return self._diagonal

    def times(self, x: Tensor) -> Tensor:
        rows, columns, values = self.given
        return added_by_id(values * picked(x, columns), rows, self.length)

    def magnitude(self, x: Tensor) -> Tensor:
        return Sparse(self.given._replace(values=self.given.values.abs()), self.length).times(x.abs())

    def gradient(self, v: Tensor, x: Tensor) -> Tensor:
        return picked(v, self.given.rows) * picked(x, self.given.columns)

    def write(self, model: Model) -> None:
        rows, columns, values = self.given
        model.add_hessian(rows.numpy(force=True), columns.numpy(force=True), as_array(values))


Matrix: TypeAlias = Dense | Factored | Sparse
