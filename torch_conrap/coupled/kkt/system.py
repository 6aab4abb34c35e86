"""The linearised KKT system of a flat batch, with a diagonal ``H``.

    (H + P) v + J' nu = of_entries   on the free set        J v = of_rows   in the rows that bind

Elsewhere ``v`` and ``nu`` are 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled.matrices import Factored
from torch_conrap.coupled.patterns import DenseRows, Jacobian, Stack
from torch_conrap.coupled.program import Program


class Pair(NamedTuple):
    """A value for each entry and one for each row: a right-hand side, or ``v`` and ``nu``."""

    entries: Tensor
    rows: Tensor

    def plus(self, other: "Pair", factor: float = 1.0) -> "Pair":
        """Return ``self + factor * other``."""
        return Pair(self.entries.add(other.entries, alpha=factor), self.rows.add(other.rows, alpha=factor))


class System(NamedTuple):
    """The matrix of the system."""

    program: Program
    jacobian: Stack
    compliance: Tensor  # 1 / H on the free set, which is infinite for a flat entry, and 0 elsewhere
    binds: Tensor

    def take(self, rows: Tensor) -> "System":
        """Return the systems of some problems."""
        program = self.program.take(rows)
        rates = [rate if rate is None or len(rate) == 1 else rate[rows] for _, rate in self.jacobian.parts]
        parts = [Jacobian(limit.pattern, rate) for limit, rate in zip(program.limits, rates, strict=True)]
        return System(program, Stack(parts), self.compliance[rows], self.binds[rows])

    def curvature(self) -> Tensor:
        """Return ``H`` on the free set, and 0 elsewhere."""
        return torch.where(self.compliance > 0, 1 / self.compliance, 0.0)

    def regularised(self, added: Tensor) -> "System":
        """Return the system with something added to ``H``."""
        return self._replace(compliance=1 / (1 / self.compliance + added))

    def coupling(self, solution: Pair) -> Tensor:
        """Return ``P v + J' nu``, for all entries."""
        charges = self.jacobian.transposed(solution.rows)
        return charges if self.program.matrix is None else charges + self.program.matrix.times(solution.entries)

    def residual(self, right: Pair, solution: Pair) -> Pair:
        """Return what a solution leaves of a right-hand side."""
        of_entries = right.entries - self.coupling(solution) - solution.entries / self.compliance
        of_rows = right.rows - self.jacobian.times(solution.entries)
        return Pair(torch.where(self.compliance > 0, of_entries, 0.0), torch.where(self.binds, of_rows, 0.0))


def factor_rows(program: Program) -> list[Jacobian]:
    """Return the factors ``F`` of a low-rank ``P`` as rows, ``F' v - nu = 0``. Their ``nu`` makes up ``P v = F nu``."""
    matrix = program.matrix
    return [Jacobian(DenseRows(matrix.factors.transpose(-1, -2)), None)] if isinstance(matrix, Factored) else []
