"""The factorisation of a large basis, which the compiled loops ask for: LAPACK's or SuperLU's, with pivoting."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray

from torch_conrap.backends.cpu.loops import Floats, Places
from torch_conrap.coupled.active.inverse import Inverse
from torch_conrap.coupled.active.matrix import Matrix
from torch_conrap.coupled.tolerances import DEPENDENT_PIVOT, NUDGE

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix

# Each round of equilibration halves the exponent of an imbalance.
_ROUNDS = 4
# A diagonal pivot is taken if it is at least this share of its column, which keeps the factors sparse.
_PIVOT_THRESHOLD = 0.01
# A dense row would fill the factors if it were a pivot early on. With this weight it is one only where no other can be.
_LAST_RESORT = 2.0**-40
# From this share of nonzeros on, LAPACK is the faster.
_DENSE_SHARE = 0.1
# To eliminate a variable takes the square of its number of rows.
_SHORT_COLUMN = 64
_NO_BLOCK = np.empty((0, 0))

Solver = Callable[[Floats], Floats]


class Factors:
    """Factors ``K`` on the basis, and takes out of that the unknowns that depend on others."""

    @np.errstate(all="ignore")
    def __init__(self, matrix: Matrix, inverse: Inverse) -> None:
        size = matrix.size
        self.right, self.result = inverse.right[:size], inverse.factored[:size]
        self.result[:] = 0.0
        while len(basis := np.flatnonzero(inverse.is_basic[:size])):
            self.scale, self.solver, pivots = _factored(matrix, basis)
            if (is_regular := pivots > DEPENDENT_PIVOT).all():
                break
            inverse.is_basic[basis[~is_regular]] = 0
        self.basis = basis

    @np.errstate(all="ignore")
    def solve(self) -> None:
        """Solve for the inverse's right-hand side."""
        if len(self.basis):
            self.result[self.basis] = self.scale * self.solver(self.scale * self.right[self.basis])


def _factored(matrix: Matrix, basis: Places) -> tuple[Floats, Solver, Floats]:
    """Return the scales of the unknowns, what solves the scaled system, and the size of each column's pivot."""
    size = len(basis)
    variables = int(basis.searchsorted(matrix.variables))
    numbers = np.full(matrix.size, -1)
    numbers[basis] = places = np.arange(size)
    starts = matrix.starts[: matrix.size + 1]
    rows, columns = numbers[matrix.places[: starts[-1]]], numbers.repeat(np.diff(starts))
    (kept,) = (((rows | columns) >= 0) & (rows != columns)).nonzero()
    rows, columns, values = rows[kept], columns[kept], matrix.values[kept]
    scale = _scales(matrix, basis, variables, rows, columns, values)
    values = values * scale[rows] * scale[columns]
    # The nudge leaves no pivot at exactly 0, so that a dependent column shows as a small one.
    diagonal = matrix.diagonal[basis] * scale * scale + np.where(places < variables, NUDGE, -NUDGE)
    coupled = int(basis.searchsorted(matrix.pieces * matrix.length * matrix.is_dense))
    is_pivot = (diagonal > _PIVOT_THRESHOLD) & (np.bincount(columns, minlength=size) <= _SHORT_COLUMN)
    is_pivot[columns[rows < variables]] = False
    if not coupled and 2 * is_pivot.sum() > size:
        return scale, *_after_elimination(rows, columns, values, diagonal, is_pivot)

    rows, columns, values = np.append(rows, places), np.append(columns, places), np.append(values, diagonal)
    entries = basis[:coupled] % matrix.length
    block = _NO_BLOCK
    if coupled:
        block = matrix.dense[: matrix.length**2].reshape(matrix.length, -1).take(entries, 0).take(entries, 1)
        block *= scale[:coupled]
        block *= scale[:coupled, None]
        np.fill_diagonal(block, 0.0)
    return scale, *_by_lu(rows, columns, values, size, block)


def _after_elimination(
    rows: Places, columns: Places, values: Floats, diagonal: Floats, is_pivot: NDArray[np.bool_]
) -> tuple[Solver, Floats]:
    """Eliminate the curved variables that only rows tie to others. Among a plan's, SuperLU finds no good order."""
    from scipy.sparse import csr_array

    first, rest = np.flatnonzero(is_pivot), np.flatnonzero(~is_pivot)
    numbers = np.where(is_pivot, is_pivot.cumsum(), (~is_pivot).cumsum()) - 1
    is_tie = is_pivot[columns]
    starts = numbers[columns[is_tie]].searchsorted(np.arange(len(first) + 1))
    ties = csr_array((values[is_tie], numbers[rows[is_tie]], starts), shape=(len(first), len(rest)))
    weighted = csr_array((ties.data / diagonal[first].repeat(np.diff(starts)), ties.indices, starts), shape=ties.shape)
    taken = (ties.T @ weighted).tocoo()
    is_left = ~is_tie & ~is_pivot[rows]
    places = np.arange(len(rest))
    solver, pivots = _by_lu(
        np.concatenate([numbers[rows[is_left]], places, taken.row]),
        np.concatenate([numbers[columns[is_left]], places, taken.col]),
        np.concatenate([values[is_left], diagonal[rest] - NUDGE * taken.diagonal(), -taken.data]),
        len(rest),
        _NO_BLOCK,
    )

    def solve(right: Floats) -> Floats:
        result = np.empty_like(right)
        result[rest] = solver(right[rest] - right[first] @ weighted)
        result[first] = (right[first] - ties @ result[rest]) / diagonal[first]
        return result

    sizes = diagonal.copy()
    sizes[rest] = pivots
    return solve, sizes


def _by_lu(rows: Places, columns: Places, values: Floats, size: int, block: Floats) -> tuple[Solver, Floats]:
    """Factor some sparse places plus a dense ``block`` at the top left."""
    if len(values) + block.size >= _DENSE_SHARE * size * size:
        whole = (
            np.bincount(rows * size + columns, values, size * size).astype(np.float64, copy=False).reshape(size, size)
        )
        whole[: len(block), : len(block)] += block
        return _by_lapack(whole)
    ones, others = block.nonzero()
    return _by_superlu(np.append(rows, ones), np.append(columns, others), np.append(values, block[ones, others]), size)


def _scales(matrix: Matrix, basis: Places, variables: int, rows: Places, columns: Places, values: Floats) -> Floats:
    """Return scales in which the coefficients are about 1, as is the least curvature that the rows leave free."""
    scale = matrix.unit[basis]
    curvature = matrix.diagonal[basis] * scale * scale
    (curved,) = (curvature > 0).nonzero()
    if len(curved):
        parts = _parts(rows, columns, len(basis)) if not matrix.is_dense else np.zeros(len(basis), np.int64)
        count = parts.max() + 1
        # Each row can take up one variable, and the flat ones come first.
        is_row = np.arange(len(basis)) >= variables
        taken = np.bincount(parts, np.where(is_row, 1, np.where(curvature > 0, 0, -1)), count).astype(np.int64)
        members = np.bincount(parts[curved], minlength=count)
        ordered = np.append(curvature[curved[np.lexsort((curvature[curved], parts[curved]))]], 1.0)
        at = np.where(members > 0, members.cumsum() - members + taken.clip(0, members - 1), -1)
        root = np.sqrt(ordered[at])[parts]
        scale = np.where(is_row, scale * root, scale / root)
    places = np.arange(len(basis))
    rows, columns, values = (
        np.append(rows, places),
        np.append(columns, places),
        np.append(values, matrix.diagonal[basis]),
    )
    return scale * equilibration(rows, columns, values * scale[rows] * scale[columns], len(basis))


def _parts(rows: Places, columns: Places, size: int) -> Places:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    graph = csr_array((np.ones(len(rows)), rows, columns.searchsorted(np.arange(size + 1))), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def _by_lapack(whole: Floats) -> tuple[Solver, Floats]:
    lu, exchanges, _ = torch.linalg.lu_factor_ex(torch.from_numpy(whole).T)

    def solve(right: Floats) -> Floats:
        return torch.linalg.lu_solve(lu, exchanges, torch.from_numpy(right[:, None])).numpy()[:, 0]

    return solve, lu.diagonal().abs().numpy()


def _by_superlu(rows: Places, columns: Places, values: Floats, size: int) -> tuple[Solver, Floats]:
    from scipy.sparse.linalg import splu

    weights = np.where(np.bincount(rows, minlength=size) > 10 * size**0.5, _LAST_RESORT, 1.0)
    whole = compressed(rows, columns, values * weights[rows], (size, size))
    try:
        lu = splu(whole, diag_pivot_thresh=_PIVOT_THRESHOLD, relax=1, panel_size=1)
    except RuntimeError:  # a pivot of exactly 0, of which it does not say which
        return np.zeros_like, np.zeros(size)
    pivots = np.abs(lu.U.diagonal())
    pivots[lu.perm_r] /= weights
    return lambda right: lu.solve(weights * right), pivots[lu.perm_c]


def compressed(rows: Places, columns: Places, values: Floats, shape: tuple[int, int]) -> "csc_matrix":
    """Return a matrix with sorted places and no repeated ones, in a fraction of the time of SciPy's own conversion."""
    from scipy.sparse import csc_matrix

    order = columns.astype(np.min_scalar_type(shape[1])).argsort(kind="stable")  # a radix sort, for small types
    starts = np.zeros(shape[1] + 1, dtype=np.int32)
    np.cumsum(np.bincount(columns, minlength=shape[1]), out=starts[1:])
    matrix = csc_matrix((values[order], rows[order].astype(np.int32), starts), shape=shape)
    matrix.sum_duplicates()
    return matrix


def equilibration(rows: Places, columns: Places, values: Floats, size: int) -> Floats:
    """Return powers of two that bring each row and column of a symmetric matrix to about 1, by Ruiz's method."""
    scale = np.ones(size)
    sizes = np.abs(values)
    for _ in range(_ROUNDS):
        largest = np.zeros(size)
        np.maximum.at(largest, rows, sizes * scale[columns])
        np.sqrt(np.divide(scale, largest, where=largest > 0, out=scale), out=scale)
    return np.ldexp(1.0, np.frexp(scale)[1])
