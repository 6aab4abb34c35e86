"""A safeguarded Newton iteration for the root of a function that never increases.

The function may jump, lie flat or be infinite. The search for the multiplier and the inversion of a term share it.
"""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.graph.control import choose
from torch_conrap.graph.elementwise import epsilon, tiny

# After this many steps only bisection is left, which ends within about 64 more at any scale.
PATIENCE = 48
STEP_LIMIT = 160


class Bracket(NamedTuple):
    """What is known of a root: the function is positive at ``low`` and not at ``high``."""

    low: Tensor
    high: Tensor
    low_value: Tensor
    high_value: Tensor
    last_value: Tensor
    boost: Tensor  # 1 while each step halves the value; doubles with every step that does not
    stretch: Tensor  # what the next step is multiplied by: the boost, or 1 if the last step passed the root
    steps: Tensor


def enclose(low: Tensor, high: Tensor, low_value: Tensor, high_value: Tensor) -> Bracket:
    """Return the bracket that a search starts from."""
    zero = torch.zeros_like(low)
    return Bracket(low, high, low_value, high_value, zero + inf, zero + 1, zero + 1, zero)


def tighten(bracket: Bracket, point: Tensor, value: Tensor) -> Bracket:
    """Move one end of the bracket to ``point``, where the function is ``value``."""
    below_root = value > 0
    progress = torch.abs(value) < 0.5 * torch.abs(bracket.last_value)
    boost = torch.where(progress, 1.0, torch.clamp(2 * bracket.boost, max=2.0**32))
    return Bracket(
        low=torch.where(below_root, point, bracket.low),
        high=torch.where(below_root, bracket.high, point),
        low_value=torch.where(below_root, value, bracket.low_value),
        high_value=torch.where(below_root, bracket.high_value, value),
        last_value=value,
        boost=boost,
        stretch=torch.where(value * torch.sign(bracket.last_value) < 0, 1.0, boost),
        steps=bracket.steps + 1,
    )


def contains(bracket: Bracket, point: Tensor) -> Tensor:
    """Tell whether ``point`` lies strictly between the ends."""
    return (point > bracket.low) & (point < bracket.high)


def is_closed(bracket: Bracket) -> Tensor:
    """Tell whether no float worth trying is left between the ends."""
    low, high = _finite_ends(bracket)
    return ~contains(bracket, 0.5 * low + 0.5 * high) | (high - low <= 2 * tiny(low))


def next_point(bracket: Bracket, point: Tensor, step: Tensor) -> Tensor:
    """Return the point to try after ``point``: the proposed ``step`` if it is safe, else a fallback."""
    # A step too small to move the point goes to the next float, and steps that stall grow until they pass the root.
    least = 0.6 * epsilon(point) * torch.abs(point) + tiny(point)
    stride = torch.where(torch.abs(step) < least, least, torch.abs(step)) * bracket.stretch
    newton = point + torch.where(bracket.last_value > 0, stride, -stride)
    modest = (bracket.boost == 1) | (2 * stride <= bracket.high - bracket.low)
    trusted = contains(bracket, newton) & modest & (bracket.steps < PATIENCE)
    return choose(trusted, lambda: newton, lambda: _fallback(bracket, point))


def _fallback(bracket: Bracket, point: Tensor) -> Tensor:
    """Take the secant while steps make progress, stride outwards while an end is missing, and otherwise bisect."""
    width = bracket.high - bracket.low
    secant = bracket.low + width * (bracket.low_value / (bracket.low_value - bracket.high_value))
    stride = torch.where(point == 0, 1.0, torch.abs(point)) * bracket.boost
    outwards = point + torch.where(bracket.last_value > 0, stride, -stride)
    guess = torch.where(width < inf, secant, outwards)
    hopeful = (bracket.boost == 1) | ((width == inf) & (bracket.boost < 32))
    return torch.where(hopeful & contains(bracket, guess) & (bracket.steps < PATIENCE), guess, _bisect(bracket))


def _bisect(bracket: Bracket) -> Tensor:
    """Split the floats between the ends about evenly: first by sign, then by exponent, then by digits."""
    low, high = _finite_ends(bracket)
    small = torch.minimum(torch.abs(low), torch.abs(high))
    large = torch.maximum(torch.abs(low), torch.abs(high))
    # Roots mostly lie near the larger end, or else at zero itself (a tie, a kink): try both before the far exponents.
    expect_near = (bracket.steps < PATIENCE) & (bracket.high - bracket.low < inf)
    bottom = torch.maximum(small, torch.where(expect_near, large / bracket.boost / bracket.boost / 4, 0.0))
    by_exponent = torch.sqrt(torch.clamp(bottom, min=tiny(low))) * torch.sqrt(large)
    by_exponent = torch.where((small == 0) & (bracket.boost > 4), tiny(low), by_exponent)
    middle = torch.where(large > 4 * small, torch.where(high > 0, by_exponent, -by_exponent), 0.5 * low + 0.5 * high)
    return torch.where((low < 0) & (high > 0), 0.0, middle)


def _finite_ends(bracket: Bracket) -> tuple[Tensor, Tensor]:
    largest = torch.finfo(bracket.low.dtype).max
    return torch.clamp(bracket.low, min=-largest), torch.clamp(bracket.high, max=largest)
