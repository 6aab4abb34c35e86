"""The exact finish of every method: an active-set method that starts at a point close to the answer.

Each step is Newton's on the KKT conditions, with the held entries and the rows that bind fixed. It is regularised, so
where the answer is not unique it is the least move, and where the active set is wrong it runs off along a ray.
A step that passes bounds, kinks or signs only a little is taken whole, and all of those change sides. Any other stops
at the first. It moves ``x`` itself, and so is not limited by the digits of a response.
"""

from functools import partial
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import batches, certificate, separable, tolerances
from torch_conrap.coupled.certificate import Lagrangian, Scales
from torch_conrap.coupled.kkt.system import Factorisation, Pair, System
from torch_conrap.coupled.program import Program, largest
from torch_conrap.coupled.tolerances import EXACT, LEAST_REGULARISATION, NOISE
from torch_conrap.errors import Status
from torch_conrap.formulas.gradients import with_kinks
from torch_conrap.graph.elementwise import epsilon, finite_or, tiny
from torch_conrap.problem.problem import Answer

# After so many steps in a row that bounds have stopped, each takes along those up to twice as far as the last did.
_PATIENCE = 6


class _State(NamedTuple):
    x: Tensor
    multiplier: Tensor
    way: Tensor  # the sign of the side to which an entry may leave its bound or kink; 0 if that holds it
    side: Tensor  # the sign of the end at which a row binds, or 0
    scales: Scales
    regularisation: Pair  # in natural units
    overshoot: Tensor  # by how much the last step could pass a margin
    streak: Tensor  # of steps that a bound or a row's end has stopped
    error: Tensor  # the largest residual when the certificate was last asked
    steps: Tensor
    is_optimal: Tensor
    done: Tensor


def finished(factor: type[Factorisation], allowance: int, program: Program, answer: Answer) -> Answer:
    """Return the answer made exact and ``OPTIMAL``, or as it is where ``allowance`` steps do not get there."""
    state, point = _start(program, answer)
    state = _step(factor, allowance, program, state, point)
    last = batches.until_done(partial(_step, factor, allowance), program, state)
    x = torch.where(last.is_optimal, last.x, answer.x)
    multiplier = torch.where(last.is_optimal, last.multiplier, answer.multiplier)
    return Answer(
        x, multiplier, answer.status.masked_fill(last.is_optimal, Status.OPTIMAL), answer.iterations + last.steps
    )


def _start(program: Program, answer: Answer) -> tuple[_State, Lagrangian | None]:
    """Guess the active set: whatever is closer to its bound, in natural units, than its multiplier is to 0."""
    entries = program.entries
    x = entries.keep(entries.clamp(answer.x))
    has_slope = entries.keep(entries.slope(entries.objective, x)).any(-1, keepdim=True)
    if program.matrix is not None and not has_slope.all():
        has_slope = has_slope | program.matrix.times(x).any(-1, keepdim=True)
    given = answer.multiplier * has_slope  # with no slope at all, any multiplier is noise
    point = Lagrangian(program, x, given)
    scales = point.scales()
    slack = torch.where(given > 0, point.high - point.totals, point.totals - point.low)
    multiplier = given * ((point.low == point.high) | (given.abs() / scales.multiplier > slack / scales.row))
    way = torch.zeros_like(x)
    if program.is_piecewise_quadratic:
        floor, ceiling = _piece(program, x, way, multiplier)
        target = x - _least(point.slope_below, point.slope_above) * scales.entry / scales.slope
        x = torch.where(target <= floor, floor, torch.where(target >= ceiling, ceiling, x))
    else:
        x = _corrected(program, x, given, scales)
    # Rows that conflict by the rounding of their inputs must not drive the multipliers far.
    first = max(tolerances.REGULARISATION, tolerances.OVERSHOOT * program.problem.statement.resolution)
    none = torch.full_like(x[:, :1], inf)
    steps = torch.zeros_like(answer.status)
    regularisation = Pair(*[torch.full_like(none, min(first, tolerances.MOST_REGULARISATION))] * 2)
    state = _State(
        x,
        multiplier,
        way,
        multiplier.sign(),
        scales,
        regularisation,
        overshoot=none,
        streak=steps,
        error=none,
        steps=steps,
        is_optimal=steps > 0,
        done=steps > 0,
    )
    return state, point if torch.equal(x, point.x) and torch.equal(multiplier, given) else None


def _step(
    factor: type[Factorisation], allowance: int, program: Program, state: _State, point: Lagrangian | None = None
) -> _State:
    x = state.x
    scales = state.scales
    point = point or Lagrangian(program, x, state.multiplier)
    floor, ceiling = _piece(program, x, state.way, state.side)
    free = floor < ceiling
    is_equality = point.low == point.high
    binds = is_equality | (state.side != 0)
    below, above = point.slope_below, point.slope_above
    inside = x
    if state.way.any():  # an entry that is leaving a kink has the slopes of that side
        below, above = torch.where(state.way > 0, above, below), torch.where(state.way < 0, below, above)
        inside = torch.where(state.way < 0, x - (epsilon(x) * x.abs() + tiny(x)), x)
    lack = torch.where(state.side > 0, point.high, point.low) - point.totals
    residual = Pair(_beyond_noise(-_least(below, above) / scales.slope, free), _beyond_noise(lack / scales.row, binds))
    right = Pair(residual.entries * scales.slope, residual.rows * scales.row)

    compliance = with_kinks(point.entries).objective.compliance(x).nan_to_num(0.0, inf)
    system = System(program, program.jacobian(inside), torch.where(free, compliance, 0.0), binds)
    regularised = system.regularised(state.regularisation.entries * scales.slope / scales.entry)
    factorisation = factor(regularised, state.regularisation.rows * scales.row / scales.multiplier)
    step = factorisation.solve(right)

    margins = _margins(point, state, system, step, (floor, ceiling))
    size = largest(torch.cat([residual.entries.abs(), residual.rows.abs(), -margins.value], -1))
    overshoot = torch.minimum(tolerances.OVERSHOOT_DECAY * state.overshoot, tolerances.OVERSHOOT * size)
    turns = margins.value - margins.fall < -NOISE
    is_settled = ~turns.any(-1, keepdim=True)
    if is_settled.any():  # only now, since a refined step could send back an entry that has just been let go
        more = factorisation.solve(system.residual(right, step))
        converges = is_settled & (_length(more, scales) < _length(step, scales) / 2)  # a ray would only grow
        step = step.plus(Pair(*(torch.where(converges, each, 0.0) for each in more)))
    streak = 0 * state.streak
    if not is_settled.all():
        is_primal = torch.cat([free.expand_as(x), ~binds], -1)
        length, turns, streak = _ratio_test(
            margins, turns, is_primal, overshoot, state.streak * (state.steps < allowance // 2)
        )
        step = Pair(length * step.entries, length * step.rows)
    entry_turns, row_turns = turns.split([program.length, binds.shape[-1]], -1)
    entry_way, row_side = (2.0 * margins.is_above - 1).split([program.length, binds.shape[-1]], -1)

    side = torch.where(row_turns, row_side * ~binds, state.side)
    multiplier = _added(state.multiplier, step.rows)
    multiplier = torch.where(is_equality | (multiplier * side > 0), multiplier, 0.0)
    moved = torch.where(entry_turns & free, entry_way * inf, _added(x, step.entries)).clamp(floor, ceiling)
    if program.is_piecewise_quadratic:
        reach = 4 * epsilon(x) * scales.entry
        moved = torch.where(moved - floor <= reach, floor, torch.where(ceiling - moved <= reach, ceiling, moved))
    else:
        moved = _corrected(program, moved, multiplier, scales)
    way = torch.where(entry_turns, entry_way * ~free, state.way) * (moved == x)
    steps = state.steps + 1
    done = (steps >= allowance) | ~moved.sum(-1, keepdim=True).isfinite()
    state = state._replace(
        x=moved, multiplier=multiplier, way=way, side=side, overshoot=overshoot, streak=streak, steps=steps, done=done
    )
    return _judged(program, state, is_settled | done) if (is_settled | done).any() else state


class _Margins(NamedTuple):
    """What must not fall below 0, in natural units, for each entry and then each row."""

    value: Tensor
    fall: Tensor  # in a full step
    is_above: Tensor  # whether it is the one at the upper side


def _margins(point: Lagrangian, state: _State, system: System, step: Pair, piece: tuple[Tensor, Tensor]) -> _Margins:
    """Return of each pair of margins the one that is passed already, or else the one that the step runs towards.

    They are the distances of a free entry and of a slack row, and the multipliers of a held one and of one that binds.
    """
    scales = state.scales
    x = state.x
    free = piece[0] < piece[1]
    signed = torch.where(point.low == point.high, inf, state.multiplier.abs())

    def of_both(if_free: Tensor, if_held: Tensor, if_slack: Tensor, if_binding: Tensor) -> Tensor:
        return torch.cat([torch.where(free, if_free, if_held), torch.where(system.binds, if_binding, if_slack)], -1)

    unit = of_both(scales.entry, scales.slope, scales.row, scales.multiplier)
    above = of_both(piece[1] - x, point.slope_above, point.high - point.totals, signed)
    below = of_both(x - piece[0], -point.slope_below, point.totals - point.low, signed.new_tensor(inf))
    rise = of_both(step.entries, -system.coupling(step), system.jacobian.times(step.entries), -state.side * step.rows)
    is_above = (above < 0) | ((below >= 0) & (rise > 0))
    value = torch.where(is_above, above, below) / unit
    if (present := point.program.entries.present) is not None:
        value[:, : x.shape[-1]].masked_fill_(~present, inf)
    return _Margins(value, torch.where(is_above, rise, -rise) / unit, is_above)


def _ratio_test(
    margins: _Margins, turns: Tensor, is_primal: Tensor, overshoot: Tensor, streak: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the length of the step, which of a full step's ``turns`` it makes, and the new streak."""
    value, fall, _ = margins
    room = value.clamp(min=0.0)
    # Of margins that are all but gone, the fastest to fall comes first, as in Harris's test.
    least, first = torch.where(turns & (fall > 0), (room + NOISE) / fall, inf).min(-1, keepdim=True)
    is_blocked = (largest(fall - value) > overshoot.clamp(min=NOISE)) & (least < inf)
    length = torch.where(is_blocked, (room / fall).gather(-1, first), 1.0)
    streak = (streak + 1) * (is_blocked & is_primal.gather(-1, first))
    is_gone = value <= torch.where(overshoot > NOISE, 0.0, -NOISE)
    is_next = is_primal & (room < 2.0 ** (streak - _PATIENCE) * length * fall)
    return length, turns & ((is_gone | is_next).scatter(-1, first, True) | ~is_blocked), streak


def _judged(program: Program, state: _State, is_settled: Tensor) -> _State:
    """Ask the certificate about the problems whose active set has stopped changing."""
    point = Lagrangian(program, state.x, state.multiplier)
    stationarity, infeasibility = point.residuals()
    is_stationary = stationarity <= (tolerances.EXACT_BY_AUTOGRAD if program.has_user_term else EXACT)
    # Limits may conflict by the rounding of their inputs. That shows as a small residual that no step lowers.
    is_rounding = infeasibility <= tolerances.of_conflicts(program.problem.statement)
    is_feasible = (infeasibility <= EXACT) | (is_rounding & (infeasibility > state.error / 2))
    is_optimal = is_settled & is_stationary & is_feasible
    if (done := is_optimal | state.done).all():
        return state._replace(is_optimal=is_optimal, done=done)
    error = torch.where(is_settled, torch.maximum(stationarity, infeasibility), state.error)
    is_slow = Pair(is_settled & ~is_stationary, is_settled & ~is_rounding)
    regularisation = Pair(*map(_adapted, state.regularisation, is_slow, is_slow[::-1]))
    is_spent = (regularisation.entries == state.regularisation.entries) & (
        regularisation.rows == state.regularisation.rows
    )
    is_stuck = is_spent & ~((error - state.error).abs() > error / 8)
    done = done | (is_settled & is_stuck)
    return state._replace(
        scales=point.scales(), regularisation=regularisation, error=error, is_optimal=is_optimal, done=done
    )


def _adapted(regularisation: Tensor, is_slow: Tensor, is_other_slow: Tensor) -> Tensor:
    """Weaken the side that has held a step back, and strengthen the other: a factorisation sees their product."""
    factor = torch.where(is_slow, tolerances.REGULARISATION_DECAY, 1 / tolerances.REGULARISATION_DECAY**is_other_slow)
    return (factor * regularisation).clamp(LEAST_REGULARISATION, tolerances.MOST_REGULARISATION)


def _piece(program: Program, x: Tensor, way: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ends of the smooth stretch on which each entry may move. They are equal if it is held."""
    entries = program.entries
    stays_up, stays_down = way >= 0, way <= 0
    floor = torch.where((x == entries.ceiling) & stays_up, x, entries.floor)
    ceiling = torch.where((x == entries.floor) & stays_down, x, entries.ceiling)
    kinks = [(kink.place, kink.after > kink.before) for kink in entries.objective._kinks()]
    for limit, own in program.by_limit(side):  # a usage's kinks count in the rows that bind
        kinks += [
            (kink.place, (kink.after > kink.before) & limit.pattern.spread(own != 0)) for kink in limit.usage._kinks()
        ]
    for place, counts in kinks:
        floor = torch.where(counts & (place > floor) & ((place < x) | ((x == place) & stays_up)), place, floor)
        ceiling = torch.where(counts & (place < ceiling) & ((place > x) | ((x == place) & stays_down)), place, ceiling)
    return entries.keep(floor), entries.keep(ceiling)


def _corrected(program: Program, x: Tensor, multiplier: Tensor, scales: Scales) -> Tensor:
    """Take a proximal step. It does what a linear model cannot: it leaves a steep bound, and finds a user's kink."""
    slope = certificate.shift(program, x, multiplier)
    return separable.proximal_point(program, program.by_limit(multiplier), slope, x, scales.slope / scales.entry)


def _length(step: Pair, scales: Scales) -> Tensor:
    return largest(torch.cat([step.entries / scales.entry, step.rows / scales.multiplier], -1).abs())


def _least(below: Tensor, above: Tensor) -> Tensor:
    """Return the slope of least size between two one-sided ones."""
    return below.clamp(min=0.0) + above.clamp(max=0.0)


def _beyond_noise(residual: Tensor, counts: Tensor) -> Tensor:
    return finite_or(residual, 0.0) * (counts & (residual.abs() > NOISE))


def _added(value: Tensor, step: Tensor) -> Tensor:
    result = value + step
    return result * (result.abs() > tolerances.CANCELLED * step.abs()) + 0.0
