"""Newton's method for a transport plan, by way of warmer plans.

At a low temperature the dual is nearly polygonal, and Newton's method crawls. So it does for a budget far below the
others, whose entries are as good as linear. A warmer plan has an entropy, or a logarithmic barrier in
proportion to what each entry can hold. It is cooled in stages, each from the line through the last two's multipliers.
"""

from functools import partial
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import batches, separable, tolerances
from torch_conrap.coupled.methods import dual, multipliers
from torch_conrap.coupled.methods.kernel import Kernel
from torch_conrap.coupled.methods.proposal import Proposal
from torch_conrap.coupled.patterns import Lines
from torch_conrap.coupled.plans import scaling
from torch_conrap.coupled.program import Program, largest
from torch_conrap.coupled.tolerances import COLDEST_PLAN, WARMER_PLAN
from torch_conrap.graph.control import map_leaves
from torch_conrap.graph.elementwise import epsilon, finite_or
from torch_conrap.problem.problem import Answer
from torch_conrap.terms import Term
from torch_conrap.terms.barriers import EntropicBarrier, QuadraticBarrier
from torch_conrap.terms.scored import Tempered

# A stage is this many times colder than the last: up to the cube after an easy one, and the root after one that failed.
_COOLING = 4.0
_STAGES = 100
_EASY_SWEEPS = 5
# Slopes that differ by this many temperatures are still within the reach of Newton's method.
_EASY_SPREAD = 12.0
# A stage has some rounds of so many sweeps. Between them the outer lines are met exactly, as Sinkhorn does.
_ROUNDS = 2
_SWEEPS = 30


class _Scales(NamedTuple):
    even: Tensor  # a plan that knows nothing of the costs
    slopes: Tensor  # of the objective there
    size: Tensor  # of the largest slope
    own: Tensor  # the temperature at which a warmer plan is no smoother than the objective
    warmest: Tensor
    is_uneven: Tensor  # whether some budget is far below another of its side


def minimise(program: Program, answer: Answer) -> Proposal:
    """Solve, from the multipliers of ``answer`` if those are close."""
    tolerance = tolerances.of_rows(program.problem.statement)
    found = Proposal.rough(answer.x, answer.multiplier, 0)
    if not answer.multiplier.any() and _is_entropy(program) and Kernel.of(program.problem) is None:
        start, residual = scaling.multipliers_of(program, _even_plan(program)[1], tolerance)
        is_near = (residual <= WARMER_PLAN) & start.sum(-1, keepdim=True).isfinite()
        found = batches.on_some(is_near, _directly, program, found._replace(multiplier=start))
        found = found._replace(multiplier=torch.where(found.residual <= tolerance, found.multiplier, 0.0))
    return batches.on_some(~(found.residual <= tolerance) & ~found.is_infeasible, _by_temperature, program, found)


def _directly(program: Program, guess: Proposal) -> Proposal:
    return multipliers.solver_for(program)(guess.multiplier, tolerances.of_rows(program.problem.statement))


def _by_temperature(program: Program, guess: Proposal) -> Proposal:
    """Solve a warm plan directly, and cool the others."""
    scales = _scales(program)
    tolerance = tolerances.of_rows(program.problem.statement)
    is_hard = (scales.warmest > scales.own) | scales.is_uneven
    start = guess.multiplier
    if start.any():  # a warm start must not cancel digits of the answer
        start = start * (largest(start.abs()) <= tolerances.LARGE_MULTIPLIER * scales.size)
        is_hard &= ~(dual.minimise(program, start, tolerance, 1).residual <= WARMER_PLAN)
    found = batches.on_some(~is_hard, _directly, program, Proposal.rough(guess.x, start, 0))
    is_left = ~(found.residual <= tolerance) & ~found.is_infeasible
    return batches.on_some(
        is_left, lambda rest, _: _cooled(rest, scales if rest is program else _scales(rest)), program, found
    )


def _budgets(program: Program) -> list[Tensor]:
    return [torch.atleast_2d(finite_or(limit.high, finite_or(limit.low, 0.0)).abs()) for limit in program.limits]


def _is_uneven(program: Program) -> Tensor:
    rows, columns = ((each > 0) & (each < WARMER_PLAN**2 * largest(each)) for each in _budgets(program))
    return rows.any(-1, keepdim=True) | columns.any(-1, keepdim=True)


def _even_plan(program: Program) -> tuple[Tensor, Tensor]:
    """Return the scales ``even`` and ``own``, which take no pass over the costs."""
    entries = program.entries
    lines = program.inner.pattern
    assert isinstance(lines, Lines)
    even = _budgets(program)[program.limits.index(program.inner)].mean(-1, keepdim=True) / lines.shape[lines.axis]
    even = entries.clamp(torch.minimum(even, finite_or((entries.floor + entries.ceiling) / 2, even)))
    own = finite_or(even * entries.objective.second_derivative(even), 0.0).abs().mean(-1, keepdim=True)
    return even.expand(program.count, -1), own.expand(program.count, 1)


def _scales(program: Program) -> _Scales:
    entries = program.entries
    even, own = _even_plan(program)
    slopes = entries.slope(entries.objective, even).expand(program.count, program.length)
    lowest, highest = slopes.amin(-1, keepdim=True), largest(slopes)
    if entries.present is not None or not (highest - lowest).isfinite().all():
        lowest, highest = (way * largest(entries.keep(finite_or(way * slopes, -inf), -inf)) for way in (-1, 1))
    size = finite_or(torch.maximum(highest, -lowest), 0.0) + own
    return _Scales(
        even, slopes, size, own, finite_or(highest - lowest, 0.0) / _EASY_SPREAD, _is_uneven(program).expand_as(own)
    )


def _takes_barrier(program: Program, scales: _Scales) -> bool:
    """Tell whether the objective is quadratic, or an entropy under uneven budgets. A barrier is slower, but surer."""
    if program.entries.objective_traits.is_quadratic:
        return not program.entries.floor.any()
    return bool(scales.is_uneven.any()) and _is_entropy(program)


def _is_entropy(program: Program) -> bool:
    """Tell whether the objective is an entropy at the temperature ``own``, on entries that can fall to 0."""
    entries = program.entries
    if entries.floor.any() or entries.objective_traits.is_quadratic:
        return False
    even, own = _even_plan(program)
    return bool((torch.isclose(even / 2 * entries.objective.second_derivative(even / 2), own) & (own > 0)).all())


def _warmer(program: Program, even: Tensor, linear: Tensor, temperature: Tensor, *, has_barrier: bool) -> Program:
    rows, columns = _budgets(program)
    curvature = program.entries.objective.second_derivative(even)
    objective: Term
    if has_barrier:
        capacity = torch.minimum(rows.unsqueeze(-1), columns.unsqueeze(-2)).flatten(1)
        weight = temperature * torch.where(capacity > 0, capacity, even.mean(-1, keepdim=True))
        is_quadratic = program.entries.objective_traits.is_quadratic
        objective = (
            QuadraticBarrier(curvature, linear, weight)
            if is_quadratic
            else EntropicBarrier(even * curvature, linear, weight)
        )
    else:
        objective = Tempered(temperature * even.log() - linear, temperature)
    return separable.with_objective(program, [objective], separable.box_of(program))


class _Cooling(NamedTuple):
    scales: _Scales
    found: Proposal  # in the last stage that succeeded
    temperature: Tensor  # of that stage
    linear: Tensor  # the slopes with the equalities' multipliers in them, so that later stages cancel no digits
    rate: Tensor  # of the multipliers, per unit of temperature
    ratio: Tensor  # by which to cool next
    stages: Tensor
    done: Tensor


def _cooled(program: Program, scales: _Scales) -> Proposal:
    has_barrier = _takes_barrier(program, scales)
    warmest = torch.maximum(scales.warmest, scales.own)
    warmest = torch.where(warmest > 0, warmest, 1.0)
    linear = scales.slopes
    if has_barrier:  # its term has the objective's curved part
        is_quadratic = program.entries.objective_traits.is_quadratic
        linear = program.entries.objective.derivative(torch.full_like(scales.even, 0.0 if is_quadratic else 1.0))
    # A barrier must fade away, where an entropy can become the objective's own.
    scales = scales._replace(size=torch.maximum(scales.size, warmest), own=scales.own * (not has_barrier))
    linear = finite_or(linear, 0.0).expand_as(scales.slopes)
    none = torch.zeros_like(program.ends()[0])
    nothing = Proposal.rough(torch.full_like(linear, torch.nan), none, 0)
    ratio = torch.full_like(warmest, _COOLING)
    first = _Cooling(
        scales, nothing, ratio * warmest, linear, rate=none, ratio=ratio, stages=nothing.steps, done=ratio < 0
    )
    last = batches.until_done(partial(_stage, has_barrier=has_barrier), program, first)

    def with_own_objective(rest: Program, guess: Proposal) -> Proposal:
        found = _in_rounds(rest, guess.multiplier, tolerances.of_rows(rest.problem.statement), tolerances.STALL)
        x = torch.where(found.residual <= WARMER_PLAN**2, found.x, guess.x)
        multiplier = torch.where(found.residual <= WARMER_PLAN**2, found.multiplier, guess.multiplier)
        return found._replace(x=x, multiplier=multiplier, steps=guess.steps + found.steps)

    is_near = _is_near_own(scales, last.temperature, 1)
    start = _extrapolated(program, last.found.multiplier, is_near * (scales.own - last.temperature) * last.rate)
    return batches.on_some(is_near, with_own_objective, program, Proposal.rough(last.found.x, start, last.found.steps))


def _is_near_own(scales: _Scales, temperature: Tensor, stages: int) -> Tensor:
    """Tell where the objective's own temperature is within some stages, and leaves its response a few digits."""
    return (temperature <= _COOLING**stages * scales.own) & (scales.own > COLDEST_PLAN * scales.size)


def _stage(program: Program, state: _Cooling, *, has_barrier: bool) -> _Cooling:
    scales = state.scales
    last = state.found
    is_equality = torch.eq(*program.ends())
    rest = last.multiplier * ~is_equality
    # What still cancels in a response sets its rounding, and with that the least temperature that makes sense.
    cancelling = largest(rest.abs()) + tolerances.ROUGH * scales.size
    if has_barrier and program.entries.objective_traits.is_quadratic:
        cancelling = cancelling + largest(finite_or(last.x * program.entries.objective.second_derivative(last.x), 0.0))
    coldest = torch.maximum(COLDEST_PLAN * cancelling, scales.own)
    temperature = torch.maximum(state.temperature / state.ratio, coldest)
    rounding = program.length**0.5 * epsilon(rest) * float((cancelling / temperature).nan_to_num(0.0).max())
    is_brief = _is_near_own(scales, scales.warmest, 2) & ~scales.is_uneven
    is_rough = bool(is_brief.all())
    if has_barrier and not program.entries.objective_traits.is_quadratic:  # an entropy bounds the gain of a response
        rounding = min(
            rounding,
            float(
                (
                    epsilon(rest)
                    * cancelling
                    / (scales.even * program.entries.objective.second_derivative(scales.even))
                ).max()
            ),
        )
    # A small amount that an early stage has overlooked would later have to cross a wide flat of the dual.
    tolerance = WARMER_PLAN if is_rough else max(tolerances.EXACT, rounding)
    start = _extrapolated(program, rest, (temperature - state.temperature) * state.rate)
    found = _in_rounds(
        _warmer(program, scales.even, state.linear, temperature, has_barrier=has_barrier),
        start,
        tolerance,
        max(tolerance, tolerances.STALL),
    )

    is_first = state.stages == 0
    change = found.multiplier - rest
    is_easy = (found.steps <= _EASY_SWEEPS) & (not is_rough)
    cooler = state._replace(
        found=found._replace(multiplier=torch.where(is_equality, last.multiplier + change, found.multiplier)),
        temperature=temperature,
        linear=state.linear + program.jacobian(found.x).transposed(found.multiplier * is_equality),
        rate=torch.where(is_first, 0.0, finite_or(change / (temperature - state.temperature), 0.0)),
        ratio=state.ratio.square().clamp(max=torch.where(is_easy, _COOLING**3, _COOLING)),
        done=(temperature <= torch.maximum(2 * COLDEST_PLAN * cancelling, scales.own))
        | (_is_near_own(scales, temperature, 1) & is_rough),
    )
    if not (is_good := found.residual <= max(tolerance, WARMER_PLAN**2)).all():
        again = state._replace(ratio=state.ratio.sqrt(), done=is_first | (state.ratio < 1 + WARMER_PLAN))
        cooler = map_leaves(partial(torch.where, is_good), cooler, again)
    kept = cooler.found._replace(steps=last.steps + found.steps)
    return cooler._replace(found=kept, stages=state.stages + 1, done=cooler.done | (state.stages >= _STAGES))


def _extrapolated(program: Program, multiplier: Tensor, change: Tensor) -> Tensor:
    """Return changed multipliers. Those of inequalities keep their signs."""
    changed = multiplier + change
    return torch.where(torch.eq(*program.ends()) | (changed * multiplier > 0), changed, 0.0)


def _in_rounds(program: Program, start: Tensor, tolerance: float, stall: float) -> Proposal:
    def again(rest: Program, state: Proposal) -> Proposal:
        inner, outer = rest.inner_and_outer(state.multiplier)
        objective = separable.charged(rest, [(rest.inner, inner)])
        balanced = finite_or(separable.OneLimit(rest, rest.outer[0]).minimise(objective).multiplier, outer)
        found = dual.minimise(rest, rest.merged(inner, balanced), tolerance, _SWEEPS, stall)
        return found._replace(steps=state.steps + found.steps + 1)

    found = dual.minimise(program, start, tolerance, _SWEEPS, stall)
    for _ in range(_ROUNDS):
        found = batches.on_some(
            (found.residual > max(tolerance, stall)) & (found.residual < inf), again, program, found
        )
    return found
