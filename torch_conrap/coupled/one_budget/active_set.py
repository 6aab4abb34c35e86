"""The exact finish of every method: a feasible active-set descent that ends only on a KKT check.

Each step minimises over the entries not held at a bound. If that point leaves the box, the step goes to the best of
a few feasible points on the way, and holds more bounds. If not, it is optimal, or a descent step lets some bounds go.
The objective falls between any two such minimisers, so no set of held bounds comes twice.
"""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled.matrices import dot
from torch_conrap.coupled.one_budget.quadratic_program import FreeSystem, QuadraticProgram
from torch_conrap.graph.control import choose, map_leaves
from torch_conrap.graph.elementwise import epsilon

_FRACTIONS = (1.0, 0.4, 0.15, 0.05, 0.01)  # of the way to the minimiser, where projections are tried
# KKT residuals, in units of the rounding of a gradient: what frees a bound, and what a free entry may keep.
_RELEASE, _ACCEPT = 16, 1024


class Result(NamedTuple):
    """Where the descent ended."""

    x: Tensor
    multiplier: Tensor
    steps: Tensor
    optimal: Tensor


class _Point(NamedTuple):
    x: Tensor
    at_lower: Tensor
    at_upper: Tensor


def descend(program: QuadraticProgram, start: Tensor) -> Result:
    """Minimise from a feasible ``start``."""
    zero = torch.zeros_like(program.budget)
    result = Result(start.clone(), zero.clone(), zero.clone(), zero > 0)
    rows, point = (
        torch.arange(len(start), device=start.device),
        _Point(start, start == program.lower, start == program.upper),
    )
    for step in range(1, 100 + 10 * min(start.shape[-1], 1000)):
        point, multiplier, optimal = _step(program, point)
        result.x[rows], result.multiplier[rows], result.steps[rows], result.optimal[rows] = (
            point.x,
            multiplier,
            step,
            optimal,
        )
        going = (~optimal[:, 0] & point.x.isfinite().all(-1)).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(rows):
            rows, program, point = rows[going], program.take(going), _Point(*(field[going] for field in point))
    return result


def _step(program: QuadraticProgram, point: _Point) -> tuple[_Point, Tensor, Tensor]:
    x, free = point.x, ~(point.at_lower | point.at_upper)
    gradient = program.gradient(x)
    way, _ = FreeSystem(program.matrix, program.weights, free).velocity_and_nu(
        -gradient, program.budget - dot(program.weights, x)
    )
    target = x + way
    fits = ((target >= program.lower) & (target <= program.upper)).all(-1, keepdim=True)
    if not fits.any():
        return _advance(program, point, gradient, way), torch.zeros_like(program.budget), fits
    onward, multiplier, optimal = _check(program, point._replace(x=target))
    if not fits.all():
        onward = choose(fits, lambda: onward, lambda: _advance(program, point, gradient, way))
    return onward, multiplier, optimal & fits


def _check(program: QuadraticProgram, point: _Point) -> tuple[_Point, Tensor, Tensor]:
    """Check the KKT conditions at the minimiser on a face, and where they fail step off that face."""
    x, held = point.x, point.at_lower | point.at_upper
    gradient, metric = program.gradient(x), program.matrix.diagonal().expand_as(x)
    descent = program.steepest_descent(gradient, metric, point.at_lower, point.at_upper)
    # The rounding of the free entries' gradients reaches every entry through the multiplier.
    size = (
        program.matrix.magnitude(x) + program.linear.abs() + (descent.multiplier * program.weights).abs()
    ) / metric.sqrt()
    rounding = epsilon(x) * (size + torch.where(held, 0.0, size).amax(-1, keepdim=True))
    usage = program.weights * x
    on_budget = (usage.sum(-1, keepdim=True) - program.budget).abs() <= 1e-13 * (
        usage.abs().sum(-1, keepdim=True) + program.budget.abs()
    )
    immovable = (held | (program.weights == 0)).all(-1, keepdim=True)  # then the start met the budget as well as can be
    stationary = (descent.x.abs() * metric.sqrt() <= torch.where(held, _RELEASE, _ACCEPT) * rounding).all(
        -1, keepdim=True
    )
    optimal = stationary & (on_budget | immovable)
    if optimal.all():
        return point, descent.multiplier, optimal

    direction = descent.x
    length = torch.nan_to_num(
        dot(metric * direction, direction) / dot(direction, program.matrix.times(direction)), 0.0, 0.0
    )
    loosened = _Point(x, point.at_lower & (direction == 0), point.at_upper & (direction == 0))
    return (
        choose(stationary, lambda: point, lambda: _walk(program, loosened, length * direction)),
        descent.multiplier,
        optimal,
    )


def _walk(program: QuadraticProgram, point: _Point, way: Tensor) -> _Point:
    """Go along ``way`` until its end or the first bound, which is then held."""
    bound = torch.where(way > 0, program.upper, program.lower)
    room = torch.where(way == 0, inf, (bound - point.x) / way)
    fraction = room.amin(-1, keepdim=True).clamp(0.0, 1.0)
    stops = room <= fraction
    x = torch.where(stops, bound, (point.x + fraction * way).clamp(program.lower, program.upper))
    return _Point(x, point.at_lower | (stops & (way < 0)), point.at_upper | (stops & (way > 0)))


def _advance(program: QuadraticProgram, point: _Point, gradient: Tensor, way: Tensor) -> _Point:
    """Head for a minimiser outside the box. Projections can reach many bounds at once, where a walk reaches one."""
    x, held = point.x, point.at_lower | point.at_upper
    face = program._replace(lower=torch.where(held, x, program.lower), upper=torch.where(held, x, program.upper))
    projected = face.project(x + x.new_tensor(_FRACTIONS).view(-1, 1, 1) * way, program.matrix.diagonal())
    tries = _Point(projected, projected == program.lower, projected == program.upper)
    tries = map_leaves(lambda one, many: torch.cat([one.unsqueeze(0), many]), _walk(program, point, way), tries)

    moves = tries.x - x
    change = dot(moves, gradient + 0.5 * program.matrix.times(moves)).nan_to_num(inf)
    # Only a point that holds a further bound is progress; the walk always does.
    change[1:].masked_fill_(~((tries.at_lower | tries.at_upper) & ~held)[1:].any(-1, keepdim=True), inf)
    best = change.argmin(0, keepdim=True).expand(1, *x.shape)
    return _Point(*(field.gather(0, best)[0] for field in tries))
