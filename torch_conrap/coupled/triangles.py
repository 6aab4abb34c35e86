"""Telling a ``P`` that holds only one triangle. Its symmetric part would halve every covariance.

The frontend leaves such a matrix as it is, so that the solver, which can flag a problem in any mode, finds it again.
"""

from math import inf

import numpy as np
import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.coupled import tolerances
from torch_conrap.coupled.matrices import Coordinates, Dense, Sparse, picked
from torch_conrap.graph.elementwise import finite_or

# A diagonal matrix stays valid under a finite difference: the step of `gradcheck`, or one that is slight beside it.
_GRADCHECK_STEP = 1e-6


def symmetric_part(matrix: Tensor) -> Tensor:
    """Return that of each matrix, flattened. A triangular one stays as it is."""
    if _surely_has_both(matrix):
        return torch.lerp(matrix, matrix.mT, 0.5).flatten(-2)
    share = torch.where(is_triangular(Dense(matrix)), 0.0, 0.5).to(matrix.dtype)
    return torch.lerp(matrix, matrix.mT, share.unsqueeze(-1)).flatten(-2)


def symmetric_nonzeros(given: Coordinates, length: int) -> Coordinates:
    """Do the same for a sparse matrix, which gets each place and its mirror image."""
    rows, columns, values = given
    mirrored = torch.where(is_triangular(Sparse(given, length)), 0.0, values / 2)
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
    if _surely_has_both(values):
        return values.new_zeros((*values.shape[:-2], 1), dtype=torch.bool)
    sizes = finite_or(values, 0.0).abs()
    units = _units(matrix)
    correlations = sizes * units.unsqueeze(-1) * units.unsqueeze(-2)
    is_above = torch.ones(values.shape[-2:], dtype=torch.bool, device=values.device).triu(1)
    return _is_one_sided(*[each.flatten(-2) for each in (sizes, correlations, is_above, is_above.mT)])


def _surely_has_both(matrix: Tensor) -> bool:
    """Tell it cheaply. Two neighbours of the diagonal spare most calls a pass over the matrix."""
    if not (matrix.is_cpu and pytorch_state.is_plain_eager(matrix)):
        return False
    if matrix.shape[-1] < 2:
        return True
    held = matrix.numpy(force=True)
    pairs = zip(held[..., 0, 1].ravel().tolist(), held[..., 1, 0].ravel().tolist(), strict=True)
    return all(0 < abs(above * below) < inf for above, below in pairs) or torch.equal(matrix, matrix.mT)


def _surely_has_both_or_none(given: Coordinates) -> bool:
    if not (given.values.is_cpu and pytorch_state.is_plain_eager(*given)):
        return False
    rows, columns, values = (each.numpy(force=True) for each in given)
    counts = np.isfinite(values) & (values != 0)
    return bool(((counts & (rows < columns)).any(-1) == (counts & (rows > columns)).any(-1)).all())


def _units(matrix: Dense | Sparse) -> Tensor:
    return matrix.diagonal().detach().abs().rsqrt()


def _is_one_sided(sizes: Tensor, correlations: Tensor, is_above: Tensor, is_below: Tensor) -> Tensor:
    above, below = [torch.where(side, sizes, 0.0).sum(-1, keepdim=True) for side in (is_above, is_below)]
    correlation = torch.where((is_above | is_below) & (sizes > 0), correlations, 0.0).sum(-1, keepdim=True)
    is_nudge = ((above + below).float() == _GRADCHECK_STEP) | (correlation <= tolerances.SLIGHT_CORRELATION)
    return ((above == 0) != (below == 0)) & ~is_nudge
