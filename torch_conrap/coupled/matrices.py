"""The two forms of the matrix ``P``. Both act on the last axis of vectors, and broadcast over the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_conrap import pytorch_state
from torch_conrap.terms.base import Parameter

# Solves the system of P's block on the free set, for right-hand sides (problems, n, k). It gives 0 off that set.
BlockSolver: TypeAlias = Callable[[Tensor], Tensor]
# A pivot below this share of its diagonal entry is taken for rounding.
LEAST_PIVOT = 1e-11
_PARTS = 16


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


def column_products(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a.mT @ b`` for a flat batch. BLAS leaves one tall product to one thread, so that is cut into several."""
    whole = a.shape[1] - a.shape[1] % _PARTS
    if a.shape[0] != 1 or b.shape[0] != 1 or whole < max(2048, 16 * a.shape[2]):
        return a.transpose(1, 2) @ b
    one, other = (each[0, :whole].reshape(_PARTS, whole // _PARTS, each.shape[2]) for each in (a, b))
    return (one.transpose(1, 2) @ other).sum(0) + a[:, whole:].transpose(1, 2) @ b[:, whole:]


class Dense:
    """A symmetric matrix held in full."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.parts = matrix, (matrix,)

    def diagonal(self) -> Tensor:
        """Return the diagonal."""
        return self.matrix.diagonal(dim1=-2, dim2=-1)

    def times(self, x: Tensor) -> Tensor:
        """Return ``P x``."""
        return times(self.matrix.transpose(-1, -2), x)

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
        return is_positive_definite(self.matrix)

    def block_solver(self, free: Tensor) -> BlockSolver:
        """Factor each problem's block."""
        block = FreeBlock(self.matrix, free)
        return block.solver(block.plus(None))

    def gradient(self, v: Tensor, x: Tensor) -> Tensor:
        """Return the gradient of ``-v' P x`` in the matrix."""
        return outer_product(-v, x, self.matrix)


class FreeBlock:
    """The rows and columns of a matrix that are free, packed to the size of the largest free set if that is known."""

    def __init__(self, matrix: Tensor, free: Tensor) -> None:
        counts, n = free.sum(-1, keepdim=True), free.shape[-1]
        size = int(counts.max()) if pytorch_state.is_plain_eager(free) and counts.numel() else n
        self.order = (~free).to(torch.uint8).argsort(dim=-1, stable=True)[:, :size]
        self.used = torch.arange(size, device=free.device) < counts
        flat = (self.order.unsqueeze(-1) * n + self.order.unsqueeze(-2)).flatten(1)
        block = matrix.flatten(1).expand(len(free), -1).gather(1, flat).unflatten(1, (size, size))
        identity = torch.eye(size, dtype=block.dtype, device=block.device)
        self.block = torch.where(self.used.unsqueeze(-1) & self.used.unsqueeze(-2), block, identity)

    def plus(self, diagonal: Tensor | None) -> Tensor:
        """Return the block with a value per entry added to its diagonal."""
        if diagonal is None:
            return self.block
        return self.block + torch.diag_embed(torch.where(self.used, diagonal.gather(1, self.order), 0.0))

    def solver(self, block: Tensor) -> BlockSolver:
        """Factor a positive definite result of ``plus``."""
        lower = torch.linalg.cholesky_ex(block).L

        def inverse_times(sides: Tensor) -> Tensor:
            index = self.order.unsqueeze(-1).expand(-1, -1, sides.shape[-1])
            packed = torch.where(self.used.unsqueeze(-1), sides.gather(1, index), 0.0)
            return torch.zeros_like(sides).scatter(1, index, cholesky_solve(lower, packed))

        return inverse_times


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
        return (self.base > LEAST_PIVOT * self.diagonal()).all(-1)

    def block_solver(self, free: Tensor) -> BlockSolver:
        inverse = torch.where(free, 1 / self.base, 0.0).unsqueeze(-1)
        scaled, factors = inverse * self.factors, self.factors.expand(len(free), -1, -1)
        identity = torch.eye(factors.shape[-1], dtype=factors.dtype, device=factors.device)
        lower = torch.linalg.cholesky_ex(identity + factors.mT @ scaled).L

        def inverse_times(sides: Tensor) -> Tensor:  # by the Woodbury identity
            sides = torch.where(free.unsqueeze(-1), sides, 0.0)
            return inverse * sides - scaled @ cholesky_solve(lower, scaled.mT @ sides)

        return inverse_times

    def gradient(self, v: Tensor, x: Tensor) -> Tensor:
        """Return the gradient of ``-v' P x`` in the factors."""
        return outer_product(-v, self.loadings(x), self.factors) + outer_product(x, -self.loadings(v), self.factors)

    def loadings(self, x: Tensor) -> Tensor:
        """Return ``factors' x``."""
        return times(self.factors.transpose(-1, -2), x)

    def combine(self, loadings: Tensor) -> Tensor:
        """Return ``factors @ loadings``."""
        return times(self.factors, loadings)


Matrix: TypeAlias = Dense | Factored


def take(matrix: Matrix, rows: Tensor | slice) -> Matrix:
    """Return the matrices of some problems. A part that all share stays shared."""
    return type(matrix)(*(part if len(part) == 1 else part[rows] for part in matrix.parts))


def is_positive_definite(matrix: Tensor) -> Tensor:
    """Tell which symmetric matrices are positive definite by more than rounding."""
    lower, failure = torch.linalg.cholesky_ex(matrix.detach())
    pivots = lower.diagonal(dim1=-2, dim2=-1).square()
    return (failure == 0) & (pivots > LEAST_PIVOT * matrix.diagonal(dim1=-2, dim2=-1)).all(-1)


def cholesky_solve(lower: Tensor, sides: Tensor) -> Tensor:
    """Do as ``torch.cholesky_solve``, which is several times slower on a batch."""
    if lower.shape[-1] <= 8 and sides.shape[-1] == 1 and lower.shape[0] >= 2048:
        return _by_substitution(lower, sides)
    halfway = torch.linalg.solve_triangular(lower, sides, upper=False)
    return torch.linalg.solve_triangular(lower.transpose(-1, -2), halfway, upper=True)


def _by_substitution(lower: Tensor, sides: Tensor) -> Tensor:
    """Solve many tiny systems a coefficient at a time, where LAPACK would be called for each."""
    size, values = lower.shape[-1], list(sides.squeeze(-1).unbind(-1))
    coefficients = [row.unbind(0) for row in lower.permute(1, 2, 0).contiguous().unbind(0)]
    for order in (range(size), range(size)[::-1]):
        for at, i in enumerate(order):
            for j in order[:at]:
                values[i] = values[i] - coefficients[max(i, j)][min(i, j)] * values[j]
            values[i] = values[i] / coefficients[i][i]
    return torch.stack(values, -1).unsqueeze(-1)


def outer_product(left: Tensor, right: Tensor, like: Tensor) -> Tensor:
    """Return ``left right'`` for each problem of a flat batch, or their sum if they share the matrix ``like``."""
    return (left.transpose(0, 1) @ right).unsqueeze(0) if len(like) == 1 else left.unsqueeze(-1) * right.unsqueeze(-2)


def rounding_of(epsilon: float, length: int) -> float:
    """Return how far below 0 rounding can take an eigenvalue of a matrix, as a share of its diagonal."""
    return min(max((8 * length**0.5 + length / 2) * epsilon, 1e-10), 0.05)
