"""The linearised KKT system of a coupled problem, which Newton's method and the backward rule both solve.

    (H + P) v + J' nu = load   on the free set        J v = demand   in the rows that bind

``v`` and the inner limit's ``nu`` are eliminated first. That leaves the Schur complement of the outer rows.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_conrap.coupled import matrices, patterns
from torch_conrap.coupled.matrices import LEAST_PIVOT, Dense, Factored, times
from torch_conrap.coupled.patterns import Rows
from torch_conrap.coupled.program import may_hold
from torch_conrap.formulas.kkt import Linearisation, zero_outside
from torch_conrap.graph.elementwise import tiny

# Where the objective has no curvature it is lent this share of what is usual, and refinement takes the loan back.
_LOAN, _REFINEMENTS_OF_A_LOAN = 1e-7, 3
# Added to a Schur complement with a unit diagonal, this outweighs its rounding.
_NOISE = 1e-13
# With all pivots above this, it loses too few digits to be worth a refinement.
_SOUND_PIVOT = 0.03


def curvature_of(kkt: Linearisation) -> Tensor:
    """Return ``H`` on the free entries, and 0 elsewhere."""
    compliance = kkt.compliances().clamp(min=tiny(kkt.x) ** 0.25)
    return torch.where(kkt.curved, 1 / compliance, 0.0)


class Diagonal:
    """``H``, which is diagonal. The factors of a low-rank ``P`` join the outer rows."""

    def __init__(self, kkt: Linearisation, matrix: Factored | None, added: Tensor | None, *, levels: bool) -> None:
        self.factors = [] if matrix is None else [Rows(patterns.Matrix(matrix.factors.transpose(-1, -2)), None)]
        self.compliance = kkt.compliances()
        self.share: Tensor | None = None  # of the curvature in use that is the objective's own, if that is not all
        if added is not None:
            self.compliance = torch.where(kkt.free, 1 / (curvature_of(kkt) + added), 0.0)
        elif matrix is not None:
            own, scale = curvature_of(kkt), usual_scale(matrix.diagonal() + curvature_of(kkt))
            is_flat = kkt.free & (own <= LEAST_PIVOT * scale)
            if may_hold(is_flat):
                self.compliance = torch.where(is_flat, 1 / (_LOAN * scale), self.compliance)
                self.share = torch.where(is_flat, own * self.compliance, 1.0)
        elif kkt.flat is not None and may_hold(kkt.flat):
            largest = self.compliance.detach().amax(-1, keepdim=True)
            self.compliance = torch.where(kkt.flat, torch.where(largest > 0, largest / _LOAN, 1.0), self.compliance)
            self.share = (~kkt.flat).to(kkt.x.dtype)
        if levels:
            own = curvature_of(kkt)
            least = _least_curvature(kkt, own if matrix is None else own + matrix.diagonal())
            self.compliance = torch.minimum(self.compliance, 1 / least)
            self.share = own * self.compliance
        self.is_sound = kkt.entries.is_well_conditioned and matrix is None
        self.has_loan, self.free = self.share is not None, kkt.free

    def comply(self, load: Tensor) -> Tensor:
        """Return the ``v`` that a load alone would cause."""
        return zero_outside(self.free, load) * self.compliance

    def comply_to_rest(self, load: Tensor, v: Tensor) -> Tensor:
        """Return ``comply`` of the part of the load that ``v`` does not bear."""
        return self.comply(load) - (v if self.share is None else self.share * v)

    def grams(self, inner: Rows, outer: Sequence[Rows]) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``J H^-1 J'``: its diagonal for the inner rows, its block between inner and outer, and the outer."""
        self.stack, weight = [inner, *outer], self.compliance
        own = inner.times(inner.rated(weight))
        if not outer:
            return own, own.unsqueeze(-1)[..., :0], own.unsqueeze(-1)[:, :0, :0]
        blocks: list[list[Tensor]] = []
        for i, one in enumerate(outer):
            above = [blocks[j][i].transpose(-1, -2) for j in range(i)]
            blocks.append(above + [patterns.gram(one, other, weight) for other in outer[i:]])
        between = patterns.joined([patterns.gram(inner, rows, weight) for rows in outer])
        return own, between, patterns.joined([patterns.joined(row) for row in blocks], -2)

    def relieved(self, v: Tensor, nu: Tensor) -> Tensor:
        """Return ``v - comply(J' nu)``, for the rows that ``grams`` has got."""
        return torch.addcmul(v, self.compliance, patterns.transposed(self.stack, nu), value=-1)


class Block:
    """``H + P`` for a dense ``P``. The methods are those of ``Diagonal``."""

    def __init__(
        self, kkt: Linearisation, matrix: Dense, added: Tensor | None, rounding: float, *, levels: bool
    ) -> None:
        self.matrix, self.factors, self.is_sound = matrix, list[Rows](), False
        self.curvature = curvature_of(kkt) if added is None else curvature_of(kkt) + added
        free, diagonal = matrices.FreeBlock(matrix.matrix, kkt.free), matrix.diagonal().clamp(min=0.0) + self.curvature
        self.has_loan, in_use = levels, self.curvature
        if levels:
            in_use = in_use + (_least_curvature(kkt, diagonal) - diagonal.detach()).clamp(min=0.0)
        block = free.plus(in_use)
        if added is None and may_hold(is_singular := ~matrices.is_positive_definite(block).unsqueeze(-1)):
            loan = max(_LOAN, 2 * rounding) * usual_scale(diagonal)
            block, self.has_loan = free.plus(in_use + is_singular * loan), True
        self.inverse_times = free.solver(block)

    def comply(self, load: Tensor) -> Tensor:
        return self.inverse_times(load.unsqueeze(-1)).squeeze(-1)

    def comply_to_rest(self, load: Tensor, v: Tensor) -> Tensor:
        return self.comply(load - self.matrix.times(v) - self.curvature * v)

    def grams(self, inner: Rows, outer: Sequence[Rows]) -> tuple[Tensor, Tensor, Tensor]:
        rows = patterns.joined([each.dense(self.curvature) for each in (inner, *outer)], -2)
        self.responses = self.inverse_times(rows.mT)
        whole = rows @ self.responses
        return whole[:, 0, :1], whole[:, :1, 1:], whole[:, 1:, 1:]

    def relieved(self, v: Tensor, nu: Tensor) -> Tensor:
        return v - times(self.responses, nu)


def _least_curvature(kkt: Linearisation, diagonal: Tensor) -> Tensor:
    """Return the curvature up to which a system that ``levels`` lends, so that no entry drowns out the others."""
    largest = torch.where(kkt.free, diagonal.detach(), 0.0).amax(-1, keepdim=True)
    return torch.where(largest > 0, _LOAN * largest, 1.0)


def usual_scale(diagonal: Tensor) -> Tensor:
    """Return a positive scale for each entry, close to its own diagonal entry unless that is next to nothing."""
    diagonal = diagonal.detach()
    least = torch.where(diagonal > 0, diagonal, torch.inf).amin(-1, keepdim=True)
    mean = diagonal.mean(-1, keepdim=True)
    return torch.where(mean > 0, diagonal + torch.maximum(least, 1e-4 * mean), 1.0)


class System:
    """The system at one point. Vectors over the outer rows go on with one value for each factor."""

    def __init__(
        self, stiffness: Diagonal | Block, inner: Rows, inner_binds: Tensor | bool, outer: Sequence[Rows]
    ) -> None:
        self.is_sound = True  # as far as its factorisations have shown
        self.stiffness, self.inner, self.outer = stiffness, inner, [*outer, *stiffness.factors]
        self.factors = sum(rows.pattern.count for rows in stiffness.factors)
        own, self.between, whole = stiffness.grams(inner, self.outer)
        binds = inner_binds & (own > tiny(own) ** 0.5)
        self.inverse = binds / torch.where(binds, own, 1.0)
        self.covers = isinstance(inner.pattern, patterns.Lines) and (binds | (own == 0)).all(-1, keepdim=True)
        if self.factors:
            whole = whole + torch.diag(self.padded(whole.new_zeros(whole.shape[-1] - self.factors), 1.0))
        # A row that depends on the inner ones cancels to the rounding of what it was before.
        self.scale = whole.diagonal(dim1=-2, dim2=-1).detach()
        self.schur = whole - matrices.column_products(self.between, self.between * self.inverse.unsqueeze(-1))

    def padded(self, value: Tensor, filler: float) -> Tensor:
        """Return a value per outer row, followed by ``filler`` for each factor."""
        return (
            torch.cat([value, value.new_full((*value.shape[:-1], self.factors), filler)], -1) if self.factors else value
        )

    def factored(self, binds: Tensor, damping: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        """Return what solves with the Schur complement on the rows that bind.

        Without a ``damping`` for its diagonal, a row that depends on those before it is left out, and its ``nu`` is 0.
        """
        scale = self.scale if damping is None else self.scale + damping
        if damping is None and self.covers is not False:  # all rows and all columns of a plan have one total
            is_largest = torch.arange(binds.shape[-1], device=binds.device) == scale.argmax(-1, keepdim=True)
            binds = binds & ~(is_largest & self.covers & binds.all(-1, keepdim=True))
        binds = binds & (scale > tiny(scale) ** 0.5)
        unit = torch.where(binds, scale, torch.inf).rsqrt()
        scaled = self.schur * (unit.unsqueeze(-1) * unit.unsqueeze(-2))
        if damping is None:
            lower = torch.linalg.cholesky_ex(_plus_diagonal(scaled, (~binds).to(scale.dtype)))
            self.is_sound = not may_hold(
                (lower.info != 0) | ~(lower.L.diagonal(dim1=-2, dim2=-1) > _SOUND_PIVOT).all(-1)
            )
            if self.is_sound:
                return partial(_solve, lower.L, unit)
            kept = _independent(
                scaled.detach(), binds, self.padded(binds.new_zeros(binds.shape[-1] - self.factors), True)
            )
            if may_hold(kept != binds):
                unit, scaled = unit * kept, scaled * (kept.unsqueeze(-1) & kept.unsqueeze(-2))
            added = (~kept).to(scale.dtype)
        else:
            added = torch.where(binds, damping / scale + _NOISE / 10, 1.0)
        return partial(_solve, torch.linalg.cholesky_ex(_plus_diagonal(scaled, added)).L, unit)

    def reduced(self, v: Tensor, inner_demand: Tensor | float) -> tuple[Tensor, Tensor]:
        """Return the inner ``nu`` that makes ``v`` meet its demand, and the outer rows of the ``v`` that results."""
        inner_nu = (self.inner.times(v) - inner_demand) * self.inverse
        if not self.outer:
            return inner_nu, self.scale
        outer = patterns.joined([rows.times(v) for rows in self.outer])
        return inner_nu, outer - times(self.between.transpose(-1, -2), inner_nu)

    def completed(self, inner_nu: Tensor, outer_nu: Tensor) -> Tensor:
        """Return the whole ``nu``, given that of ``reduced`` and the outer one."""
        if not self.outer:
            return inner_nu
        return torch.cat([inner_nu - self.inverse * times(self.between, outer_nu), outer_nu], -1)

    def solve(
        self, outer_binds: Tensor, load: Tensor, demand: Tensor, *, is_rough: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return ``v`` and ``nu``. Along a direction in which the minimiser is not unique, ``v`` is about 0."""
        stiffness, stack, count = self.stiffness, [self.inner, *self.outer], self.inner.pattern.count
        solve_outer = self.factored(self.padded(outer_binds, True)) if self.outer else None
        demand = self.padded(demand, 0.0)

        def estimate(v: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
            inner_demand, outer_demand = demand.split([count, demand.shape[-1] - count], -1)
            inner_nu, outer = self.reduced(v, inner_demand)
            nu = inner_nu if solve_outer is None else self.completed(inner_nu, solve_outer(outer - outer_demand))
            return stiffness.relieved(v, nu), nu

        v, nu = estimate(stiffness.comply(load), demand)
        steps = (
            _REFINEMENTS_OF_A_LOAN
            if stiffness.has_loan
            else 0
            if is_rough or (self.is_sound and stiffness.is_sound)
            else 1
        )
        for _ in range(steps):
            unmet = demand - patterns.joined([rows.times(v) for rows in stack])
            if self.factors:  # their nu is the loadings of v
                unmet = unmet + nu * self.padded(self.scale.new_zeros(nu.shape[-1] - self.factors), 1.0)
            more_v, more_nu = estimate(stiffness.comply_to_rest(load - patterns.transposed(stack, nu), v), unmet)
            v, nu = v + more_v, nu + more_nu
        if stiffness.has_loan:  # what the loan alone resists grows by the same amount in every step
            v = v - (steps + 1) * more_v
        return v, nu[:, : -self.factors] if self.factors else nu


def _plus_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    return torch.addcmul(
        matrix, diagonal.unsqueeze(-1), torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    )


def _solve(lower: Tensor, unit: Tensor, side: Tensor) -> Tensor:
    return unit * matrices.cholesky_solve(lower, (unit * side).unsqueeze(-1)).squeeze(-1)


def _independent(scaled: Tensor, binds: Tensor, always: Tensor) -> Tensor:
    """Tell which rows have a pivot of their own, where that of a dependent one is only what was added to all."""
    added = torch.where(binds, torch.full_like(scaled[:, 0], _NOISE), 1.0)
    lower = torch.linalg.cholesky_ex(_plus_diagonal(scaled, added)).L
    identity = torch.eye(scaled.shape[-1], dtype=scaled.dtype, device=scaled.device)
    borrowed = _NOISE * torch.linalg.solve_triangular(lower, identity, upper=False).square().sum(-1)
    return binds & ((borrowed < 0.1) | always)
