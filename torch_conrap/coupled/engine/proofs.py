"""Proofs that a problem has no answer. The engine's status is none, so each comes from a program that has an answer."""

from math import inf

import torch
from torch import Tensor

from torch_conrap.backends.cpu.loops import Floats
from torch_conrap.coupled import separable, tolerances
from torch_conrap.coupled.certificate import Lagrangian
from torch_conrap.coupled.engine import quadratic, successive
from torch_conrap.coupled.expansion import Usage, with_rows
from torch_conrap.coupled.matrices import dot
from torch_conrap.coupled.model import Field, Values, as_array
from torch_conrap.coupled.patterns import Jacobian, Stack, rows_of
from torch_conrap.coupled.program import Program, largest
from torch_conrap.coupled.tolerances import ENGINE_NOISE
from torch_conrap.formulas.certificate import end_in_force
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.entries import Entries, within_reach
from torch_conrap.terms import Linear, Term


def feasibility(program: Program) -> tuple[Tensor, Tensor]:
    """Tell where the rows can hold, and where they cannot.

    The multipliers of the least violation add the rows up to one that every point of the box breaks.
    """
    bare = separable.with_objective(program, [Linear(0.0)], separable.box_of(program))
    one = torch.ones_like(program.problem.tensor(0.0)).expand(program.count, program.length)
    lengths = bare.jacobian(bare.entries.clamp(one)).absolute().times(one)
    penalty = torch.where(lengths > 0, 1 / lengths, 1.0)
    x, multiplier, *_ = successive.minimise(bare, penalty)
    low, high = bare.ends()
    counts = torch.where(multiplier > 0, high, low).isfinite() & (multiplier.abs() > tolerances.ENGINE * penalty)
    multiplier = torch.where(counts, multiplier, 0.0)
    near = Lagrangian(bare, bare.entries.keep(bare.entries.clamp(x)), multiplier)
    scales = near.scales()
    rounding = max(tolerances.EXACT, tolerances.INPUT_ROUNDINGS * program.problem.statement.resolution)
    violation = (near.totals - near.totals.clamp(low, high)).abs()
    is_feasible = (violation <= (ENGINE_NOISE + rounding) * (scales.row + lengths * ENGINE_NOISE)).all(-1, keepdim=True)

    # Slopes that cancel but for the engine's noise would send an entry to infinity. A weak proximal term holds it.
    weight = ENGINE_NOISE * scales.slope / scales.entry
    best = Lagrangian(
        bare, separable.proximal_point(bare, bare.by_limit(multiplier), near.shift, near.x, weight), multiplier
    )
    stationarity, _ = best.residuals()
    ends = end_in_force(best.totals, low, high, multiplier)
    doubt = (rounding + stationarity) * dot(multiplier.abs(), bare.sizes(best.x, best.totals) + ends.abs())
    is_infeasible = (stationarity <= ENGINE_NOISE) & (dot(multiplier, best.totals - ends) > doubt)
    return is_feasible & ~is_infeasible, is_infeasible


class _Asymptotes:
    """A term far out on both sides: its slopes there, and where it grows faster than any line or falls for ever."""

    def __init__(self, entries: Entries, term: Term) -> None:
        far = within_reach(torch.full_like(entries.floor, inf))
        lowest = term.inverse(torch.zeros_like(far)) if term.has_inverse() else torch.zeros_like(far)
        self.slopes = []
        self.curves_up = []
        self.falls = []
        for way in (-1, 1):
            nearer, rise = (way * entries.slope(term, entries.clamp(way * each)) for each in (far.sqrt(), far))
            curves_up = ~(rise <= nearer.clamp(min=0.0) * (1 + ENGINE_NOISE)) | (rise == inf)
            self.slopes.append(way * torch.where(curves_up, 0.0, finite_or(rise, 0.0)))
            self.curves_up.append(curves_up)
            self.falls.append((rise < 0) | (lowest == way * inf))


def has_ray(program: Program) -> Tensor:
    """Tell where some direction can be followed for ever within the box and the limits, and always lowers the cost."""
    entries = program.entries
    objective = _Asymptotes(entries, entries.objective)
    usages = [_Asymptotes(limit.entries(entries), limit.usage) for limit in program.limits]
    opens = []
    for side, end in enumerate((entries.floor, entries.ceiling)):
        is_open = end.isinf() & ~objective.curves_up[side]
        for limit, usage in zip(program.limits, usages, strict=True):
            if not limit.is_linear:
                is_open = is_open & ~(usage.curves_up[side] & limit.pattern.spread(limit.high < inf))
        opens.append(entries.among_present(is_open).expand(program.count, program.length))
    falls = [is_open & is_falling for is_open, is_falling in zip(opens, objective.falls, strict=True)]
    if not (may_run := (falls[0] | falls[1]).any(-1, keepdim=True)).any():
        return may_run

    def pieces(left: Tensor, right: Tensor) -> Floats:
        return as_array(
            torch.stack([torch.where(is_open, each, 0.0) for is_open, each in zip(opens, (left, right), strict=True)])
        )

    def sizes(term: _Asymptotes) -> Tensor:
        return entries.keep(torch.maximum(term.slopes[0].abs() * opens[0], term.slopes[1].abs() * opens[1]))

    # A direction is measured in the units that the coefficients suggest.
    rates = Stack(
        [Jacobian(limit.pattern.absolute(), sizes(usage)) for limit, usage in zip(program.limits, usages, strict=True)]
    )
    costs = sizes(objective)
    weights = rates.transposed(finite_or(1 / rates.times(torch.ones_like(costs)), 0.0))
    if program.matrix is not None:
        weights = weights + finite_or((program.matrix.diagonal() / largest(program.matrix.diagonal())).sqrt(), 0.0)
    unit = finite_or(1 / weights, 1.0)
    # A cost that only fades has no slope far out, so it is given a slight one.
    cost_size = dot(costs, unit)
    slight = tolerances.TOKEN_PRICE * torch.where(cost_size > ENGINE_NOISE**2, cost_size, 1.0) / unit
    left, right = objective.slopes[0] + slight * falls[0], objective.slopes[1] - slight * falls[1]
    ends = [torch.where(end.isfinite(), 0.0, end) for end in program.ends()]
    box: dict[Field, Values] = {
        Field.LOWER: pieces(-unit, 0 * unit),
        Field.UPPER: pieces(0 * unit, unit),
        Field.OFFSET: pieces(left, right),
    }
    own = [Usage(pieces(*each.slopes)) for each in usages]
    own = [
        Usage(as_array(entries.keep(usage.slopes[0]))) if limit.is_linear else each
        for limit, usage, each in zip(program.limits, usages, own, strict=True)
    ]
    model = with_rows(program, 2, box, own, [*map(as_array, ends)], is_sparse=True)
    if program.matrix is not None:
        level = rows_of(program.matrix)
        level.write(model, model.add_rows(level.count, {}), None, is_sparse=True)
    way = torch.from_numpy(quadratic.minimise(model)[0]).to(unit.device).clamp(-unit * opens[0], unit * opens[1])

    def rises(term: _Asymptotes) -> Tensor:
        return entries.keep(way * torch.where(way > 0, term.slopes[1], term.slopes[0]))

    noise = tolerances.RAY
    changes = torch.cat(
        [limit.pattern.sum(rises(usage)) for limit, usage in zip(program.limits, usages, strict=True)], -1
    )
    stays = ((changes - changes.clamp(*ends)).abs() <= noise * rates.times(unit)).all(-1, keepdim=True)
    if program.matrix is not None:
        stays &= dot(way, program.matrix.times(way)) <= tolerances.EXACT * dot(way.abs(), program.matrix.magnitude(way))
    gain = -rises(objective).sum(-1, keepdim=True)
    is_fading = torch.where(way > 0, falls[1], falls[0]) & (costs * unit <= noise * slight * unit)
    fades = (is_fading & (way.abs() > ENGINE_NOISE**0.5 * unit)).any(-1, keepdim=True)
    return stays & ((gain > ENGINE_NOISE * cost_size) | (fades & (gain >= -noise * cost_size)))
