"""The factorisation for a batch with few outer rows: ``v`` and the inner rows are eliminated, and the rest is dense."""

from collections.abc import Callable
from functools import reduce
from operator import add

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_conrap.coupled import patterns
from torch_conrap.coupled.kkt.system import Pair, System, factor_rows
from torch_conrap.coupled.matrices import Dense, Sparse, added_by_id, times
from torch_conrap.coupled.patterns import (
    DenseRows,
    Groups,
    Jacobian,
    Lines,
    Partition,
    Pattern,
    Prefixes,
    SparseRows,
    Stack,
)
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.tolerances import DEPENDENT_PIVOT, LEAST_REGULARISATION, SOUND_PIVOT
from torch_conrap.graph.elementwise import tiny

# The dense blocks may have this many places, or as many as the entries have times the outer limits and this factor.
_SMALL_BLOCK = 2**16
_FILL = 16
# BLAS leaves one tall product to one thread, so from this height on it is cut into parts.
_TALL = 2048
_PARTS = 16
# The allocator reuses a temporary of this size. A larger one is mapped afresh, which takes as long as the product.
_REUSED_ENTRIES = 2**20
# LAPACK is called once for each system. For this many, of at most this size, whole-batch operations are faster.
_MANY_SYSTEMS = 2048
_TINY_SYSTEM = 8


def applies(program: Program) -> bool:
    """Tell whether the dense blocks take about as much memory as the data."""
    has_sparse_rows = any(isinstance(limit.pattern, (SparseRows, Prefixes)) for limit in program.limits)
    if isinstance(program.matrix, Sparse) or has_sparse_rows:
        return False
    outer = sum(limit.pattern.count for limit in program.outer)
    lines = sum(limit.pattern.count if isinstance(limit.pattern, DenseRows) else 1 for limit in program.outer)
    return (program.inner.pattern.count + outer) * outer <= _SMALL_BLOCK + _FILL * lines * program.length


class Schur:
    """Factors a system in which ``regularisation * nu`` is taken off ``J v``, so that rows may be dependent.

    If it ``drops_dependent`` rows, their ``nu`` is 0 and not the quotient of two roundings.
    """

    def __init__(self, system: System, regularisation: Tensor, *, drops_dependent: bool = False) -> None:
        matrix = system.program.matrix
        self.inverse = _Block(system, matrix) if isinstance(matrix, Dense) else Diagonal(system)
        inner_binds, outer_binds = self.inverse.split(system.binds)
        inner_added, outer_added = self.inverse.split(regularisation)
        self.complement = Complement(*self.inverse.grams(), inner_binds, inner_added)
        self.factors = self.complement.scale.shape[-1] - outer_binds.shape[-1]
        if self.factors:
            outer_binds = pad(outer_binds, (0, self.factors), value=True)
            outer_added = pad(outer_added, (0, self.factors), value=1.0)
        self.solve_outer = self.complement.factored(outer_binds, outer_added, drops_dependent=drops_dependent)

    def solve(self, right: Pair) -> Pair:
        inverse = self.inverse
        complement = self.complement
        v = inverse.times(right.entries)
        inner, outer = inverse.split(right.rows)
        inner_nu = (inverse.inner.times(v) - inner) * complement.inner_inverse
        outer_nu = outer
        if inverse.outer:
            rest = Stack(inverse.outer).times(v) - pad(outer, (0, self.factors))
            outer_nu = self.solve_outer(rest - times(complement.between.mT, inner_nu))
            inner_nu = inner_nu - complement.inner_inverse * times(complement.between, outer_nu)
        charges = Stack([inverse.inner, *inverse.outer]).transposed(torch.cat([inner_nu, outer_nu], -1))
        return Pair(inverse.less(v, charges), inverse.merged(inner_nu, outer_nu[:, : outer.shape[-1]]))


class Complement:
    """The Schur complement: ``J (H + P)^-1 J'`` on the outer rows, less what the inner rows that bind take up."""

    def __init__(self, diagonal: Tensor, between: Tensor, whole: Tensor, binds: Tensor, added: Tensor | float) -> None:
        diagonal = diagonal + added
        self.inner_inverse = torch.where(binds & (diagonal > tiny(diagonal)), 1 / diagonal, 0.0)
        self.between = between
        self.weak_pivots: Tensor | None = None  # how many the last factorisation had, if it looked
        self.scale = whole.diagonal(dim1=-2, dim2=-1)  # a dependent row cancels to the rounding of this
        self.matrix = whole - _weighted_gram(between, self.inner_inverse)

    def factored(self, binds: Tensor, added: Tensor, *, drops_dependent: bool = False) -> Callable[[Tensor], Tensor]:
        """Return what solves with the matrix plus a diagonal, on the rows that bind."""
        scale = self.scale + added
        binds = binds & (scale > tiny(scale))
        unit = torch.where(binds, scale.rsqrt(), 0.0)
        scaled = (self.matrix * unit.unsqueeze(-1)).mul_(unit.unsqueeze(-2))
        scaled.diagonal(dim1=-2, dim2=-1).add_(torch.where(binds, added / scale + LEAST_REGULARISATION, 1.0))
        lower = torch.linalg.cholesky_ex(scaled).L
        if drops_dependent:
            pivots = lower.diagonal(dim1=-2, dim2=-1)
            self.weak_pivots = (~(pivots > SOUND_PIVOT)).sum(-1)
            pivots.masked_fill_(pivots.square() < DEPENDENT_PIVOT, torch.inf)
        return lambda right: unit * _cholesky_solve(lower, (unit * right).unsqueeze(-1)).squeeze(-1)


class Diagonal:
    """The inverse of ``H``. The factors of a low-rank ``P`` join the outer rows."""

    def __init__(self, system: System) -> None:
        program = system.program
        by_limit = dict(zip(program.limits, system.jacobian.parts, strict=True))
        self.compliance = system.compliance
        self.inner = by_limit.get(program.inner, Jacobian(program.inner.pattern, None))
        self.outer = [*(by_limit[limit] for limit in program.outer), *factor_rows(program)]
        self.split = program.inner_and_outer
        self.merged = program.merged

    def times(self, right: Tensor) -> Tensor:
        """Apply the inverse on the free set."""
        return self.compliance * right

    def less(self, v: Tensor, right: Tensor) -> Tensor:
        """Take ``times(right)`` off ``v``, in place."""
        return v.addcmul_(self.compliance, right, value=-1)

    def grams(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the blocks of ``J H^-1 J'``: the diagonal of the inner rows, the one between, and the outer one."""
        inner, outer = self.inner, self.outer
        diagonal = inner.times(inner.rated(self.compliance))
        if not outer:
            return diagonal, diagonal.unsqueeze(-1)[..., :0], diagonal.new_empty((len(diagonal), 0, 0))

        def gram(one: Jacobian, other: Jacobian) -> Tensor:
            return _gram(one.pattern, other.pattern, one.rated(other.rated(self.compliance)))

        blocks: list[list[Tensor]] = []
        for at, one in enumerate(outer):
            blocks.append([above[at].mT for above in blocks] + [gram(one, other) for other in outer[at:]])
        between = patterns.joined([gram(inner, other) for other in outer])
        return diagonal, between, patterns.joined([patterns.joined(row) for row in blocks], -2)


class _Block:
    """The inverse of ``H + P`` for a dense ``P``, packed to the largest free set. All rows are outer ones."""

    def __init__(self, system: System, matrix: Dense) -> None:
        free = system.compliance > 0
        counts = free.sum(-1, keepdim=True)
        size = int(counts.max())
        self.length = free.shape[-1]
        self.inner = Jacobian(Partition(self.length, 0), None)
        self.outer = [part for part in system.jacobian.parts if part.pattern.count]
        self.order = (~free).to(torch.uint8).argsort(dim=-1, stable=True)[:, :size]
        self.used = torch.arange(size, device=free.device) < counts
        block = self._packed(self._packed_rows(matrix.matrix)).mul_(self.used.unsqueeze(-1))
        curvature = 1 / system.compliance.gather(1, self.order)
        block.diagonal(dim1=-2, dim2=-1).add_(torch.where(self.used, curvature, 1.0))
        self.lower = torch.linalg.cholesky_ex(block).L

    def split(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return value[:, :0], value

    def merged(self, inner: Tensor, outer: Tensor) -> Tensor:
        return outer

    def times(self, right: Tensor) -> Tensor:
        packed = _cholesky_solve(self.lower, self._packed(right.unsqueeze(1)).mT).squeeze(-1)
        return right.new_zeros((len(packed), self.length)).scatter_(1, self.order, packed)

    def less(self, v: Tensor, right: Tensor) -> Tensor:
        return v.sub_(self.times(right))

    def grams(self) -> tuple[Tensor, Tensor, Tensor]:
        rows = [self.lower[:, :0]]
        for pattern, rate in self.outer:
            assert not isinstance(pattern, (SparseRows, Prefixes))
            dense = self._packed(pattern.dense(self.lower))
            rows.append(dense if rate is None else dense * self._packed(rate.unsqueeze(-2)))
        half = torch.linalg.solve_triangular(self.lower, torch.cat(rows, 1).mT, upper=False)
        return half.new_empty((len(half), 0)), half[:, :0], half.mT @ half

    def _packed_rows(self, matrix: Tensor) -> Tensor:
        first_rows = matrix.shape[1] * torch.arange(len(matrix), device=matrix.device).unsqueeze(-1)
        return torch.nn.functional.embedding(first_rows + self.order, matrix.flatten(0, 1))

    def _packed(self, matrix: Tensor) -> Tensor:
        """Return the free columns."""
        index = self.order.unsqueeze(1).expand(-1, matrix.shape[-2], -1)
        return matrix.expand(len(index), -1, self.length).gather(2, index).mul_(self.used.unsqueeze(1))


def _gram(one: Pattern, other: Pattern, weight: Tensor) -> Tensor:
    if type(one) is Partition:
        return other.sum(weight).unsqueeze(-2)[:, : one.count]
    if type(other) is Partition or (isinstance(one, DenseRows) and not isinstance(other, DenseRows)):
        return _gram(other, one, weight).mT
    if isinstance(other, DenseRows):
        weighted = other.matrix * weight.unsqueeze(-2)
        return (weighted @ one.matrix.squeeze(0).mT if isinstance(one, DenseRows) else one.sum(weighted)).mT
    if one is other:
        return torch.diag_embed(one.sum(weight))
    if isinstance(one, Lines):
        return one.fold(weight)
    assert isinstance(one, Groups) and isinstance(other, Groups)
    shape = one.count + 1, other.count + 1
    return added_by_id(weight, one.ids * shape[1] + other.ids, shape[0] * shape[1]).unflatten(-1, shape)[..., :-1, :-1]


def _weighted_gram(matrix: Tensor, weights: Tensor) -> Tensor:
    """Return ``matrix.mT @ diag(weights) @ matrix``."""
    height = max(_TALL, _REUSED_ENTRIES // max(matrix.shape[-1], 1))
    slices = zip(matrix.split(height, -2), weights.split(height, -1), strict=True)
    return reduce(add, (_column_products(rows, rows * own.unsqueeze(-1)) for rows, own in slices))


def _column_products(one: Tensor, other: Tensor) -> Tensor:
    """Return ``one.mT @ other``."""
    height, width = one.shape[1:]
    whole = height - height % _PARTS
    if len(one) != 1 or whole < max(_TALL, _PARTS * width):
        return one.mT @ other
    left, right = (each[0, :whole].reshape(_PARTS, whole // _PARTS, width) for each in (one, other))
    return (left.mT @ right).sum(0) + one[:, whole:].mT @ other[:, whole:]


def _cholesky_solve(lower: Tensor, right: Tensor) -> Tensor:
    """Do as ``torch.cholesky_solve``, which is several times slower on a batch."""
    size = lower.shape[-1]
    if not (0 < size <= _TINY_SYSTEM and len(lower) >= _MANY_SYSTEMS):
        halfway = torch.linalg.solve_triangular(lower, right, upper=False)
        return torch.linalg.solve_triangular(lower.mT, halfway, upper=True)
    values = list(right.squeeze(-1).unbind(-1))
    coefficients = [row.unbind(0) for row in lower.permute(1, 2, 0).contiguous().unbind(0)]
    for order in (range(size), range(size)[::-1]):
        for at, i in enumerate(order):
            for j in order[:at]:
                values[i] = values[i] - coefficients[max(i, j)][min(i, j)] * values[j]
            values[i] = values[i] / coefficients[i][i]
    return torch.stack(values, -1).unsqueeze(-1)
