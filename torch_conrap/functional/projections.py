"""Euclidean projections. Each takes the options of ``solve``."""

from collections.abc import Sequence
from math import inf
from typing import Unpack, cast

import torch
from torch import Tensor

from torch_conrap.frontend import arrays, conversion
from torch_conrap.frontend.limits import Limit
from torch_conrap.frontend.options import Options, Sense, Value
from torch_conrap.frontend.posing import minimiser, pose
from torch_conrap.integration.stored_calls import stored
from torch_conrap.problem.problem import Problem
from torch_conrap.terms import Linear, Power, SquaredDistance
from torch_conrap.terms.balls import BallDistance, BallMeasure

_LABELS = {"objective.point": "y", "usage.linear": "weights"}
_CAPPED_LABELS = {**_LABELS, "lower": "floor", "upper": "cap"}
_BALL_LABELS = {"objective.point": "y", "usage.scale": "weights", "usage.radius": "radius", "budget": "radius"}


@stored
def project_simplex(
    y: Value, budget: Value = 1.0, *, sense: Sense = "==", limits: Sequence[Limit] = (), **options: Unpack[Options]
) -> Tensor:
    """Return the point nearest to ``y`` with ``x >= 0`` and ``sum(x) == budget``.

    >>> tc.project_simplex(torch.tensor([0.0, 0.5, 1.0]))
    tensor([0.0000, 0.2500, 0.7500])
    """
    return minimiser(pose(SquaredDistance(y), budget, options, limits=limits, sense=sense, lower=0.0, labels=_LABELS))


@stored
def project_capped_simplex(
    y: Value,
    budget: Value = 1.0,
    cap: Value = 1.0,
    *,
    floor: Value = 0.0,
    sense: Sense = "==",
    limits: Sequence[Limit] = (),
    **options: Unpack[Options],
) -> Tensor:
    """Return the point nearest to ``y`` with ``floor <= x <= cap`` and ``sum(x) == budget``.

    >>> tc.project_capped_simplex(torch.tensor([0.7, 0.2, 0.1]), cap=0.4)
    tensor([0.4000, 0.3500, 0.2500])
    """
    return minimiser(
        pose(
            SquaredDistance(y),
            budget,
            options,
            limits=limits,
            sense=sense,
            lower=floor,
            upper=cap,
            labels=_CAPPED_LABELS,
        )
    )


@stored
def project_knapsack(
    y: Value,
    weights: Value,
    budget: Value,
    *,
    lower: Value = 0.0,
    upper: Value = 1.0,
    sense: Sense = "<=",
    limits: Sequence[Limit] = (),
    **options: Unpack[Options],
) -> Tensor:
    """Return the point nearest to ``y`` with ``lower <= x <= upper`` and ``sum(weights * x) <= budget``.

    >>> tc.project_knapsack(torch.tensor([1.0, 1.0]), [1, 2], 2)
    tensor([0.8000, 0.6000])
    """
    objective = SquaredDistance(y)
    usage = Linear(weights)
    return minimiser(
        pose(
            objective,
            budget,
            options,
            limits=limits,
            usage=usage,
            sense=sense,
            lower=lower,
            upper=upper,
            labels=_LABELS,
        )
    )


@stored
def project_l1_ball(y: Value, radius: Value = 1.0, *, weights: Value = 1.0, **options: Unpack[Options]) -> Tensor:
    """Return the point nearest to ``y`` with ``sum(weights * abs(x)) <= radius``, for ``weights >= 0``.

    >>> tc.project_l1_ball(torch.tensor([1.0, -0.5, 0.1]))
    tensor([ 0.7500, -0.2500,  0.0000])
    """
    return minimiser(pose(BallDistance(y), radius, options, usage=Power(weights, 1.0), sense="<=", labels=_BALL_LABELS))


@stored
def project_lp_ball(y: Value, radius: Value = 1.0, *, p: float, **options: Unpack[Options]) -> Tensor:
    """Return the point nearest to ``y`` whose ``p``-norm is at most ``radius``, for a number ``1 <= p <= inf``.

    >>> tc.project_lp_ball(torch.tensor([3.0, -4.0]), p=2)
    tensor([ 0.6000, -0.8000])
    """
    p = arrays.as_python(p)
    if not conversion.is_number(p):
        raise TypeError(f"p must be a number, got {p!r:.80}")
    if not p >= 1:
        raise ValueError(f"p must be >= 1, got {p!r}")
    if p == 1:
        return project_l1_ball(y, radius, **options)
    usage = BallMeasure(radius, 2.0 if p == inf else p)
    ball = pose(BallDistance(y), radius, options, usage=usage, sense="<=", labels=_BALL_LABELS)
    # The usage is measured in radii, unless the radius is no unit.
    unit = cast(float, ball.operands["usage.radius"])
    ball = ball.refilled(ball.operands | {"usage.radius": _select((unit > 0) & (unit < inf), unit, 1.0)})
    return minimiser(_as_box(ball) if p == inf else ball)


def _as_box(ball: Problem) -> Problem:
    """Restate the problem of a ball as that of the box around it, under a budget that only a bad radius misses."""
    budget = ball.budget()
    reach = ball.reduction().spread(torch.where(budget >= 0, budget, 1.0))
    return ball.restated({"lower": -reach, "upper": reach, "budget": torch.where(budget >= 0, inf, budget)})


def _select(condition: Tensor | bool, if_true: Tensor | float, if_false: float) -> Tensor | float:
    if isinstance(condition, Tensor):
        return torch.where(condition, if_true, if_false)
    return if_true if condition else if_false
