"""The two forms of the matrix ``P``. Both act on the last axis of vectors, and broadcast over the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_conrap.frontend.options import Value
from torch_conrap.graph.elementwise import epsilon

# Solves the system of P's block on the free set, for right-hand sides (problems, n, k). It gives 0 off that set.
BlockSolver: TypeAlias = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix ``diag(diagonal) + factors @ factors.mT``, which is never formed.

    ``diagonal`` is positive and broadcasts to ``(..., n)``; ``factors`` has shape ``(..., n, k)``.
    """

    diagonal: Value
    factors: Value


class Dense:
    """A symmetric matrix held in full."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.parts = matrix, (matrix,)

    def diagonal(self) -> Tensor:
        """Return the diagonal."""
        return self.matrix.diagonal(dim1=-2, dim2=-1)

    def times(self, x: Tensor) -> Tensor:
        """Return ``P x``. Unlike ``matmul``, ``einsum`` does not copy a shared matrix."""
        return torch.einsum("...j,...ji->...i", x, self.matrix)

    def magnitude(self, x: Tensor) -> Tensor:
        """Return the size of the sums in ``P x``, which sets their rounding."""
        return Dense(self.matrix.abs()).times(x.abs())

    def bordered(self, corner: Tensor) -> "Dense":
        """Return the matrix with one more, uncoupled, diagonal entry for each problem."""
        matrix = pad(self.matrix.expand(len(corner), -1, -1), (0, 1, 0, 1))
        matrix[:, -1, -1:] = corner
        return Dense(matrix)

    def restricted(self, present: Tensor) -> "Dense":
        """Return the matrix with the rows and columns of the identity for the entries that are not ``present``."""
        identity = torch.eye(present.shape[-1], dtype=self.matrix.dtype, device=present.device)
        return Dense(torch.where(present.unsqueeze(-1) & present.unsqueeze(-2), self.matrix, identity))

    def is_positive_definite(self) -> Tensor:
        """Tell which matrices are positive definite by more than rounding."""
        lower, failure = torch.linalg.cholesky_ex(self.matrix)
        pivots = lower.diagonal(dim1=-2, dim2=-1).square()
        return (failure == 0) & (pivots > pivots.shape[-1] * epsilon(pivots) * self.diagonal()).all(-1)

    def block_solver(self, free: Tensor) -> BlockSolver:
        """Factor each problem's block, packed to the size of the largest free set."""
        counts = free.sum(-1, keepdim=True)
        size, n = int(counts.max()), free.shape[-1]
        order = (~free).to(torch.uint8).argsort(dim=-1, stable=True)[:, :size]
        used = torch.arange(size, device=free.device) < counts
        flat = (order.unsqueeze(-1) * n + order.unsqueeze(-2)).flatten(1)
        block = self.matrix.flatten(1).expand(len(free), -1).gather(1, flat).unflatten(1, (size, size))
        identity = torch.eye(size, dtype=block.dtype, device=block.device)
        lower = torch.linalg.cholesky_ex(torch.where(used.unsqueeze(-1) & used.unsqueeze(-2), block, identity)).L

        def inverse_times(sides: Tensor) -> Tensor:
            index = order.unsqueeze(-1).expand(-1, -1, sides.shape[-1])
            packed = torch.where(used.unsqueeze(-1), sides.gather(1, index), 0.0)
            halfway = torch.linalg.solve_triangular(lower, packed, upper=False)
            return torch.zeros_like(sides).scatter(
                1, index, torch.linalg.solve_triangular(lower.mT, halfway, upper=True)
            )

        return inverse_times

    def gradients(self, v: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """Return the gradient of ``-v' P x`` in each part."""
        return ((-v.mT @ x).unsqueeze(0) if len(self.matrix) == 1 else -v.unsqueeze(-1) * x.unsqueeze(-2),)


class Factored:
    """``diag(base) + factors @ factors.mT``. Every operation is linear in ``n``. The methods are those of ``Dense``."""

    def __init__(self, base: Tensor, factors: Tensor) -> None:
        self.base, self.factors, self.parts = base, factors, (base, factors)

    def diagonal(self) -> Tensor:
        return self.base + self.factors.square().sum(-1)

    def times(self, x: Tensor) -> Tensor:
        return self.base * x + self.combine(self.loadings(x))

    def magnitude(self, x: Tensor) -> Tensor:
        return Factored(self.base, self.factors.abs()).times(x.abs())

    def bordered(self, corner: Tensor) -> "Factored":
        return Factored(torch.cat([self.base.expand(len(corner), -1), corner], -1), pad(self.factors, (0, 0, 0, 1)))

    def restricted(self, present: Tensor) -> "Factored":
        return Factored(torch.where(present, self.base, 1.0), torch.where(present.unsqueeze(-1), self.factors, 0.0))

    def is_positive_definite(self) -> Tensor:
        return (self.base > 0).all(-1)

    def block_solver(self, free: Tensor) -> BlockSolver:
        inverse = torch.where(free, 1 / self.base, 0.0).unsqueeze(-1)
        scaled, factors = inverse * self.factors, self.factors.expand(len(free), -1, -1)
        identity = torch.eye(factors.shape[-1], dtype=factors.dtype, device=factors.device)
        lower = torch.linalg.cholesky_ex(identity + factors.mT @ scaled).L

        def inverse_times(sides: Tensor) -> Tensor:  # by the Woodbury identity
            sides = torch.where(free.unsqueeze(-1), sides, 0.0)
            return inverse * sides - scaled @ torch.cholesky_solve(scaled.mT @ sides, lower)

        return inverse_times

    def gradients(self, v: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        factors = v.unsqueeze(-1) * self.loadings(x).unsqueeze(-2) + x.unsqueeze(-1) * self.loadings(v).unsqueeze(-2)
        return (-v * x).sum_to_size(self.base.shape), (-factors).sum_to_size(self.factors.shape)

    def loadings(self, x: Tensor) -> Tensor:
        """Return ``factors' x``."""
        return torch.einsum("...i,...ik->...k", x, self.factors)

    def combine(self, loadings: Tensor) -> Tensor:
        """Return ``factors @ loadings``."""
        return torch.einsum("...ik,...k->...i", self.factors, loadings)


Matrix: TypeAlias = Dense | Factored


def take(matrix: Matrix, rows: Tensor | slice) -> Matrix:
    """Return the matrices of some problems. A part that all share stays shared."""
    return type(matrix)(*(part if len(part) == 1 else part[rows] for part in matrix.parts))
