"""The dual function of a flat batch: for given outer multipliers, the problem is one that the one-budget solver takes.

A matrix is dualised too. Its part of the slope is ``P @ anchor``, and the anchor ends up equal to ``x``.
"""

from collections.abc import Sequence
from functools import reduce
from math import inf
from operator import add, sub
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled import patterns, separable
from torch_conrap.coupled.program import Limit, Program, linear_prices
from torch_conrap.formulas import certificate
from torch_conrap.graph.control import map_leaves
from torch_conrap.terms import Linear, Quadratic, Term


class Point(NamedTuple):
    """A point of the dual function, and the response to it."""

    multiplier: Tensor  # of the outer rows
    anchor: Tensor  # empty without a matrix
    x: Tensor
    inner_multiplier: Tensor
    totals: Tensor  # of the outer rows
    excess: Tensor  # over the ends in force, which is the dual's gradient
    pull: Tensor  # P (x - anchor)
    merit: Tensor  # about how far x is from meeting the outer rows and the anchor
    status: Tensor

    def multipliers(self) -> Tensor:
        """Return those of all limits."""
        return torch.cat([self.inner_multiplier, self.multiplier], -1)


class Proximal(NamedTuple):
    """The term ``stiffness * (x - centre)**2 / 2``, which makes any objective strictly convex."""

    stiffness: Tensor
    centre: Tensor


class Dual:
    """The dual of a program to whose objective a ``proximal`` term, and the linear one ``tilt * x``, may be added."""

    def __init__(self, program: Program, proximal: Proximal | None = None, tilt: Tensor | None = None) -> None:
        self.program, self.proximal, self.tilt = program, proximal, tilt
        self.inner = separable.OneLimit(program, program.inner)
        self.objective = program.problem.term_as_given("objective")
        none = program.problem.tensor(0.0).expand(program.count, 0)
        self.low, self.high = program.ends(program.outer) if program.outer else (none, none)
        self.is_equality = self.low == self.high
        self.diagonal = program.no_budget if program.matrix is None else program.matrix.diagonal().clamp(min=0.0)
        self._norms: Tensor | None = None

    @property
    def length(self) -> int:
        """About how many entries' worth of work a problem is."""
        return self.program.length

    def take(self, rows: Tensor) -> "Dual":
        """Return the dual of some of the problems."""
        proximal = self.proximal and map_leaves(lambda field: field.index_select(0, rows), self.proximal)
        dual = Dual(self.program.take(rows), proximal, None if self.tilt is None else self.tilt.index_select(0, rows))
        dual._norms = None if self._norms is None else self._norms.index_select(0, rows)
        return dual

    def at(self, multiplier: Tensor, anchor: Tensor, guess: Tensor | None = None) -> Point:
        """Evaluate. ``guess`` is an inner multiplier that is likely to be close."""
        program, matrix = self.program, self.program.matrix
        limits = program.by_limit(program.outer, multiplier)
        objective = self.charged(limits, None if matrix is None else matrix.times(anchor))
        x, inner_multiplier, status = self.inner.minimise(objective, guess)
        totals = program.totals(program.outer, x) if limits else multiplier
        pull = anchor if matrix is None else matrix.times(x - anchor)
        excess = totals - certificate.end_in_force(totals, self.low, self.high, multiplier)
        distances = excess / self.norms(x)
        if matrix is not None:
            distances = torch.cat(
                [distances, pull / (self.diagonal + self.diagonal.mean(-1, keepdim=True)).clamp(min=1e-300)], -1
            )
        merit = distances.norm(dim=-1, keepdim=True)
        return Point(multiplier, anchor, x, inner_multiplier, totals, excess, pull, merit, status)

    def first(self, multiplier: Tensor, anchor: Tensor, guess: Tensor | None = None) -> Point:
        """Do as ``at``, but put a price on each row whose usage would otherwise be on a pole."""
        point = self.at(multiplier, anchor, guess)
        if not (is_on_pole := point.totals == inf).any():
            return point
        self._norms = None
        return self.at(torch.where(is_on_pole, 1.0, multiplier), anchor, guess)

    def norms(self, x: Tensor) -> Tensor:
        """Return the length of each outer row's gradient, at the first ``x`` that is asked about."""
        if self._norms is None:
            one = torch.ones_like(x[:, :1])
            squares = [
                rows.pattern.squared().sum(rows.rated(rows.rated(one)))
                for rows in self.program.rows(self.program.outer, x)
            ]
            norms = patterns.joined(squares).sqrt() if squares else one[:, :0]
            self._norms = torch.where(norms > 0, norms, 1.0)
        return self._norms

    def miss(self, point: Point, *, is_strict: bool = False) -> Tensor:
        """Return the largest excess of an outer row, relative to its scale, or if it ``is_strict`` to its own sum."""
        program = self.program
        if not program.outer:
            return torch.zeros_like(point.merit)
        is_own = is_strict and program.adds_only(program.outer)
        scales = point.totals if is_own else program.scales(program.outer, point.x, point.totals)
        scales = scales + (point.totals - point.excess).abs()
        return (point.excess.abs() / scales.clamp(min=1e-300)).amax(-1, keepdim=True)

    def charged(self, limits: Sequence[tuple[Limit, Tensor]], slope: Tensor | None = None) -> list[Term]:
        """Return the objective's terms, with some limits charged at their multipliers and with a further slope."""
        slopes, others = [each for each in (slope, self.tilt) if each is not None], separable.priced(limits)
        if (score := self.program.entries.objective_traits.score) and self.proximal is None:
            # A term keeps its short cuts if the slopes go into its score.
            parameters = self.objective.parameters()
            value = reduce(sub, slopes, parameters[score])
            for limit, multiplier in limits:
                if limit.is_linear:
                    rows = patterns.Rows(limit.pattern, limit.weights)
                    value = patterns.less_transposed(self.program.problem.tensor(value), rows, multiplier)
            return [self.objective.maker()(*{**parameters, score: value}.values()), *others]
        slopes = [*linear_prices(limits), *slopes]
        if self.proximal is not None:
            stiffness, centre = self.proximal
            return [self.objective, Quadratic(stiffness, reduce(add, [*slopes, -stiffness * centre])), *others]
        return [self.objective, *([Linear(reduce(add, slopes))] if slopes else []), *others]
