"""A spot check that a user's term is convex on the box."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_conrap.elementwise import epsilon, finite_or
from torch_conrap.terms.base import Term

_OFFSETS = (-16.0, -4.0, -1.7, -0.6, -0.1, 0.1, 0.6, 1.7, 4.0, 16.0)
_FRACTIONS = (0.01, 0.11, 0.24, 0.37, 0.52, 0.63, 0.76, 0.89, 0.99)


def looks_nonconvex(term: Term, floor: Tensor, ceiling: Tensor) -> Tensor:
    """Tell for which entries samples show the term to be undefined or to bend downwards inside the box."""
    centre = torch.clamp(torch.zeros_like(floor), floor, ceiling)
    unit = torch.clamp(torch.abs(centre) / 16, min=1.0)
    around_centre = (torch.clamp(centre + offset * unit, floor, ceiling) for offset in _OFFSETS)
    across_box = (finite_or(floor + fraction * (ceiling - floor), centre) for fraction in _FRACTIONS)
    return _fails_along(term, around_centre, floor, ceiling) | _fails_along(term, across_box, floor, ceiling)


def _fails_along(term: Term, ascending: Iterable[Tensor], floor: Tensor, ceiling: Tensor) -> Tensor:
    zero = torch.zeros_like(floor)
    undefined, last_slope = zero > 0, zero + torch.nan
    worst_drop = largest_slope = worst_bend = largest_bend = zero
    for x in ascending:
        inside = (x > floor) & (x < ceiling)
        undefined = undefined | (inside & torch.isnan(term.value(x)))
        slope = torch.where(inside, term.derivative(x), torch.nan)
        bend = finite_or(torch.where(inside, term.second_derivative(x), 0.0), 0.0)
        worst_drop = torch.fmax(worst_drop, last_slope - slope)
        largest_slope = torch.maximum(largest_slope, finite_or(torch.abs(slope), 0.0))
        worst_bend, largest_bend = torch.maximum(worst_bend, -bend), torch.maximum(largest_bend, torch.abs(bend))
        last_slope = slope
    noise = 256 * epsilon(floor)
    return undefined | (worst_drop > noise * largest_slope) | (worst_bend > noise * (largest_bend + largest_slope))
