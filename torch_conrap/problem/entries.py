"""The entries of a batch of problems, as the formulas of both backends see them."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import reduce
from math import inf
from operator import or_

import torch
from torch import Tensor

from torch_conrap.graph.elementwise import epsilon, finite_or, indicator, product, tiny, within
from torch_conrap.problem.reductions import Reduction
from torch_conrap.terms.base import Kink, Term, is_built_in, remade, tilt_of, traits_of
from torch_conrap.terms.slopes import End, find_end, slope_at


def unpadded(term: Term, mask: Tensor | None) -> Tensor | None:
    """Return which entries neither the mask nor a term's padding leaves out, or None if none can be."""
    padding = term.is_padding()
    if padding is None:
        return mask
    return ~padding if mask is None else mask & ~padding


class Entries:
    """Two terms and a box, whose values broadcast against each other.

    ``numbers`` holds the bounds that were given as plain numbers, so that a formula can drop pointless work.
    """

    def __init__(
        self,
        objective: Term,
        usage: Term,
        lower: Tensor,
        upper: Tensor,
        mask: Tensor | None,
        numbers: Mapping[str, float],
    ) -> None:
        self.objective, self.usage = objective, usage
        self.lower, self.upper = lower, upper
        self.mask = mask
        self.numbers = numbers
        self.objective_traits, self.usage_traits = traits_of(objective), traits_of(usage)
        self.has_linear_usage = self.usage_traits.is_linear
        self.has_unit_weights = self.usage_traits.is_identity
        # Where the response is already known to lie, if that is narrower than the box; and a point close to it.
        self.enclosure: tuple[Tensor, Tensor] | None = None
        self.start: Tensor | None = None
        # Whether the response only guides a search. It may then end on an unchecked step, and trust any slope.
        self.is_rough = False
        self._ends: dict[int, tuple[End, End]] = {}
        self._present = mask
        self._may_be_padded = True

        # The box, narrowed to the domains of the terms.
        self.floor, self.ceiling = lower, upper
        self._narrow(objective)
        self._narrow(usage)

    def _narrow(self, term: Term) -> None:
        left, right = term.domain()
        if not (isinstance(left, float) and left == -inf):
            self.floor = torch.clamp(self.floor, min=left)
        if not (isinstance(right, float) and right == inf):
            self.ceiling = torch.clamp(self.ceiling, max=right)

    @property
    def present(self) -> Tensor | None:
        """Which entries take part, or None if all do. It costs two passes, so it waits until it is needed."""
        if self._may_be_padded:
            self._present = unpadded(self.objective, self.mask)
            self._may_be_padded = False
        return self._present

    @property
    def weights(self) -> Tensor:
        """The weights of a linear usage."""
        return self.usage.derivative(self.lower)

    @property
    def has_unit_curvature(self) -> bool:
        """Whether ``h`` is 1 everywhere, as in a projection."""
        return self.objective_traits.has_unit_curvature and self.has_linear_usage

    @property
    def is_well_conditioned(self) -> bool:
        """Whether ``g' = 1`` and ``h >= 1``, so that no entry is flat and no gradient is badly conditioned."""
        return self.has_unit_weights and self.objective_traits.is_well_conditioned

    @property
    def keeps_digits(self) -> bool:
        """Whether float32 arithmetic serves float32 data."""
        usage_does = self.has_unit_weights if self.has_linear_usage else self.usage_traits.keeps_digits
        return (
            self.objective_traits.keeps_digits
            and usage_does
            and (self.has_linear_usage or self.objective_traits.has_unit_curvature)
        )

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether the usage of the response is so in the multiplier."""
        objective, usage = self.objective_traits, self.usage_traits
        return (objective.is_quadratic or objective.is_piecewise_quadratic) and (
            usage.is_polygonal or usage.is_absolute
        )

    @property
    def has_nonnegative_usage(self) -> bool:
        """Whether the usage is ``x`` itself, which is never below 0."""
        return self.has_unit_weights and self.numbers.get("lower") == 0

    @property
    def has_closed_form(self) -> bool:
        """Whether a formula gives the response. Otherwise it takes an iteration per entry."""
        objective, usage = self.objective_traits, self.usage_traits
        return self.objective.has_inverse() and (
            usage.is_polygonal
            or usage.is_absolute
            or (objective.is_quadratic and usage.is_quadratic)
            or (objective.is_polygonal and self.usage.has_inverse())
            or (objective.logarithm is not None and usage.monomial is not None)
        )

    @property
    def rests_at_zero_when_padded(self) -> bool:
        """Whether a score of ``-inf`` gives a response of 0 by itself."""
        return bool(self.objective_traits.score) and self.has_nonnegative_usage

    @property
    def is_level_at_rest(self) -> bool:
        """Whether the only bound is 0, and the response leaves it with a slope of 0, as a square does."""
        order = self.objective_traits.order
        is_open = self.has_nonnegative_usage and self.numbers.get("upper") == inf and self.ceiling is self.upper
        return is_open and isinstance(order, float) and 0 < order < 1

    def order(self) -> Tensor | None:
        """Return the power of the usage that is about linear in the multiplier, if that is known and not 1."""
        order = self.objective_traits.order if self.has_unit_weights else None
        if self.objective_traits.has_unit_curvature and self.usage_traits.is_quadratic and not self.has_linear_usage:
            order = -0.5 if self.usage_traits.keeps_digits else None  # a Euclidean ball
        return None if order is None else torch.zeros_like(self.lower) + order

    def differ_only_in_score(self, reduction: Reduction) -> bool:
        """Tell whether the objective has a score, and all else but the mask is shared by a problem's entries."""
        score = self.objective_traits.score
        others = [value for name, value in self.objective.parameters().items() if name != score]
        shared = (*others, *self.usage.parameters().values(), self.lower, self.upper)
        return bool(score) and self.has_unit_weights and all(map(reduction.is_shared, shared))

    def can_sift(self, reduction: Reduction) -> bool:
        """Tell whether the entries with a score below some cutoff are at 0."""
        return self.objective_traits.is_sparse and self.has_nonnegative_usage and self.differ_only_in_score(reduction)

    def masked_score(self) -> Tensor:
        """Return the objective's score, with ``-inf`` where the mask is false."""
        score = self.objective.parameters()[self.objective_traits.score]
        return score if self.mask is None else torch.where(self.mask, score, -inf)

    def with_score(self, score: Tensor) -> "Entries":
        """Return the entries with another score in place of their own and of the mask."""
        objective = remade(self.objective, {**self.objective.parameters(), self.objective_traits.score: score}.values())
        entries = Entries(objective, self.usage, self.lower, self.upper, None, self.numbers)
        entries._may_be_padded = self._may_be_padded or self._present is not None
        return entries

    def with_padding_as_scores(self) -> "Entries":
        """Return entries that all take part, where ``rests_at_zero_when_padded`` makes that the same."""
        entries = self.with_score(self.masked_score())
        entries._may_be_padded = False
        return entries

    def all_present(self) -> "Entries":
        """Return the entries, which are known to take part all, so that nothing needs to be masked."""
        entries = copy(self)
        entries._present = None
        entries._may_be_padded = False
        return entries

    def in_domain_of(self, term: Term) -> "Entries":
        """Return the entries with their box narrowed to the domain of one more term."""
        if all([isinstance(end, float) and abs(end) == inf for end in term.domain()]):  # noqa: C419
            return self
        entries = copy(self)
        entries._ends = {}
        entries._narrow(term)
        return entries

    def starting_from(self, start: Tensor, *, is_rough: bool = False) -> "Entries":
        """Return the entries with a point near which the next response is expected, where that is finite."""
        entries = copy(self)
        entries.start = start
        entries.is_rough = is_rough
        return entries

    def transformed(self, change: Callable[[Tensor], Tensor], mask: Tensor | None) -> "Entries":
        """Return entries whose values have each been through ``change``."""
        objective, usage = (remade(term, map(change, term.parameters().values())) for term in self.terms())
        return Entries(objective, usage, change(self.lower), change(self.upper), mask, self.numbers)

    def within(self, lower: Tensor, upper: Tensor) -> "Entries":
        """Return the same terms in another box."""
        return Entries(self.objective, self.usage, lower, upper, self.mask, {})

    def terms(self) -> tuple[Term, Term]:
        """Return the objective and the usage."""
        return self.objective, self.usage

    def user_terms(self) -> list[Term]:
        """Return the terms that are not built in."""
        return [term for term in self.terms() if not is_built_in(term.maker())]

    def kinks(self) -> dict[str, Kink]:
        """Return the kinks that the terms declare, by the name of the operand that places each."""
        roles = (("objective", self.objective), ("usage", self.usage))
        return {
            f"{role}.{name}": kink
            for role, term in roles
            for name, kink in zip(term._places(), term._kinks(), strict=True)
        }

    def on_kinks(self, x: Tensor, multiplier: Tensor, reach: Tensor | None = None) -> dict[str, Tensor]:
        """Tell for each kink where it is at ``x``, or within ``reach``, and makes the Lagrangian's slope jump."""
        found = {}
        for name, kink in self.kinks().items():
            is_there = x == kink.place if reach is None else torch.abs(x - kink.place) <= reach
            is_on = is_there & (kink.after > kink.before)
            found[name] = is_on & (multiplier > 0) if name.startswith("usage.") else is_on
        return found

    def off_kinks(self, value: Tensor, x: Tensor, multiplier: Tensor) -> Tensor:
        """Return ``value``, and 0 for the entries that a kink holds."""
        held = self.on_kinks(x, multiplier)
        return torch.where(reduce(or_, held.values()), 0.0, value) if held else value

    def left_of_kinks(self, term: Term, x: Tensor, where: Tensor | None = None) -> Tensor:
        """Return ``x``, moved to where the slope is the one to its left if it is on a kink of ``term``."""
        kinks = term._kinks()
        if not kinks:
            return x
        moves = reduce(or_, [x == kink.place for kink in kinks]) & (x > self.floor)
        return torch.where(moves if where is None else moves & where, x - (epsilon(x) * torch.abs(x) + tiny(x)), x)

    def inside_of_kinks(self, term: Term, x: Tensor) -> Tensor:
        """Return ``x``, moved into the box if it is on the ceiling and ``term`` has a kink there."""
        return self.left_of_kinks(term, x, x == self.ceiling) if term._kinks() else x

    def ends(self, term: Term) -> tuple[End, End]:
        """Return both ends of the box as a user's term sees them. They are found once, on first use."""
        if id(term) not in self._ends:
            self._ends[id(term)] = find_end(term, self.floor, 1.0), find_end(term, self.ceiling, -1.0)
        return self._ends[id(term)]

    def trusted_point(self, term: Term, x: Tensor) -> Tensor:
        """Return ``x``, moved off a bound at which autograd cannot differentiate ``term``."""
        if is_built_in(term.maker()):
            return x
        low, high = (end.inner for end in self.ends(term))
        is_low, is_high = (x < low) & (low > self.floor), (x > high) & (high < self.ceiling)
        return torch.where(is_low, low, torch.where(is_high, high, x))

    def slope(self, term: Term, x: Tensor) -> Tensor:
        """Return the derivative of one of the terms. On a bound it is the one from inside the box."""
        if is_built_in(term.maker()):
            return term.derivative(self.inside_of_kinks(term, x))
        if self.is_rough:
            return term.derivative(x)
        low, high = self.ends(term)
        is_steep = (low.is_steep & (x < low.inner)) | (high.is_steep & (x > high.inner))
        return slope_at(term, torch.where(is_steep, x, self.trusted_point(term, x)))

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``phi'`` and ``g'``."""
        return self.slope(self.objective, x), self.slope(self.usage, x)

    def differentiable_point(self, term: Term, x: Tensor) -> Tensor:
        """Return ``trusted_point`` as a function of ``x`` with slope 1."""
        if is_built_in(term.maker()):
            return x
        if not isinstance(x, Tensor):
            return self.trusted_point(term, x)
        with torch.no_grad():
            shift = self.trusted_point(term, x) - x
        return x + finite_or(shift.detach(), 0.0)

    def value(self, term: Term, x: Tensor) -> Tensor:
        """Return the value of one of the terms, or its limit where it is NaN on a bound, as ``x * log(x)`` is."""
        value = term.value(x)
        if is_built_in(term.maker()):
            return value
        return torch.where(torch.isnan(value), term.value(self.trusted_point(term, x)), value)

    def keep(self, value: Tensor, otherwise: float = 0.0) -> Tensor:
        """Return ``value`` for the entries that take part, and ``otherwise`` for the rest."""
        return value if self.present is None else torch.where(self.present, value, otherwise)

    def among_present(self, condition: Tensor) -> Tensor:
        """Tell which entries take part and meet ``condition``."""
        return condition if self.present is None else self.present & condition

    def clamp(self, x: Tensor) -> Tensor:
        """Return the point of the box nearest to ``x``."""
        return within(x, self.floor, self.ceiling)

    def is_inside(self, x: Tensor) -> Tensor:
        """Tell which entries lie strictly between their bounds."""
        is_open_above = self.numbers.get("upper") == inf and self.ceiling is self.upper
        return x > self.floor if is_open_above else (x > self.floor) & (x < self.ceiling)

    def use(self, x: Tensor) -> Tensor:
        """Return ``g(x)``."""
        if self.has_linear_usage:
            return x if self.has_unit_weights else self.weights * x
        if self.usage_traits.keeps_digits:  # a power, which is right at infinity too
            return self.usage.value(x)
        # At an infinite x the two parts of a term could give inf - inf.
        return self.value(self.usage, finite_or(x, within_reach(x)))

    def rounding_of_use(self, x: Tensor) -> Tensor:
        """Return how far rounding can move a nonlinear usage. Near a zero of ``g``, that may exceed ``g``."""
        if self.has_linear_usage:
            return torch.zeros_like(self.floor)
        rate = torch.abs(self.slope(self.usage, x))
        if (tilt := tilt_of(self.usage)) is not None:  # its two parts may cancel
            rate = rate + torch.abs(tilt)
        return self.keep(2 * epsilon(x) * finite_or(rate * torch.abs(x), 0.0))

    def gradient(self, x: Tensor, multiplier: Tensor) -> Tensor:
        """Return ``phi' + multiplier * g'``, for an infinite multiplier too."""
        cost, rate = self.slopes(x)
        return cost + product(multiplier, rate)

    def compliance(self, x: Tensor, multiplier: Tensor) -> Tensor:
        """Return ``1 / h`` with ``h = phi'' + multiplier * g''``."""
        if self.has_linear_usage:
            return self.objective.compliance(x)
        bend = self.usage.second_derivative(x)
        if self.usage_traits.is_absolute and self.objective_traits.has_unit_curvature:  # it bends only at its kink
            return indicator((bend == 0) | (multiplier == 0), x)
        finite = (multiplier < inf) & (bend < inf)
        # The guard against 0 * inf is kept apart from the plain product, which autograd must see whole.
        plain = torch.where(finite, multiplier, 0.0) * torch.where(finite, bend, 0.0)
        extreme = torch.where(finite | (multiplier == 0) | (bend == 0), torch.zeros_like(bend), inf)
        return 1 / torch.abs(self.objective.second_derivative(x) + plain + extreme)


def within_reach(x: Tensor) -> Tensor:
    """Stand in for an infinite ``x`` with the largest one whose square is finite."""
    reach = torch.finfo(x.dtype).max ** 0.5 / 4
    return torch.clamp(x, -reach, reach)
