"""The exact finish: Newton's step on the KKT conditions of the final free set, accepted only by their residual.

The step moves ``x`` itself, so it is not limited by the digits of a response.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import batches
from torch_conrap.coupled.lagrangian import Lagrangian
from torch_conrap.coupled.program import Program
from torch_conrap.formulas import certificate
from torch_conrap.formulas.kkt import Linearisation
from torch_conrap.graph.elementwise import epsilon, finite_or

_STEPS = 3
# The residuals that pass. Autograd's slope of a user's term may be the small difference of large parts.
_MET, _STATIONARY, _STATIONARY_BY_AUTOGRAD = 2.0**-42, 2.0**-42, 2.0**-30


class Candidate(NamedTuple):
    """A point with all its multipliers."""

    x: Tensor
    multiplier: Tensor
    is_optimal: Tensor


class _Polishing(NamedTuple):
    candidate: Candidate
    steps: Tensor
    done: Tensor


def polished(program: Program, candidate: Candidate) -> Candidate:
    """Return the candidate made exact, where it has the right free set."""
    zero = torch.zeros_like(candidate.x[:, :1])
    return batches.until_done(_step, program, _Polishing(candidate, zero, zero > 0)).candidate


class Step(NamedTuple):
    """Newton's step from a point, with its free set held."""

    kkt: Linearisation
    move: Tensor
    multiplier: Tensor  # after the step


def newton_step(program: Program, x: Tensor, multiplier: Tensor, stiffness: Tensor | None = None) -> Step:
    """Return the step for the objective, or for that plus a proximal term of some ``stiffness`` around ``x``."""
    lagrangian, (low, high) = Lagrangian(program, x, multiplier), program.ends(program.limits)
    totals, shift = program.totals(program.limits, x), lagrangian.shift(x)
    excess = totals - certificate.end_in_force(totals, low, high, multiplier)
    side = torch.where(low == high, 0.0, torch.where(multiplier == 0, excess, multiplier).sign())
    binds, count = (side != 0) | (low == high), program.inner.pattern.count

    kkt = lagrangian.linearisation(shift)
    system = lagrangian.system(kkt, program.rows(program.limits, x), binds[:, :count], stiffness)
    load = torch.where(kkt.free, -finite_or(lagrangian.entries.gradient(x, shift), 0.0), 0.0)
    move, nu = system.solve(binds[:, count:], load, -excess, is_rough=stiffness is not None)
    multiplier = multiplier + nu
    return Step(
        kkt, move, torch.where((multiplier * side < 0) | (multiplier.abs() <= 1e-9 * nu.abs()), 0.0, multiplier)
    )


def _step(program: Program, state: _Polishing) -> _Polishing:
    kkt, move, multiplier = newton_step(program, state.candidate.x, state.candidate.multiplier)
    x = _moved(kkt, move)
    stationarity, miss = Lagrangian(program, x, multiplier).residuals()
    steps, is_traced = state.steps + 1, bool(kkt.entries.user_terms())
    # Limits may conflict by the rounding of their inputs, which no step can mend.
    allowed = torch.where(steps < _STEPS, miss.new_tensor(_MET), max(_MET, 2 * program.problem.statement.resolution))
    is_optimal = (stationarity <= (_STATIONARY_BY_AUTOGRAD if is_traced else _STATIONARY)) & (miss <= allowed)
    is_hopeless = ~(torch.maximum(stationarity, miss) < max(1e-4, 2 * program.problem.statement.resolution))
    return _Polishing(Candidate(x, multiplier, is_optimal), steps, is_optimal | is_hopeless | (steps >= _STEPS))


def _moved(kkt: Linearisation, v: Tensor) -> Tensor:
    """Return ``x + v``, stopped by a bound or a kink that it reaches to within rounding."""
    entries, start = kkt.entries, kkt.x
    x, reach = start + v, 1e-9 * v.abs()
    if entries.is_piecewise_linear:  # another response can come as close to a bound as it likes
        reach = reach + 4 * epsilon(x) * x.abs().amax(-1, keepdim=True)
    for place in (entries.floor, entries.ceiling, *(kink.place for kink in entries.kinks().values())):
        is_reached = ((x - place).abs() <= reach) | ((x > place) != (start > place))
        x = torch.where(kkt.free & is_reached & (start != place), place, x)
    return x
