"""The dual function on tensors, for any number of rows. The one-budget solver meets the inner ones in each sweep.

The factors ``F`` of a low-rank ``P`` are further rows, ``F' x - multiplier = 0``. With those fixed, it is separable.
"""

from collections.abc import Callable
from functools import cache
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_conrap.coupled import batches, separable, tolerances
from torch_conrap.coupled.certificate import charged_entries
from torch_conrap.coupled.kkt.schur import Complement, Diagonal
from torch_conrap.coupled.kkt.system import System, factor_rows
from torch_conrap.coupled.methods import newton
from torch_conrap.coupled.methods.proposal import Proposal
from torch_conrap.coupled.patterns import Partition, joined
from torch_conrap.coupled.program import Program, largest
from torch_conrap.errors import Status
from torch_conrap.formulas.gradients import with_kinks
from torch_conrap.formulas.kkt import Linearisation
from torch_conrap.graph.control import Tree, map_leaves
from torch_conrap.graph.elementwise import finite_or

# A sweep costs about as much as a step of the engine does for one problem, and the engine takes some twenty.
SWEEPS = 60


def minimise(
    program: Program, start: Tensor, tolerance: float, allowance: int = SWEEPS, stall: float = tolerances.STALL
) -> Proposal:
    """Search from some multipliers."""
    dual = _Dual(program, tolerance, allowance, stall)
    inner, outer = program.inner_and_outer(start)
    zero = start.new_zeros((program.count, 1))
    nothing = separable.Response((zero + torch.nan).expand(-1, program.length), inner, zero.long())
    last = batches.until_done(newton.step, dual, newton.begin(dual, pad(outer, (0, dual.factors)), nothing, zero))
    x, inner, status = last.line.response
    multiplier = program.merged(inner, last.line.start[:, : outer.shape[-1]])
    residual = last.line.residual.masked_fill(last.line.trusted_reach < 0, inf)
    return Proposal(x, multiplier, last.sweeps.long(), residual, status == Status.INFEASIBLE)


class _Dual:
    """A ``newton.Dual`` on the outer rows."""

    def __init__(self, program: Program, tolerance: float, allowance: int, stall: float) -> None:
        self.program = program
        self.length = program.length
        self.tolerance: Tensor | float = tolerance
        self.allowance: Tensor | float = allowance
        self.stall: Tensor | float = max(stall, tolerances.INPUT_ROUNDINGS * program.problem.statement.resolution)
        self._settings = tolerance, allowance, stall
        self.inner = separable.OneLimit(program, program.inner)
        self.factor_rows = factor_rows(program)
        self.factors = sum(rows.pattern.count for rows in self.factor_rows)
        self.low, self.high = (pad(program.inner_and_outer(end)[1], (0, self.factors)) for end in program.ends())

    def take(self, rows: Tensor) -> "_Dual":
        return _Dual(self.program.take(rows), *self._settings)

    def sweep(self, multipliers: Tensor) -> newton.Sweep[Tensor]:
        program = self.program
        outer, loadings = multipliers.split([multipliers.shape[-1] - self.factors, self.factors], -1)
        charges = program.by_limit(outer, program.outer) if program.outer else []
        slopes = [rows.transposed(loadings) for rows in self.factor_rows]
        response = self.inner.minimise(separable.charged(program, charges, slopes))
        x = response.x
        totals = [program.totals(x, program.outer)] if charges else []
        sizes = [program.sizes(x, totals[0], program.outer)] if charges else []
        for rows in self.factor_rows:
            totals.append(rows.times(x) - loadings)
            sizes.append(rows.absolute().times(x.abs()) + loadings.abs())
        model = cache(lambda: _Model.at(program, x, program.merged(response.multiplier, outer)))

        def solve(damping: Tensor, right: Tensor, moves: Tensor) -> Tensor:
            own = pad(torch.zeros_like(outer), (0, self.factors), value=1.0)
            return model().complement.factored(moves, damping + own)(right)

        return newton.Sweep(joined(totals), joined(sizes), response, lambda: model().units(x), solve)

    def each(self, formula: Callable[..., Tensor], *values: Tensor) -> Tensor:
        return formula(*values)

    def sum(self, value: Tensor) -> Tensor:
        return value.sum(-1, keepdim=True)

    def max(self, value: Tensor) -> Tensor:
        return largest(value)

    def choose(self, condition: Tensor, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
        count = int(condition.sum())
        if count in (0, len(condition)):
            return if_true() if count else if_false()
        return map_leaves(lambda a, b: a if a is b else torch.where(condition, a, b), if_true(), if_false())


class _Model(NamedTuple):
    """The second derivative of the dual at a response."""

    complement: Complement
    inverse: Diagonal

    @staticmethod
    def at(program: Program, x: Tensor, multiplier: Tensor) -> "_Model":
        entries = charged_entries(program, multiplier)
        kkt = Linearisation(with_kinks(entries), x, torch.zeros_like(x[:, :1]))
        compliance = kkt.compliances()
        if kkt.flat is not None and kkt.flat.any():
            usual = largest(compliance)
            compliance = torch.where(
                kkt.flat, torch.where(usual > 0, usual, 1.0) / tolerances.REGULARISATION, compliance
            )
        low, high = program.ends()
        system = System(program, program.jacobian(x), compliance, (multiplier != 0) | (low == high))
        inverse = Diagonal(system)
        return _Model(Complement(*inverse.grams(), inverse.split(system.binds)[0], 0.0), inverse)

    def units(self, x: Tensor) -> tuple[Tensor, Tensor]:
        one = torch.ones_like(x[:, :1])
        rates = []
        for rows in self.inverse.outer:
            members = rows.pattern.sum(one) if isinstance(rows.pattern, Partition) else rows.pattern.length
            rates.append(finite_or(rows.absolute().times(one) / members, 1.0))
        usual_slope = x.norm(1, -1, keepdim=True) / self.inverse.compliance.sum(-1, keepdim=True)
        return torch.where(joined(rates) > 0, joined(rates), 1.0), finite_or(usual_slope, 0.0)
