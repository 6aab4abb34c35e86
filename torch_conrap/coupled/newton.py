"""Semismooth Newton's method on the outer multipliers, damped as Levenberg and Marquardt do.

The damping is in proportion to the distance from the limits. So a step has about the length ``radius`` where the dual
is flat, as it is where limits repeat or no entry is free, and close to the answer the steps are Newton's own.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import balancing, batches, line_search, rays
from torch_conrap.coupled.dual import Dual, Point, Proximal
from torch_conrap.coupled.lagrangian import Lagrangian
from torch_conrap.coupled.matrices import times
from torch_conrap.coupled.system import System
from torch_conrap.errors import Status
from torch_conrap.formulas.kkt import Linearisation

# Below this relative miss, a step that gains nothing has met the rounding of the response.
_NEAR = 1e-7
_STEPS, _STEPS_PER_ROW, _FRUITLESS_STEPS = 150, 2, 60


class Ascent(NamedTuple):
    """The state of the iteration. Its ``point`` has the status ``INFEASIBLE`` if that has been proved."""

    point: Point
    miss: Tensor  # the largest of the outer rows, relative to their size
    radius: Tensor  # NaN until the first step
    best_merit: Tensor
    fruitless: Tensor  # steps since the merit last fell
    steps: Tensor
    done: Tensor


def maximise(
    dual: Dual,
    start: Point,
    tolerance: float,
    *,
    may_be_infeasible: bool = True,
    rough_miss: float = 0.0,
    is_patient: bool = False,
) -> Ascent:
    """Climb until the outer rows are met, no step helps, or a proximal term is the larger error.

    The last needs the rows to be within ``rough_miss``. A climb that ``is_patient`` takes no small miss for rounding:
    it may be a tiny amount that has yet to cross a wide flat of the dual.
    """
    zero, miss = torch.zeros_like(start.merit), dual.miss(start)
    near = 0.0 if is_patient else _NEAR
    start = start._replace(
        status=start.status.masked_fill((start.status == Status.OPTIMAL) & ~(start.merit < inf), Status.NOT_CONVERGED)
    )
    limit = _STEPS + _STEPS_PER_ROW * min(start.multiplier.shape[-1], 500)

    def is_met(dual: Dual, point: Point, miss: Tensor) -> Tensor:
        if dual.proximal is None and dual.program.matrix is None:
            return miss <= tolerance
        # The finish has to follow anyway, and takes over from here.
        return (miss <= _NEAR) & (point.merit <= _NEAR * point.x.norm(dim=-1, keepdim=True))

    def step(dual: Dual, state: Ascent) -> Ascent:
        line, radius, reach, ray = _line(dual, state, near)
        point, length = line_search.search(dual, state.point, line)
        if balancing.applies(dual):
            point = batches.on_some(~state.done & (point.merit > 0.3 * state.point.merit), balancing.swept, dual, point)
        miss, steps, has_gained = dual.miss(point), state.steps + 1, point.merit < 0.9 * state.best_merit
        fruitless = torch.where(has_gained, 0.0, state.fruitless + 1)
        is_stuck = (
            (length == 0)
            | (
                fruitless
                >= torch.where(miss < max(near, 4 * dual.program.problem.statement.resolution), 2, _FRUITLESS_STEPS)
            )
            | (steps >= limit)
        )
        done = is_met(dual, point, miss) | is_stuck
        if dual.proximal is not None:
            done |= (length >= 1) & (miss < rough_miss) & _is_close_enough(dual.proximal, point, length * line.slope)
        is_suspect = ((length > 16) | (fruitless % 8 == 3) | is_stuck | (steps % 12 == 0)) & (
            miss > max(min(tolerance, _NEAR), 1e-11)
        )
        if may_be_infeasible and (is_suspect := is_suspect & ~state.done).any():
            is_infeasible = batches.on_some(
                is_suspect, _tried, dual, _Suspect(point, ray(), done & False)
            ).is_infeasible
            point = point._replace(status=point.status.masked_fill(is_infeasible, Status.INFEASIBLE))
            done |= is_infeasible
        radius = _next_radius(radius, length, reach, point.merit < 0.3 * state.point.merit)
        return Ascent(
            point, miss, radius, torch.where(has_gained, point.merit, state.best_merit), fruitless, steps, done
        )

    done = is_met(dual, start, miss) | (start.status != Status.OPTIMAL)
    return batches.until_done(step, dual, Ascent(start, miss, zero + torch.nan, start.merit, zero, zero, done))


def _is_close_enough(proximal: Proximal, point: Point, gain: Tensor) -> Tensor:
    """Tell whether the error that is left is small beside the move from the centre."""
    moves = (point.x - proximal.centre).square()
    is_met = point.merit.square() <= 0.01 * moves.sum(-1, keepdim=True)
    return is_met & (gain <= (proximal.stiffness * moves).sum(-1, keepdim=True))


def _next_radius(radius: Tensor, length: Tensor, reach: Tensor, converges: Tensor) -> Tensor:
    """Grow fast only where the model is good. A long step in a rough direction can cost hundreds to undo."""
    gone = length * reach
    longer = torch.maximum(radius, torch.where(converges, torch.minimum(16 * radius, 1e4 * gone), 3 * gone))
    return torch.where(length >= 1, longer, torch.maximum(2 * gone, radius * length))


class _Suspect(NamedTuple):
    point: Point
    ray: Tensor
    is_infeasible: Tensor


def _tried(dual: Dual, suspect: _Suspect) -> _Suspect:
    one, other = (rays.proves_infeasible(dual, suspect.point, ray) for ray in (suspect.ray, suspect.point.multiplier))
    return suspect._replace(is_infeasible=one | other)


def _line(dual: Dual, state: Ascent, near: float) -> tuple[line_search.Line, Tensor, Tensor, Callable[[], Tensor]]:
    """Return the line of the next step, the radius that it was damped to, its length, and a likely ray."""
    program, point = dual.program, state.point
    multiplier = point.multipliers()
    lagrangian = Lagrangian(program, point.x, multiplier)
    kkt = lagrangian.linearisation(torch.zeros_like(point.merit))
    binds = dual.inner.is_equality or (point.inner_multiplier != 0) | (program.inner.low == program.inner.high)
    added = None if dual.proximal is None else dual.proximal.stiffness
    system = lagrangian.system(kkt, program.rows(program.limits, point.x), binds, added)

    excess = point.excess
    side = torch.where(dual.is_equality, 0.0, torch.where(point.multiplier == 0, excess, point.multiplier).sign())
    norms = dual.norms(point.x)
    radius = state.radius
    if radius.isnan().any():
        radius = torch.where(radius.isnan(), _first_radius(dual, point, kkt), radius)
    damping = (excess / norms).norm(dim=-1, keepdim=True) / radius * norms.square()

    v, inner_nu, rise = None, torch.zeros_like(point.inner_multiplier), system.padded(excess, 0.0)
    if program.matrix is not None:
        v = system.stiffness.comply(-point.pull)
        inner_nu, outer = system.reduced(v, 0.0)
        rise = rise + outer
    works = system.padded((side != 0) | dual.is_equality, True)
    model = _Model(rise, *(system.padded(each, 0.0) for each in (point.multiplier, side, damping)))
    step = _signed_step(system, model, works)

    def ray() -> Tensor:
        # Without damping, the step is nearly all along the direction in which the dual is flat.
        free = _signed_step(
            system, model._replace(multiplier=0 * model.multiplier, damping=1e-14 * model.damping), works
        )
        return free[:, : side.shape[-1]]

    nu = system.completed(inner_nu, step)
    anchor_step = point.anchor if v is None else point.x + system.stiffness.relieved(v, nu) - point.anchor
    step = step[:, : side.shape[-1]]
    ends = point.totals - excess
    slope = line_search.slope_at(point, step, anchor_step, ends)
    patience = torch.where(point.merit < 10 * near * point.x.norm(dim=-1, keepdim=True), 4, inf)
    good_merit = (0.7 * state.best_merit).masked_fill(state.done, inf)  # a finished problem must not prolong the search
    # Only a point before the top is sure to be higher, so insist on one when progress is slow.
    fair_merit = torch.where(state.fruitless < 3, point.merit, 0.0)
    inner_step = nu[:, : point.inner_multiplier.shape[-1]]
    starts = (point.multiplier, point.anchor, point.inner_multiplier)
    line = line_search.Line(*starts, step, anchor_step, inner_step, ends, side, slope, good_merit, fair_merit, patience)
    return line, radius, (step * norms).norm(dim=-1, keepdim=True), ray


def _first_radius(dual: Dual, point: Point, kkt: Linearisation) -> Tensor:
    """Return a change of the slopes that would move every entry by a few times the usual size."""
    size = point.x.norm(1, dim=-1, keepdim=True) + point.merit
    if dual.proximal is not None:
        compliance = dual.program.length / (dual.proximal.stiffness + dual.diagonal).mean(-1, keepdim=True)
    else:
        compliance = kkt.compliances().sum(-1, keepdim=True)
    slope = torch.where(compliance > 0, size / compliance, point.inner_multiplier.abs().amax(-1, keepdim=True))
    return 8 * dual.program.length**0.5 * torch.where((slope > 0) & (slope < inf), slope, 1.0)


class _Model(NamedTuple):
    """The quadratic model of the dual, besides its Schur complement."""

    rise: Tensor
    multiplier: Tensor
    side: Tensor
    damping: Tensor


def _signed_step(system: System, model: _Model, works: Tensor) -> Tensor:
    """Return a step on which the model rises, and after which every multiplier still has its sign."""
    if not system.outer:
        return model.rise
    newton = system.factored(works, model.damping)(model.rise)
    if not ((model.multiplier + newton) * model.side < 0).any():
        return newton
    step = _pinned(system, model, works, newton, all_at_once=True)
    gain = (step * (model.rise - 0.5 * (times(system.schur, step) + model.damping * step))).sum(-1, keepdim=True)
    return (
        step
        if (gain > 0).all()
        else torch.where(gain > 0, step, _pinned(system, model, works, newton, all_at_once=False))
    )


def _pinned(system: System, model: _Model, works: Tensor, target: Tensor, *, all_at_once: bool) -> Tensor:
    """Hold at 0 the multipliers that would pass it, and solve for the rest. One at a time, the model never falls."""
    step = held = torch.zeros_like(target)
    while (crosses := works & ((model.multiplier + target) * model.side < 0)).any():
        if not all_at_once:
            share = torch.where(crosses, (model.multiplier + step) / (step - target), 1.0).nan_to_num(0.0)
            first = share.amin(-1, keepdim=True)
            step, crosses = step + first * (target - step), crosses & (share <= first)
        works, held = works & ~crosses, torch.where(crosses, -model.multiplier, held)
        target = held + system.factored(works, model.damping)(model.rise - times(system.schur, held))
    return target
