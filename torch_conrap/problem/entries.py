"""The entries of a batch of problems, as the formulas of both backends see them."""

from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import Any

import torch
from torch import Tensor

from torch_conrap.graph.elementwise import epsilon, finite_or, product
from torch_conrap.terms import Linear, SquaredDistance, Term
from torch_conrap.terms.base import Tilted, is_built_in
from torch_conrap.terms.slopes import End, find_end, slope_at


class Entries:
    """Two terms and a box, whose values broadcast against each other.

    ``constants`` holds those of them that were given as plain numbers, by names such as ``"usage.linear"``,
    so that a formula can drop work that they make pointless.
    """

    def __init__(
        self,
        objective: Term,
        usage: Term,
        lower: Tensor,
        upper: Tensor,
        mask: Tensor | None,
        constants: Mapping[str, float],
    ) -> None:
        self.objective, self.usage = objective, usage
        self.lower, self.upper, self.mask = lower, upper, mask
        self.constants = constants
        self.has_linear_usage = type(usage) is Linear
        # Where the response is already known to lie, if that is narrower than the box.
        self.enclosure: tuple[Tensor, Tensor] | None = None
        self._ends: dict[int, tuple[End, End]] = {}

        self._present, self._may_be_padded = mask, "objective.linear" not in constants
        if not isinstance(lower, Tensor):  # a kernel must have it before any branch
            _ = self.present

        # The box, narrowed to the domains of the terms.
        self.floor, self.ceiling = lower, upper
        for term in (objective, usage):
            left, right = term.domain()
            if not (isinstance(left, float) and left == -inf):
                self.floor = torch.clamp(self.floor, min=left)  # type: ignore[arg-type]
            if not (isinstance(right, float) and right == inf):
                self.ceiling = torch.clamp(self.ceiling, max=right)  # type: ignore[arg-type]

    @property
    def present(self) -> Tensor | None:
        """Which entries take part, or None if all do. It costs two passes, so it waits until it is needed."""
        if self._may_be_padded:
            padding, self._may_be_padded = self.objective.is_padding(), False
            if padding is not None:
                self._present = ~padding if self.mask is None else self.mask & ~padding
        return self._present

    def assume_all_present(self) -> None:
        """Stop masking, for a caller who knows that it changes nothing."""
        self._present, self._may_be_padded = None, False

    @property
    def weights(self) -> Tensor:
        """The weights of a linear usage."""
        return self.usage.linear  # type: ignore[attr-defined]

    @property
    def has_unit_weights(self) -> bool:
        """Whether the usage is ``x`` itself."""
        return self.has_linear_usage and self.constants.get("usage.linear") == 1

    @property
    def has_unit_curvature(self) -> bool:
        """Whether ``h`` is 1 everywhere, as in a projection."""
        plain_distance = type(self.objective) is SquaredDistance and self.constants.get("objective.scale") == 1
        return plain_distance and self.has_linear_usage

    @property
    def is_mild(self) -> bool:
        """Whether ``g' = 1`` and ``h >= 1``, so that no entry is flat and no gradient is badly conditioned."""
        return self.has_unit_weights and (self.has_unit_curvature or self.objective.is_mild)

    def transformed(self, change: Callable[[Tensor], Tensor], mask: Tensor | None) -> "Entries":
        """Return entries whose values have each been through ``change``."""
        objective, usage = (term.maker()(*map(change, term.parameters().values())) for term in self.terms())
        return Entries(objective, usage, change(self.lower), change(self.upper), mask, self.constants)

    def within(self, lower: Tensor, upper: Tensor) -> "Entries":
        """Return the same terms in another box."""
        constants = {name: value for name, value in self.constants.items() if name not in ("lower", "upper")}
        return Entries(self.objective, self.usage, lower, upper, self.mask, constants)

    def terms(self) -> tuple[Term, Term]:
        """Return the objective and the usage."""
        return self.objective, self.usage

    def user_terms(self) -> list[Term]:
        """Return the terms that are not built in."""
        return [term for term in self.terms() if not is_built_in(term.maker())]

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
        return torch.clamp(x, self.floor, self.ceiling)

    def is_inside(self, x: Tensor) -> Tensor:
        """Tell which entries lie strictly between their bounds."""
        is_open_above = self.constants.get("upper") == inf and self.ceiling is self.upper
        return x > self.floor if is_open_above else (x > self.floor) & (x < self.ceiling)

    def use(self, x: Tensor) -> Tensor:
        """Return ``g(x)``."""
        if self.has_linear_usage:
            return x if self.has_unit_weights else self.weights * x
        # At an infinite x the two parts of a term could give inf - inf.
        return self.value(self.usage, finite_or(x, within_reach(x)))

    def rounding_of_use(self, x: Tensor) -> Tensor:
        """Return how far rounding can move a nonlinear usage. Near a zero of ``g``, that may exceed ``g``."""
        if self.has_linear_usage:
            return torch.zeros_like(self.floor)
        rate = torch.abs(self.slope(self.usage, x))
        if isinstance(self.usage, Tilted):  # its two parts may cancel
            rate = rate + torch.abs(self.usage.tilt)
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
        finite = (multiplier < inf) & (bend < inf)
        # The guard against 0 * inf is kept apart from the plain product, which autograd must see whole.
        plain = torch.where(finite, multiplier, 0.0) * torch.where(finite, bend, 0.0)
        extreme = torch.where(finite | (multiplier == 0) | (bend == 0), torch.zeros_like(bend), inf)
        return 1 / torch.abs(self.objective.second_derivative(x) + plain + extreme)


def within_reach(x: Tensor) -> Tensor:
    """Stand in for an infinite ``x`` with the largest one whose square is finite."""
    reach = torch.finfo(x.dtype).max ** 0.5 / 4
    return torch.clamp(x, -reach, reach)


def assemble(
    objective: Callable[..., Term],
    usage: Callable[..., Term],
    names: Sequence[str],
    values: Sequence[Any],
    constants: Mapping[str, float],
) -> Entries:
    """Make entries from named values: the parameters of both terms, then lower, upper and mask."""
    split = sum(name.startswith("objective.") for name in names)
    *parameters, lower, upper, mask = values
    return Entries(objective(*parameters[:split]), usage(*parameters[split:]), lower, upper, mask, constants)
