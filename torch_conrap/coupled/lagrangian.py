"""The Lagrangian at a point: the objective with every limit charged at its multiplier."""

from functools import reduce
from operator import add

import torch
from torch import Tensor

from torch_conrap.coupled import patterns, separable
from torch_conrap.coupled.matrices import Dense, rounding_of
from torch_conrap.coupled.patterns import Rows
from torch_conrap.coupled.program import SHARE_OF_LARGEST, Program, linear_prices, may_hold
from torch_conrap.coupled.system import Block, Diagonal, System
from torch_conrap.formulas import certificate
from torch_conrap.formulas.gradients import with_kinks
from torch_conrap.formulas.kkt import Linearisation
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.reductions import Reduction

# A solution of the linear system that misses its rows by this share of their size has lost its digits.
_DROWNED = 1e-9


class Lagrangian:
    """Each entry sees a separable problem: its ``entries``, under a unit usage whose multiplier is its ``shift``.

    The nonlinear limits are terms of those entries' objective. The linear ones and ``P x`` make up the shift.
    """

    def __init__(self, program: Program, x: Tensor, multiplier: Tensor) -> None:
        self.program, self.x, self.multiplier = program, x, multiplier
        self.limits = program.by_limit(program.limits, multiplier)
        self.entries, self.parameters = program.entries, program.problem.statement.parameters("objective")
        if prices := separable.priced(self.limits):
            problem = separable.problem_of(program, [program.problem.term_as_given("objective"), *prices])
            self.entries, self.parameters = problem.entries(), problem.statement.parameters("objective")
            self.entries = self.entries.all_present() if program.entries.present is None else self.entries

    def shift(self, x: Tensor) -> Tensor:
        """Return the slope that the linear limits and the matrix add at ``x``."""
        parts = linear_prices(self.limits) + ([] if self.program.matrix is None else [self.program.matrix.times(x)])
        return reduce(add, parts) if parts else torch.zeros_like(self.multiplier[..., :1])

    def linearisation(self, shift: Tensor) -> Linearisation:
        """Return the free set and the curvature of the separable part."""
        return Linearisation(with_kinks(self.entries), self.x, shift)

    def system(
        self,
        kkt: Linearisation,
        rows: list[Rows],
        inner_binds: Tensor | bool,
        added: Tensor | None = None,
        *,
        levels: bool = False,
    ) -> System:
        """Return the linear system, with a curvature ``added`` to every entry."""
        program, matrix = self.program, self.program.matrix
        if isinstance(matrix, Dense):
            rounding = rounding_of(program.coupling.matrix_rounding, program.length)
            return System(Block(kkt, matrix, added, rounding, levels=levels), rows[0], inner_binds, rows[1:])
        return System(Diagonal(kkt, matrix, added, levels=levels), rows[0], inner_binds, rows[1:])

    def solve(
        self, kkt: Linearisation, rows: list[Rows], binds: Tensor, load: Tensor, demand: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return ``v`` and ``nu`` of the linear system.

        An entry with next to no curvature, such as cash, can cancel all digits. That shows in the rows, and is mended.
        """
        inner, outer = binds.split([rows[0].pattern.count, binds.shape[-1] - rows[0].pattern.count], -1)
        v, nu = self.system(kkt, rows, inner).solve(outer, load, demand)
        if kkt.entries.objective_traits.score:  # its curvature has a floor
            return v, nu

        size = v.abs()
        sizes = patterns.joined([each.absolute().times(size + size.mean(-1, keepdim=True)) for each in rows])

        def miss(v: Tensor) -> Tensor:
            unmet = demand - patterns.joined([each.times(v) for each in rows])
            return torch.where(binds & (sizes > 0), unmet.abs() / sizes, 0.0).sum(-1, keepdim=True)

        if not may_hold((first_miss := miss(v)) > _DROWNED):
            return v, nu
        other_v, other_nu = self.system(kkt, rows, inner, levels=True).solve(outer, load, demand)
        is_better = (first_miss > _DROWNED) & (miss(other_v) < first_miss / 100)
        return torch.where(is_better, other_v, v), torch.where(is_better, other_nu, nu)

    def residuals(self) -> tuple[Tensor, Tensor]:
        """Return the largest relative violation of stationarity, and that of the limits."""
        program, x, reduction = self.program, self.x, Reduction(self.program.length)
        stack, largest = [rows.absolute() for rows in program.rows(program.limits, x)], reduction.max(x.abs())
        size = patterns.transposed(stack, finite_or(self.multiplier.abs(), 0.0))
        if program.matrix is not None:
            size = size + program.matrix.magnitude(x) + SHARE_OF_LARGEST * largest * program.matrix.diagonal().abs()
        size = size + SHARE_OF_LARGEST * reduction.max(self.entries.keep(finite_or(size, 0.0)))
        stationarity = certificate.stationarity(self.entries, reduction, x, self.shift(x), size)
        low, high = program.ends(program.limits)
        totals = program.totals(program.limits, x)
        sizes = program.scales(program.limits, x, totals)
        return stationarity, certificate.miss(totals, sizes, low, high, self.multiplier).amax(-1, keepdim=True)
