"""Gradients that vanish at the optimum within a convex set, made from nothing but the set's projection.

An optimiser that rescales the gradient, followed by a projection, stops at points that are not optimal. Given one of
these gradients, it stops only at the optimum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_conrap.distributed.meshes import is_dtensor
from torch_conrap.problem.shards import all_reduce
from torch_conrap.problem.statement import Group

# Adagrad's and Adadelta's rates are far above their steps, so the rate alone would let a probe cross the whole set.
_LONGEST_REACH = 1 / 16
# Looking for ties takes a few projections, which this many steps share.
_STEPS_PER_LOOK = 32


class WeightSet:
    """The set of one tensor of weights, and the axes along which it has behaved as a batch of separate sets."""

    def __init__(self, weights: Tensor, projections: list[Callable[[Tensor], Tensor]], group: Group) -> None:
        self.weights = weights
        self.projections = projections
        self.group = group
        # Shards may differ in shape, and the ranks must make the same calls.
        self.tied_axes = [] if group is None else list(range(weights.dim()))
        self.separate_axes = [axis for axis in range(weights.dim()) if axis not in self.tied_axes]
        self.steps = 0

    @property
    def precision(self) -> float:
        """The shortest move, as a share of the weights' size, of which rounding leaves half the digits."""
        return math.sqrt(torch.finfo(self.weights.dtype).eps)

    def project(self, point: Tensor) -> Tensor:
        """Apply the projections in turn. They see the weights' dtype, as they do after a step."""
        projected = point.type_as(self.weights)
        for project in self.projections:
            projected = project(projected)
        return projected.type_as(point)

    def mapped(self, x: Tensor, gradient: Tensor, rate: float, sign: int) -> Tensor:
        """Return the gradient mapping ``(x - project(x - t * gradient)) / t``, in which ``t`` has the given sign.

        Each separate set has its own ``t``, or rounding would lose the gradient of one beside that of another.
        """
        reach = sign * self._reach(x, rate)
        scale = self._scale(gradient)
        probe = torch.addcdiv(x, gradient, scale, value=-reach)
        return torch.sub(x, self.project(probe), out=probe).mul_(scale / reach)

    def penalty(self, x: Tensor, gradient: Tensor, rate: float) -> "Penalty":
        """Return the augmented Lagrangian's term for this set, with the multiplier that holds ``gradient`` at ``x``."""
        reach = self._reach(x, rate)
        steepest = self._largest(gradient)
        probe = x - reach * gradient / (steepest or 1.0)
        return Penalty(self.project, probe - self.project(probe), steepest / reach)

    def look_for_ties(self, x: Tensor, gradient: Tensor, sign: int) -> None:
        """Once in a while, find the axes whose slices a constraint ties together.

        One look is not enough, as a constraint shows only when the weights come near it.
        """
        is_due = self.steps % _STEPS_PER_LOOK == 0
        self.steps += 1
        if self.steps == 1:  # the first gradient may be 0, or run along a budget
            self._look_towards(x, torch.ones_like(x))
        if is_due and self.separate_axes:
            self._look_towards(x, gradient / (-sign * self._scale(gradient)))

    def _look_towards(self, x: Tensor, direction: Tensor) -> None:
        size = self._size(x)
        probe = x.add(direction, alpha=size)
        nearest = self.project(probe)
        normal = probe - nearest
        self.tied_axes += [axis for axis in self.separate_axes if self._is_tied(axis, nearest, normal, size)]
        self.separate_axes = [axis for axis in self.separate_axes if axis not in self.tied_axes]

    def _is_tied(self, axis: int, nearest: Tensor, normal: Tensor, size: float) -> bool:
        # The slices of a normal can be shortened one by one, and still be a normal, only if their sets are separate.
        others = [other for other in range(normal.dim()) if other != axis]
        ones = torch.ones_like(_largest_over(normal, others))
        shares = (self.steps * ones.cumsum(axis)).sin().abs()  # as good as random, and the same on every rank
        for part in (shares, 1 - shares):
            point = torch.addcmul(nearest, part, normal)
            if self._largest(torch.sub(self.project(point), nearest, out=point)) > self.precision * size:
                return True
        return False

    def _reach(self, x: Tensor, rate: float) -> float:
        """Return how far a probe moves: the geometric mean of a step and the weights' size.

        Under noise, the bias grows with both ``reach / size`` and ``step / reach``. So both shrink with the rate.
        """
        size = self._size(x)
        share = min(math.sqrt(rate / size), _LONGEST_REACH)
        return size * max(share, self.precision)

    def _size(self, x: Tensor) -> float:
        largest = self._largest(x)
        return largest if largest > torch.finfo(x.dtype).eps else 1.0

    def _scale(self, gradient: Tensor) -> Tensor:
        scale = _largest_over(gradient, self.tied_axes)
        if self.group is not None:
            scale = all_reduce(scale, self.group, largest=True)
        return scale.clamp_min(torch.finfo(scale.dtype).tiny)

    def _largest(self, values: Tensor) -> float:
        """Return the largest magnitude on any rank."""
        if is_dtensor(values):
            return float(values.abs().max().full_tensor())  # type: ignore[attr-defined]
        low, high = torch.aminmax(values.abs() if values.is_complex() else values)  # one pass, and no copy
        if self.group is None:
            return max(-float(low), float(high))
        return float(all_reduce(torch.maximum(-low, high), self.group, largest=True))


@dataclass(frozen=True)
class Penalty:
    """The smooth function ``stiffness / 2 * distance(x + shift, set) ** 2``, for optimisers that read the loss too."""

    project: Callable[[Tensor], Tensor]
    shift: Tensor
    stiffness: float

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        shifted = x + self.shift
        excess = shifted - self.project(shifted)
        return self.stiffness / 2 * float(torch.linalg.vector_norm(excess)) ** 2, self.stiffness * excess


def _largest_over(values: Tensor, axes: list[int]) -> Tensor:
    """Return the largest magnitudes along ``axes``."""
    return values.abs().amax(axes, keepdim=True) if axes else values.abs()  # to `amax`, no axis means every axis
