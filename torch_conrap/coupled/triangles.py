"""Telling a ``P`` that holds only one triangle. Its symmetric part would halve every covariance.

The frontend leaves such a matrix as it is, so that the solver, which can flag a problem in any mode, finds it again.
"""

from math import inf
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.coupled import tolerances
from torch_conrap.coupled.matrices import Coordinates, Dense, Sparse, picked
from torch_conrap.graph.elementwise import finite_or

# A diagonal matrix stays valid under a finite difference: the step of `gradcheck`, or one that is slight beside it.
_GRADCHECK_STEP = 1e-6
# Two copies of this many numbers take less time than a tensor operation on them.
_SMALL = 2**13


def symmetric_part(matrix: Tensor) -> Tensor:
    """Return that of each matrix, flattened. A triangular one stays as it is."""
    held = _readable(matrix)
    if held is not None and not matrix.requires_grad and _is_small_and_symmetric(held):
        return torch.from_numpy(held.reshape(*held.shape[:-2], held.shape[-1] ** 2).copy())
    if _surely_has_both(held):
        return torch.lerp(matrix, matrix.mT, 0.5).flatten(-2)
    share = torch.where(is_triangular(Dense(matrix)), 0.0, 0.5).to(matrix.dtype)
    return torch.lerp(matrix, matrix.mT, share.unsqueeze(-1)).flatten(-2)


def symmetric_nonzeros(given: Coordinates, length: int) -> Coordinates:
    """Do the same for a sparse matrix, which gets each place and its mirror image."""
    rows, columns, values = given
    mirrored = values * 0.5
    if not _surely_has_both_or_none(given):
        mirrored = torch.where(is_triangular(Sparse(given, length)), 0.0, mirrored)
    return Coordinates(torch.cat([rows, columns]), torch.cat([columns, rows]), torch.cat([values - mirrored, mirrored]))


def is_triangular(matrix: Dense | Sparse) -> Tensor:
    """Tell for each matrix of a batch, as a column. What is not finite is padding."""
    if isinstance(matrix, Sparse):
        rows, columns, values = matrix.given
        if _surely_has_both_or_none(matrix.given):
            return values.new_zeros((*values.shape[:-1], 1), dtype=torch.bool)
        sizes = finite_or(values.detach(), 0.0).abs()
        units = _units(matrix)
        correlations = sizes * picked(units, rows) * picked(units, columns)
        return _is_one_sided(sizes, correlations, rows < columns, rows > columns)
    values = matrix.matrix.detach()
    if _surely_has_both(_readable(values)):
        return values.new_zeros((*values.shape[:-2], 1), dtype=torch.bool)
    sizes = finite_or(values, 0.0).abs()
    units = _units(matrix)
    correlations = sizes * units.unsqueeze(-1) * units.unsqueeze(-2)
    is_above = torch.ones(values.shape[-2:], dtype=torch.bool, device=values.device).triu(1)
    return _is_one_sided(*[each.flatten(-2) for each in (sizes, correlations, is_above, is_above.mT)])


def _readable(value: Tensor) -> NDArray[Any] | None:
    """Return a tensor's numbers if they are cheap to read. On small ones NumPy is several times faster."""
    return value.numpy(force=True) if pytorch_state.is_plain_eager(value) and value.is_cpu else None


def _is_small_and_symmetric(held: NDArray[Any]) -> bool:
    return held.size <= _SMALL and held.tobytes() == held.swapaxes(-1, -2).tobytes()


def _surely_has_both(held: NDArray[Any] | None) -> bool:
    """Tell it cheaply. Two neighbours of the diagonal spare most calls a pass over the matrix."""
    if held is None or held.shape[-1] < 2:
        return held is not None
    pairs = zip(held[..., 0, 1].ravel().tolist(), held[..., 1, 0].ravel().tolist(), strict=True)
    return all(0 < abs(above * below) < inf for above, below in pairs) or _is_small_and_symmetric(held)


def _surely_has_both_or_none(given: Coordinates) -> bool:
    rows, columns, values = [_readable(each) for each in given]
    if rows is None or columns is None or values is None:
        return False
    counts = np.isfinite(values) & (values != 0)
    has_above, has_below = [(counts & side).any(-1) for side in (rows < columns, rows > columns)]
    return bool((has_above == has_below).all())


def _units(matrix: Dense | Sparse) -> Tensor:
    return matrix.diagonal().detach().abs().rsqrt()


def _is_one_sided(sizes: Tensor, correlations: Tensor, is_above: Tensor, is_below: Tensor) -> Tensor:
    above, below = [torch.where(side, sizes, 0.0).sum(-1, keepdim=True) for side in (is_above, is_below)]
    correlation = torch.where((is_above | is_below) & (sizes > 0), correlations, 0.0).sum(-1, keepdim=True)
    is_nudge = ((above + below).float() == _GRADCHECK_STEP) | (correlation <= tolerances.SLIGHT_CORRELATION)
    return ((above == 0) != (below == 0)) & ~is_nudge
