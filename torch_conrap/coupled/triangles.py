"""Telling a ``P`` that holds only one triangle. Its symmetric part would halve every covariance.

The frontend leaves such a matrix as it is, so that the solver, which can flag a problem in any mode, finds it again.
"""

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.coupled.matrices import Dense, Sparse, picked
from torch_conrap.graph.elementwise import finite_or

# A diagonal matrix stays valid under a finite difference: the step of `gradcheck`, or any this small beside it.
_GRADCHECK_STEP = 1e-6
_SLIGHT_CORRELATION = 1e-4


def is_triangular(matrix: Dense | Sparse) -> Tensor:
    """Tell for each matrix of a batch, as a column. What is not finite is padding."""
    if isinstance(matrix, Sparse):
        rows, columns, values = matrix.given
        sizes = finite_or(values.detach(), 0.0).abs()
        units = _units(matrix)
        correlations = sizes * picked(units, rows) * picked(units, columns)
        return _is_one_sided(sizes, correlations, rows < columns, rows > columns)
    values = matrix.matrix.detach()
    # Two neighbours of the diagonal spare most calls a pass over the matrix.
    is_full = (values[..., :1, 1:2] * values[..., 1:2, :1]).flatten(-2)
    is_full = (is_full.isfinite() & (is_full != 0)).any(-1, keepdim=True)
    if pytorch_state.surely_holds(is_full):
        return ~is_full
    sizes = finite_or(values, 0.0).abs()
    units = _units(matrix)
    correlations = sizes * units.unsqueeze(-1) * units.unsqueeze(-2)
    is_above = torch.ones(values.shape[-2:], dtype=torch.bool, device=values.device).triu(1)
    return _is_one_sided(*[each.flatten(-2) for each in (sizes, correlations, is_above, is_above.mT)])


def _units(matrix: Dense | Sparse) -> Tensor:
    return matrix.diagonal().detach().abs().rsqrt()


def _is_one_sided(sizes: Tensor, correlations: Tensor, is_above: Tensor, is_below: Tensor) -> Tensor:
    above, below = [torch.where(side, sizes, 0.0).sum(-1, keepdim=True) for side in (is_above, is_below)]
    correlation = torch.where((is_above | is_below) & (sizes > 0), correlations, 0.0).sum(-1, keepdim=True)
    is_nudge = ((above + below).float() == _GRADCHECK_STEP) | (correlation <= _SLIGHT_CORRELATION)
    return ((above == 0) != (below == 0)) & ~is_nudge
