"""The factorisation for any system: SuperLU with pivoting, on the CPU. A batch is one block-diagonal matrix."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_conrap.coupled.active.factors import compressed, equilibration
from torch_conrap.coupled.kkt.system import Pair, System, factor_rows
from torch_conrap.coupled.matrices import Factored
from torch_conrap.coupled.patterns import Stack

if TYPE_CHECKING:
    pass

Floats = NDArray[np.float64]
Places = NDArray[np.int64]
# Each round of equilibration halves the exponent of an imbalance.
_ROUNDS = 4
# A diagonal pivot is taken if it is at least this share of its column, which keeps the factors sparse.
_PIVOT_THRESHOLD = 0.01


class SparseLU:
    """A ``Factorisation``."""

    def __init__(self, system: System, regularisation: Tensor) -> None:
        from scipy.sparse.linalg import splu

        program = system.program
        jacobian = Stack([*system.jacobian.parts, *factor_rows(program)])
        self.factors = sum(jacobian.counts) - system.binds.shape[-1]
        self.levels = jacobian.levels()
        self.is_unknown = self._joined(system.compliance > 0, system.binds, True, True).astype(np.bool_, copy=False)
        diagonal = self._joined(system.curvature(), -regularisation, -1.0, 0.0)[self.is_unknown]
        numbers = self.is_unknown.cumsum().reshape(self.is_unknown.shape) - 1

        rows, columns, values = jacobian.coordinates(system.compliance)
        below = self._among_unknowns(numbers, rows + (program.length + self.levels), columns, values)
        places = np.arange(len(diagonal))
        blocks = [(places, places, diagonal), below, (below[1], below[0], below[2])]
        if not (program.matrix is None or isinstance(program.matrix, Factored)):
            blocks.append(self._among_unknowns(numbers, *program.matrix.coordinates()))
        first, second, coefficients = map(np.concatenate, zip(*blocks, strict=True))
        self.scale = equilibration(first, second, coefficients, len(diagonal))
        coefficients = coefficients * self.scale[first] * self.scale[second]
        matrix = compressed(first, second, coefficients, (len(diagonal), len(diagonal)))
        try:
            self.lu = splu(matrix, diag_pivot_thresh=_PIVOT_THRESHOLD, relax=1, panel_size=1)
        except RuntimeError:  # singular to the last bit
            self.lu = None

    def solve(self, right: Pair) -> Pair:
        whole = self._joined(*right, 0.0, 0.0)
        solution = np.zeros_like(whole)
        scaled = self.scale * whole[self.is_unknown]
        solution[self.is_unknown] = np.nan if self.lu is None else self.scale * self.lu.solve(scaled)
        sizes = [right.entries.shape[-1], self.levels, right.rows.shape[-1], self.factors + self.levels]
        v, _, nu, _ = torch.from_numpy(solution).to(right.entries.device).split(sizes, -1)
        return Pair(v, nu)

    def _joined(self, of_entries: Tensor, of_rows: Tensor, of_factors: float, of_levels: float) -> Floats:
        """Return a value for each entry, level, row, factor and balance."""
        per_level = np.full((len(of_rows), self.levels), of_levels)
        return np.concatenate(
            [
                of_entries.numpy(force=True),
                per_level,
                of_rows.numpy(force=True),
                np.full((len(of_rows), self.factors), of_factors),
                per_level,
            ],
            -1,
        )

    def _among_unknowns(self, numbers: Places, *coordinates: Tensor) -> tuple[Places, Places, Floats]:
        """Return the coefficients that tie two unknowns together, with the ``numbers`` of those."""
        rows, columns, values = (each.numpy(force=True) for each in coordinates)
        is_kept = self.is_unknown.take(rows, 1) & self.is_unknown.take(columns, 1) & (values != 0)
        problems, places = np.divmod(np.flatnonzero(is_kept), len(rows))
        kept = values[problems % len(values), places]
        return numbers[problems, rows[places]], numbers[problems, columns[places]], kept
