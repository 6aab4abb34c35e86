"""The KKT conditions at a point. They alone decide that an answer is right, whichever method proposed it."""

from functools import partial, reduce
from math import inf
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import separable, tolerances
from torch_conrap.coupled.patterns import Stack
from torch_conrap.coupled.program import Program, largest
from torch_conrap.coupled.tolerances import LEAST_ROW_SIZE, SHARE_OF_LARGEST
from torch_conrap.formulas import certificate
from torch_conrap.graph.elementwise import epsilon, finite_or
from torch_conrap.problem.entries import Entries
from torch_conrap.terms.priced import Priced
from torch_conrap.terms.sums import Sum


class Scales(NamedTuple):
    """The natural units at a point. In them the finish is the same for any choice of the caller's units."""

    entry: Tensor  # the move that would change some row or slope by its own size
    slope: Tensor
    row: Tensor
    multiplier: Tensor  # the change that would move some slope by its own size


def row_residual(total: Tensor, size: Tensor, low: Tensor, high: Tensor, multiplier: Tensor) -> Tensor:
    """Return how far a row is from the end that its multiplier names, relative to its size. It runs on symbols too."""
    end = certificate.end_in_force(total, low, high, multiplier)
    return finite_or(torch.abs(total - end) / (size + torch.abs(end) + LEAST_ROW_SIZE), inf)


def binds(total: Tensor, size: Tensor, low: Tensor, high: Tensor, multiplier: Tensor, reach: Tensor | float) -> Tensor:
    """Tell whether a row is at an end. It may be so at no price, as when caps add up to the budget."""
    distance = torch.minimum(torch.abs(total - low), torch.abs(high - total))
    return (multiplier != 0) | (low == high) | (distance <= reach * size)


def infeasibility(program: Program, x: Tensor, multiplier: Tensor) -> Tensor:
    """Return the largest ``row_residual``. It is all that a response needs: the one-budget solver certifies slopes."""
    totals = program.totals(x)
    return largest(row_residual(totals, program.sizes(x, totals), *program.ends(), multiplier)).clamp(min=0.0)


def reach(program: Program, x: Tensor, sizes: Tensor) -> Tensor:
    """Return about the least move of each entry that would change one of its rows by that row's size."""
    return 1 / program.rates(x).transposed(1 / (sizes + LEAST_ROW_SIZE))


def keeps_digits(program: Program, x: Tensor, multiplier: Tensor) -> Tensor:
    """Tell where a response is stationary though the multipliers that make up each price may cancel."""
    entries = program.entries
    if entries.objective_traits.score and all(limit.is_linear for limit in program.limits) and program.matrix is None:
        extent = largest(x.abs())  # such a term is as curved for one entry as for any other
        own = extent / entries.objective.compliance(extent)
        prices = multiplier.abs() if program.is_plan else program.rates(x).transposed(multiplier.abs())
        is_plain = epsilon(x) * largest(prices) <= tolerances.EXACT * tolerances.COUNTED_CANCELLATION * own
        if is_plain.all():
            return is_plain.all(-1, keepdim=True)
    return Lagrangian(program, x, multiplier).residuals(is_proof=True)[0] <= tolerances.of_slopes(program.has_user_term)


def charged_entries(program: Program, multiplier: Tensor) -> Entries:
    """Return the entries with the nonlinear limits in their objective."""
    own = program.entries
    charges = [(limit, price) for limit, price in program.by_limit(multiplier) if not limit.is_linear]
    prices = [Priced(part, limit.pattern.spread(price)) for limit, price in charges for part in limit.usage._parts()]
    if not prices:
        return own
    entries = Entries(Sum(own.objective, *prices), own.usage, own.lower, own.upper, own.mask, own.numbers)
    return entries.all_present() if own.present is None else entries


def shift(program: Program, x: Tensor, multiplier: Tensor) -> Tensor:
    """Return the slope that the linear limits and the matrix add to that of the ``charged_entries``."""
    parts = separable.linear_prices(program.by_limit(multiplier))
    parts += [] if program.matrix is None else [program.matrix.times(x)]
    return reduce(add, parts) if parts else torch.zeros_like(x[..., :1])


class Lagrangian:
    """The objective with every limit charged at its multiplier, at the point ``x``."""

    def __init__(self, program: Program, x: Tensor, multiplier: Tensor) -> None:
        self.program = program
        self.x = x
        self.multiplier = multiplier
        entries = self.entries = charged_entries(program, multiplier)
        self.shift = shift(program, x, multiplier)
        self.totals = program.totals(x)
        self.low, self.high = program.ends()
        # Both points lie in the box, and a built-in term's slope at a kink on its edge is never read.
        slope = partial(entries.slope, entries.objective) if program.has_user_term else entries.objective.derivative
        self.slope_below, self.slope_above = certificate.one_sided_slopes(entries, x, lambda at: slope(at) + self.shift)

    def residuals(self, *, is_proof: bool = False) -> tuple[Tensor, Tensor]:
        """Return the largest relative violation of stationarity, and that of the rows.

        Where terms cancel, their rounding leaves a slope in doubt. That counts against the point if it ``is_proof``.
        """
        program = self.program
        x = self.x
        rates = program.rates(x)
        sizes = program.sizes(x, self.totals)
        # The rows that bind hand an entry their rounding, so it is known only as well as the smallest of them.
        is_binding = (self.multiplier != 0) | (self.low == self.high)
        extent = x.abs() + finite_or(reach(program, x, torch.where(is_binding, sizes, inf)), 0.0)
        own, size = self._slope_sizes(extent, rates)
        if program.matrix is not None:  # its products may all cancel, at an x that is no larger than the ends ask for
            is_held = (x == program.entries.floor) | (x == program.entries.ceiling)
            asked = largest(torch.cat([x * is_held, self.totals * is_binding], -1).abs())
            own = own + program.entries.keep(program.matrix.diagonal() * torch.minimum(asked, largest(x.abs())))
        least = _least_positive(own)
        share = 1.0 if is_proof else 1 / tolerances.LARGE_MULTIPLIER  # so that an error shows at about its own size
        counted = finite_or(tolerances.counted(size, share * (own + least)), 0.0)
        # With no cost of its own, an entry's terms may all be rounding.
        counted = torch.where((own == 0) & (least < inf), counted + least, counted)
        if is_proof:
            doubt = -2 * epsilon(x) * (size - counted).clamp(min=0.0)
        else:  # a multiplier is rounded to one float, but only a cost that is paid explains a huge one
            explained = tolerances.MOST_CANCELLATION * largest(torch.where(x == 0, 0.0, own))
            doubt = tolerances.NOISE * (torch.minimum(size, explained) - counted).clamp(min=0.0)
        of_slopes = certificate.slope_residual(
            self.entries, x, self.slope_below - doubt, self.slope_above + doubt, counted
        )
        of_rows = row_residual(self.totals, sizes, self.low, self.high, self.multiplier)
        return largest(of_slopes), largest(of_rows).clamp(min=0.0)

    def scales(self) -> Scales:
        """Return the natural units."""
        program = self.program
        x = self.x
        entries = self.program.entries
        rates = program.rates(x)
        own, size = self._slope_sizes(x.abs(), rates)
        slope = positive_or_one(size + SHARE_OF_LARGEST * finite_or(_least_positive(own), 0.0)).expand_as(x)
        nearest_end = torch.minimum(self.low.abs(), self.high.abs())
        row = program.sizes(x, self.totals) + finite_or(nearest_end, 0.0)
        usual = SHARE_OF_LARGEST * x.abs().mean(-1, keepdim=True)
        row = row + rates.times(usual) + LEAST_ROW_SIZE
        curvature = 0.0 if program.matrix is None else program.matrix.diagonal()
        if program.is_piecewise_quadratic:
            curvature = curvature + entries.keep(entries.objective.second_derivative(x))
        entry = 1 / (rates.transposed((nearest_end < inf) / row) + curvature / slope)
        entry = torch.minimum(torch.where(entry < inf, entry, x.abs() + 1), entries.ceiling - entries.floor)
        multiplier = 1 / rates.times(entries.keep(1 / slope))
        return Scales(positive_or_one(entry), slope, row, positive_or_one(multiplier))

    def _slope_sizes(self, extent: Tensor, rates: Stack) -> tuple[Tensor, Tensor]:
        """Return the size of each entry's own costs, and that of all terms of its slope."""
        program = self.program
        x = self.x
        entries = program.entries
        own = certificate.slope_size(entries, x, extent, self.entries.objective.compliance(x))
        size = own + rates.transposed(finite_or(self.multiplier.abs(), 0.0))
        if (matrix := program.matrix) is not None:
            own, size = own + matrix.times(x).abs(), size + matrix.magnitude(x)
        return entries.keep(own), entries.keep(size)


def _least_positive(value: Tensor) -> Tensor:
    return -largest((-value).masked_fill(value <= 0, -inf))


def positive_or_one(value: Tensor) -> Tensor:
    """Return a value that can serve as a unit."""
    return finite_or(value, 1.0).masked_fill(value <= 0, 1.0)
