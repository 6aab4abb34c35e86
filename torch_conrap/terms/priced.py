"""A usage charged at a multiplier, which is how a nonlinear limit joins the objective."""

from collections.abc import Mapping
from typing import NamedTuple, cast

from torch import Tensor

from torch_conrap.graph.elementwise import product
from torch_conrap.terms.base import (
    Kink,
    Maker,
    Parameter,
    Requirements,
    Term,
    Traits,
    can_compile,
    is_built_in,
    is_special,
    knowing,
    tilt_of,
    traits_of,
)

PRICE = "(price)"  # no parameter of a user's term can have this name


class Pricing(NamedTuple):
    """Makes a ``Priced`` term: the last parameter is the price, and ``make`` takes the others."""

    make: Maker
    is_built_in: bool
    can_compile: bool

    def __call__(self, *values: Parameter) -> "Priced":
        return Priced(self.make(*values[:-1]), values[-1])

    def is_special(self, parameter: str, number: float) -> bool:
        """Tell whether a value of a parameter is worth a kernel of its own."""
        return parameter != PRICE and is_special(self.make, parameter, number)


class Priced(Term):
    """``price * term(x)``, with ``price >= 0``. The term is no sum."""

    def __init__(self, term: Term, price: Parameter) -> None:
        self.term = term
        self.price = price

    def value(self, x: Tensor) -> Tensor:
        return product(self.price, self.term.value(x))

    def derivative(self, x: Tensor) -> Tensor:
        return self._charged(self.term.derivative(x))

    def second_derivative(self, x: Tensor) -> Tensor:
        return self._charged(self.term.second_derivative(x))

    def value_partial(self, name: str, x: Tensor) -> Tensor:
        return self.term.value(x) if name == PRICE else self._charged(self.term.value_partial(name, x))

    def derivative_partial(self, name: str, x: Tensor) -> Tensor:
        return self.term.derivative(x) if name == PRICE else self._charged(self.term.derivative_partial(name, x))

    def domain(self) -> tuple[Tensor | float, Tensor | float]:
        return self.term.domain()

    def requirements(self) -> Requirements:
        return self.term.requirements()

    def is_infinite_at(self, x: Tensor) -> Tensor | None:
        on_pole = self.term.is_infinite_at(x)
        return None if on_pole is None else on_pole & (self.price > 0)

    def parameters(self) -> dict[str, Parameter]:
        return {**self.term.parameters(), PRICE: self.price}

    def maker(self) -> Maker:
        make = self.term.maker()
        return cast(Maker, Pricing(make, is_built_in(make), can_compile(make)))

    def _kinks(self) -> list[Kink]:
        return [Kink(place, self.price * before, self.price * after) for place, before, after in self.term._kinks()]

    def _places(self) -> list[str]:
        return self.term._places()

    def _end_partial(self, name: str, x: Tensor) -> Tensor | None:
        return None if name == PRICE else self.term._end_partial(name, x)

    def _tilt(self) -> Tensor | None:
        tilt = tilt_of(self.term)
        return None if tilt is None else self.price * tilt

    def _know(self, numbers: Mapping[str, float]) -> None:
        self._numbers = numbers
        knowing(self.term, {name: value for name, value in numbers.items() if name != PRICE})

    def _traits(self) -> Traits:
        own = traits_of(self.term)
        return Traits(is_quadratic=own.is_quadratic, is_linear=own.is_linear, is_polygonal=own.is_polygonal)

    def _charged(self, value: Tensor) -> Tensor:
        # The slope on a pole is infinite, and a price of 0 must cancel it.
        return product(self.price, value)
