"""The backward rule: implicit differentiation of the KKT conditions, entry by entry.

On the free set, with ``h = phi'' + multiplier * g''``, both directions of differentiation solve the symmetric system

    h * v + nu * g' = load          sum(g' * v) = demand

In reverse mode ``load`` and ``demand`` are the cotangents of ``x`` and of the multiplier. See docs/mathematics.md.
"""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.formulas import fading
from torch_conrap.graph.elementwise import finite_or, indicator, tiny
from torch_conrap.problem.entries import Entries
from torch_conrap.terms.base import traits_of


class Moments(NamedTuple):
    """The sums that determine ``nu``, over the curved and over the flat (``h = 0``) free entries."""

    pull: Tensor  # sum g' * load / h
    slope: Tensor  # sum g'^2 / h
    flat_pull: Tensor  # sum g' * load
    flat_slope: Tensor  # sum g'^2


class Balance(NamedTuple):
    """The solution of the system for one problem. ``nu`` is ``shift + step``, kept apart for the sake of its digits."""

    shift: Tensor
    step: Tensor
    flat_share: Tensor  # v / g' on the flat entries


def balance(moments: Moments, shift: Tensor, demand: Tensor, binding: Tensor) -> Balance:
    """Solve for ``nu``, from the moments of ``load - shift * g'``."""
    by_flat = binding & (moments.flat_slope > 0)
    by_curved = binding & (moments.slope > 0)
    flat_slope = torch.where(by_flat, moments.flat_slope, 1.0)
    curved_step = torch.where(by_curved, moments.pull - demand, 0.0) / torch.where(by_curved, moments.slope, 1.0)
    step = torch.where(by_flat, moments.flat_pull / flat_slope, curved_step)
    unmet = demand - moments.pull + step * moments.slope
    return Balance(shift, step, torch.where(by_flat, unmet, 0.0) / flat_slope)


def zero_outside(where: Tensor, value: Tensor) -> Tensor:
    """Return ``torch.where(where, value, 0)``, without a pass where that changes nothing."""
    return value if pytorch_state.surely_holds(where) and where.shape == value.shape else torch.where(where, value, 0.0)


def held_in_place(entries: Entries, x: Tensor, multiplier: Tensor) -> Tensor:
    """Return ``x``, in which an entry on a bound or a kink follows only that, even at a vertex."""
    kinks = entries.kinks()
    held = x
    traits = [traits_of(part) for part in entries.objective._parts()]
    if any([own.is_absolute or own.monomial is not None for own in traits]):  # noqa: C419
        held = torch.where(entries.compliance(x, multiplier) == 0, x.detach(), x)  # a power declares no kink at 0
    for name, is_on in list(entries.on_kinks(x, multiplier).items())[::-1]:
        held = torch.where(is_on & entries.is_inside(x), kinks[name].place, held)
    for bound in (entries.lower, entries.upper):
        held = torch.where((x == bound) & (entries.lower != entries.upper), bound, held)
    return held


class Linearisation:
    """The KKT conditions around a solution. A failed problem's ``x`` is NaN, which puts it in no set."""

    def __init__(self, entries: Entries, x: Tensor, multiplier: Tensor, *, may_shift: bool = False) -> None:
        self.entries = entries
        self.x = x
        self._shift: Tensor | None = None
        if may_shift and fading.applies(entries):
            self._shift, multiplier = fading.shift_into_range(entries, x, multiplier)
        self._cost_point = x if self._shift is None else x - self._shift
        self.multiplier = finite_or(multiplier, 0.0)
        self._builds_graph = isinstance(x, Tensor) and torch.is_grad_enabled()

        # An entry that is left out has x = 0, which a lower bound of 0 already excludes.
        inside = entries.is_inside(x)
        self.free = inside if entries.numbers.get("lower") == 0 else entries.among_present(inside)
        # A kink holds an entry as a bound does. Of several in one place, the first carries it.
        self.on_kinks: dict[str, Tensor] = {}
        for name, is_on in entries.on_kinks(x, multiplier).items():
            self.on_kinks[name] = self.free & is_on
            self.free = self.free & ~is_on
        self.curved = self.free
        self.flat: Tensor | None = None
        self.compliance: Tensor | None = None  # None stands for 1, as it does for the rate
        if not entries.has_unit_curvature:
            compliance = entries.compliance(self._cost_point, multiplier)
            if not entries.is_well_conditioned:
                self.free = self.free & (compliance > 0)
                self.flat = self.free & (compliance > 1 / tiny(x))
                self.curved = self.free & ~self.flat
            if self._builds_graph:
                safe, at = self._restricted(self.curved)
                compliance = safe.compliance(at, torch.where(self.curved, multiplier, 0.5))
            self.compliance = zero_outside(self.curved, compliance)

        self.rate: Tensor | None = None  # g'
        self._usage_point = x
        if not entries.has_unit_weights:
            self._usage_point = entries.differentiable_point(entries.usage, x)
            regular = self._solved() & torch.isfinite(entries.usage.derivative(self._usage_point))
            safe, at = self._restricted(regular, self._usage_point)
            self.rate = torch.where(regular, safe.usage.derivative(at), 0.0)

    def compliances(self) -> Tensor:
        """Return ``1 / h`` on the curved free entries, and 0 elsewhere."""
        return (
            indicator(self.curved, torch.ones_like(self.entries.floor)) if self.compliance is None else self.compliance
        )

    def moments(self, load: Tensor, shift: Tensor | None) -> Moments:
        """Return each entry's part of the moments of ``load - shift * g'``."""
        load = load if shift is None else load - self.rated(shift)
        one = torch.ones_like(self.entries.floor)
        pull = self.rated(self._complied(torch.where(self.curved, load, 0.0)))
        flat_pull = flat_slope = torch.zeros_like(one)
        if self.flat is not None:
            flat_pull = self.rated(torch.where(self.flat, load, 0.0))
            flat_slope = self.rated(self.rated(indicator(self.flat, one)))
        return Moments(pull, self.rated(self.rated(self.compliances())), flat_pull, flat_slope)

    def velocity(self, load: Tensor, solved: Balance) -> Tensor:
        """Return ``v``, which is 0 off the free set."""
        load = load if self.entries.is_well_conditioned else load - self.rated(solved.shift)
        curved = self._complied(torch.where(self.curved, load - self.rated(solved.step), 0.0))
        return curved if self.flat is None else torch.where(self.flat, self.rated(solved.flat_share), curved)

    def sensitivity(self, name: str) -> tuple[Tensor, Tensor | None]:
        """Return the derivatives of ``phi' + multiplier * g'`` on the free set, and of ``g``, in a term's parameter."""
        role, parameter = name.split(".", 1)
        if role == "objective" and parameter == self.entries.objective_traits.score:
            return -torch.ones_like(self.entries.floor), None
        safe, at = self._restricted(self.free)
        if role == "objective":
            force = safe.objective.derivative_partial(parameter, at)
            if self._shift is not None and parameter == "rate":  # the shift itself depends on it
                rate = safe.objective.parameters()[parameter]
                force = force + self._shift * safe.objective.second_derivative(at) / rate
            return torch.where(self.free, force, 0.0), None
        force = self.multiplier * torch.where(self.free, safe.usage.derivative_partial(parameter, at), 0.0)
        regular = self._solved() & (torch.abs(self.entries.usage.value_partial(parameter, self._usage_point)) < inf)
        safe, at = self._restricted(regular, self._usage_point)
        return force, torch.where(regular, safe.usage.value_partial(parameter, at), 0.0)

    def held_by(self, bound: str) -> Tensor:
        """Tell which entries the bound holds. Where both are equal, it is the one that the entry presses against."""
        entries = self.entries
        x = self.x
        falls = entries.gradient(self._cost_point, self.multiplier) < 0
        presses_up = (x == entries.upper) & ((x != entries.lower) | falls)
        return entries.among_present(presses_up if bound == "upper" else (x == entries.lower) & ~presses_up)

    def carrying_pace(self, name: str) -> Tensor | None:
        """Return how fast a term's parameter moves the entries that its kink, or the end of its domain, holds."""
        if name in self.on_kinks:
            return indicator(self.on_kinks[name], self.x)
        entries = self.entries
        role, parameter = name.split(".", 1)
        pace = (entries.objective if role == "objective" else entries.usage)._end_partial(parameter, self.x)
        if pace is None:
            return None
        return torch.where(self._solved() & (self.x != entries.lower) & (self.x != entries.upper), pace, 0.0)

    def gradient(self, name: str, cotangent: Tensor, velocity: Tensor, nu: Tensor) -> Tensor:
        """Return the gradient of a bound or of a term's parameter."""
        if name in ("lower", "upper"):
            return torch.where(self.held_by(name), cotangent - self.rated(nu), 0.0)
        if name == f"objective.{self.entries.objective_traits.score}":
            return velocity
        force, usage = self.sensitivity(name)
        gradient = velocity * -force
        if (pace := self.carrying_pace(name)) is not None:
            gradient = gradient + torch.where(pace != 0, pace * (cotangent - self.rated(nu)), 0.0)
        return gradient if usage is None else gradient - nu * usage

    def rated(self, value: Tensor) -> Tensor:
        """Return ``value * g'``."""
        return value if self.rate is None else value * self.rate

    def _complied(self, value: Tensor) -> Tensor:
        return value if self.compliance is None else value * self.compliance

    def _solved(self) -> Tensor:
        return self.entries.among_present(~torch.isnan(self.x))

    def _restricted(self, where: Tensor, x: Tensor | None = None) -> tuple[Entries, Tensor]:
        """Return the entries and ``x`` with harmless values outside ``where``.

        Masking a formula's output is enough for its value, but its gradient would still be ``0 * inf``.
        """
        x = self._cost_point if x is None else x
        if not self._builds_graph:
            return self.entries, x

        def restrict(value: Tensor) -> Tensor:
            return torch.where(where, value, 0.5)

        return self.entries.transformed(restrict, None), restrict(x)
