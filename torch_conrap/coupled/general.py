"""The method for any coupled problem: Newton's method on the dual, and the exact finish where that is not enough.

If the separable part is not strictly convex, the dual has no derivative. Then a proximal term is added, and the problem
is solved in rounds, each centred on the last one's answer and with a weaker term, until the finish succeeds.
"""

from functools import partial
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import balancing, batches, first_try, newton, rays, staging
from torch_conrap.coupled.dual import Dual, Point, Proximal
from torch_conrap.coupled.matrices import Dense
from torch_conrap.coupled.polish import Candidate, newton_step, polished
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.separable import OneLimit
from torch_conrap.errors import Status
from torch_conrap.graph.control import map_leaves
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer
from torch_conrap.terms import SquaredDistance

# The proximal term of each round, as a share of the problem's scale. A weak one magnifies rounding, so it comes late.
_WEIGHTS = [0.3 / 10**k for k in range(8)] + [1e-8 / 10 ** (k // 6) for k in range(24)] + [1e-13] * 9
_MOST_STEPS, _MET, _CLOSE = 1000, 1e-11, 1e-4


def minimise(program: Program, answer: Answer) -> Answer:
    """Solve the problems that ``answer`` has as ``NOT_CONVERGED``. Its multipliers are the first guess."""
    if first_try.applies(program):
        first = partial(first_try.minimise, tolerance=_tolerance(program))
        answer = batches.on_some(answer.status == Status.NOT_CONVERGED, first, program, answer)
    if not (isinstance(program.matrix, Dense) or program.entries.objective_traits.is_polygonal):
        answer = batches.on_some(answer.status == Status.NOT_CONVERGED, _directly, program, answer)
        is_close = (answer.status == Status.NOT_CONVERGED) & answer.multiplier.any(-1, keepdim=True)
        answer = batches.on_some(is_close, partial(_directly, is_patient=True), program, answer)
    return batches.on_some(answer.status == Status.NOT_CONVERGED, _in_rounds, program, answer)


def _tolerance(program: Program) -> float:
    return 2.0**-24 if program.coupling.result_rounding > 1e-10 else 2.0**-44


def _directly(program: Program, answer: Answer, *, is_patient: bool = False) -> Answer:
    dual, count = Dual(program), program.inner.pattern.count
    anchor = torch.zeros_like(answer.x[:, : 0 if program.matrix is None else None])
    start, steps = staging.started(dual, dual.first(answer.multiplier[:, count:], anchor))
    is_left = (start.status == Status.UNBOUNDED) | _has_flat_entry(program, start.x)
    start = start._replace(status=start.status.masked_fill(is_left, Status.NOT_CONVERGED))
    end = newton.maximise(dual, start, _tolerance(program), is_patient=is_patient)
    point, is_running, tolerance = end.point, end.point.status == Status.OPTIMAL, _tolerance(program)
    is_met = dual.miss(point, is_strict=True) <= 2 * tolerance
    if balancing.applies(dual) and (is_uneven := is_running & ~is_met & (end.miss <= tolerance)).any():
        point = batches.on_some(is_uneven, partial(balancing.balanced, tolerance=tolerance), dual, point)
        is_met = dual.miss(point, is_strict=True) <= 2 * tolerance
    is_met, is_near = (each & (program.matrix is None) for each in (is_met, end.miss <= tolerance))
    candidate = batches.on_some(is_running & ~is_met, polished, program, _candidate(point, is_met))
    # A sum far below the largest may be out of the finish's reach, and is then met to the rounding of that one.
    if (is_near := is_near & ~candidate.is_optimal).any():
        candidate = map_leaves(partial(torch.where, is_near), _candidate(point, is_near), candidate)
    # What is left starts again from here, if that is close.
    left = torch.where(is_running & (end.miss < _CLOSE) & (program.matrix is None), point.multipliers(), 0.0)
    candidate = candidate._replace(multiplier=torch.where(candidate.is_optimal, candidate.multiplier, left))
    return _answer(candidate, end.point.status, answer.iterations + steps + end.steps.long() + 1)


def _has_flat_entry(program: Program, x: Tensor) -> Tensor:
    entries = program.entries
    if entries.objective_traits.score:
        return torch.zeros_like(x[:, :1], dtype=torch.bool)
    least = 0.0 if program.matrix is None else 1e-5 * program.matrix.diagonal()
    is_flat = (entries.objective.second_derivative(x) <= least) & (entries.floor < entries.ceiling)
    return entries.among_present(is_flat).expand_as(x).any(-1, keepdim=True)


def _candidate(point: Point, is_optimal: Tensor) -> Candidate:
    return Candidate(point.x, point.multipliers(), is_optimal)


def _answer(candidate: Candidate, status: Tensor, steps: Tensor) -> Answer:
    status = status.masked_fill((status == Status.OPTIMAL) & ~candidate.is_optimal, Status.NOT_CONVERGED)
    return Answer(candidate.x, candidate.multiplier, status, steps)


class _Round(NamedTuple):
    answer: Answer
    centre: Tensor
    multiplier: Tensor  # as the dual left it, before any polish
    scale: Tensor
    miss: Tensor  # the least so far
    number: Tensor
    done: Tensor


def _in_rounds(program: Program, answer: Answer) -> Answer:
    centre = OneLimit(program, program.inner).minimise([SquaredDistance(0.0)]).x
    centre = program.entries.keep(program.entries.clamp(finite_or(centre, 0.0)))
    zero = torch.zeros_like(answer.status)
    first = _Round(
        answer,
        centre,
        torch.zeros_like(answer.multiplier),
        _scale(program, centre),
        torch.ones_like(centre[:, :1]),
        zero,
        zero > 0,
    )
    return batches.until_done(_round, program, first).answer


def _scale(program: Program, x: Tensor) -> Tensor:
    """Return a curvature for each entry under which the objective's slope would move it by about its likely size."""
    entries = program.entries
    low, high = program.ends(program.limits)
    lengths = torch.cat([rows.absolute().times(torch.ones_like(x)) for rows in program.rows(program.limits, x)], -1)
    size = _typical(
        x, _typical(torch.cat([low / lengths, high / lengths], -1), _typical(entries.ceiling - entries.floor, 1.0))
    )
    size = torch.maximum(size, 0.1 * x.abs().mean(-1, keepdim=True))  # most entries may be next to nothing
    slope = entries.keep(entries.slope(entries.objective, x)).expand_as(x)
    if program.matrix is None:
        return (_typical(slope, size) / size).expand_as(x)
    return program.matrix.diagonal().clamp(min=0.0) + _typical(slope + program.matrix.times(x), size) / size


def _typical(value: Tensor, otherwise: Tensor | float) -> Tensor:
    """Return the median size of the values that are neither 0 nor infinite."""
    size = value.abs()
    return finite_or(
        torch.where((size > 0) & (size < inf), size, torch.nan).nanmedian(-1, keepdim=True).values, otherwise
    )


def _round(program: Program, state: _Round) -> _Round:
    centre, count, number = state.centre, program.inner.pattern.count, state.number + 1
    stiffness = centre.new_tensor(_WEIGHTS)[state.number.clamp(max=len(_WEIGHTS) - 1)] * state.scale
    dual, anchor, multiplier = Dual(program, Proximal(stiffness, centre)), centre, state.multiplier
    if state.number.any():  # under a weaker term, the old multipliers would throw the response far off
        _, move, multiplier = newton_step(program, centre, multiplier, stiffness)
        anchor = centre + move
    start = dual.first(multiplier[:, count:], anchor[:, : 0 if program.matrix is None else None], multiplier[:, :count])
    # Rounds that all stopped equally early could go in a circle.
    rough_miss, is_unproved = 1e-3 / 10 ** int(state.number.max()), bool((state.miss > _MET).any())
    end = newton.maximise(dual, start, _tolerance(program), may_be_infeasible=is_unproved, rough_miss=rough_miss)
    point, status = end.point, end.point.status

    rough, is_running = _candidate(point, state.done & False), status == Status.OPTIMAL
    # The finish is wasted on a free set that is still changing.
    is_steady = (program.entries.is_inside(point.x) != program.entries.is_inside(centre)).sum(
        -1, keepdim=True
    ) <= 1 + program.length // 50
    candidate = batches.on_some(is_running & ~state.done & (is_steady | (number > 3)), polished, program, rough)
    if (number > 3).any():
        is_unbounded = is_running & (end.miss < 1e-6) & rays.proves_unbounded(program, point.x, point.x - centre)
        status = status.masked_fill(is_unbounded, Status.UNBOUNDED)
    answer = _answer(candidate, status, state.answer.iterations + end.steps.long() + 1)
    is_lost = (end.miss > max(1e-2, 4 * program.problem.statement.resolution)) | (answer.iterations > _MOST_STEPS)
    done = (answer.status != Status.NOT_CONVERGED) | ~is_running | is_lost | (number >= len(_WEIGHTS))
    return _Round(answer, point.x, rough.multiplier, state.scale, torch.minimum(state.miss, end.miss), number, done)
