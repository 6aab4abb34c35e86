"""The private terms behind projections onto norm balls."""

from math import inf

import torch
from torch import Tensor

from torch_conrap.graph.elementwise import finite_or
from torch_conrap.terms.base import Parameter, Term, Traits, built_in, knowing
from torch_conrap.terms.power import Power
from torch_conrap.terms.quadratic import SquaredDistance


@built_in
class BallDistance(SquaredDistance):
    """A squared distance in which ``-inf`` is an overflow like ``+inf``, and not padding: a ball is symmetric."""

    def is_padding(self) -> None:
        return None

    def _traits(self) -> Traits:
        return super()._traits()._replace(score="", is_sparse=False)


@built_in
class BallUsage(Term):
    """``abs(x / radius)**exponent``. Dividing first keeps a high power within range at any radius."""

    radius: Parameter
    exponent: Parameter
    per_problem = ("radius",)
    _special_numbers = Power._special_numbers

    def value(self, x: Tensor) -> Tensor:
        return self._unit().value(x * self._per_radius)

    def derivative(self, x: Tensor) -> Tensor:
        return self._unit().derivative(x * self._per_radius) * self._per_radius

    def second_derivative(self, x: Tensor) -> Tensor:
        bend = self._unit().second_derivative(x * self._per_radius)
        return torch.where(bend == inf, inf, finite_or(bend, 0.0) * self._per_radius * self._per_radius)

    def inverse(self, slope: Tensor) -> Tensor:
        return self._unit().inverse(slope * self.radius) * self.radius

    def value_partial(self, name: str, x: Tensor) -> Tensor:
        if name == "exponent":
            return self._unit().value_partial(name, x * self._per_radius)
        return -self.exponent * self._per_radius * self.value(x)

    def derivative_partial(self, name: str, x: Tensor) -> Tensor:
        if name == "exponent":
            return self._unit().derivative_partial(name, x * self._per_radius) * self._per_radius
        return -self.exponent * self._per_radius * self.derivative(x)

    def _traits(self) -> Traits:
        exponent = self._numbers.get("exponent")
        return Traits(is_quadratic=exponent == 2, keeps_digits=exponent in (2, 3, 4))

    @property
    def _per_radius(self) -> Tensor:
        return 1 / self.radius

    def _unit(self) -> Power:
        numbers = {name: value for name, value in self._numbers.items() if name == "exponent"}
        return knowing(Power(torch.ones_like(self.exponent), self.exponent), {**numbers, "scale": 1.0, "linear": 0.0})


@built_in
class BallMeasure(BallUsage):
    """``radius * abs(x / radius)**exponent``, whose multiplier has the size of the data and so fits their type."""

    def value(self, x: Tensor) -> Tensor:
        return self.radius * super().value(x)

    def derivative(self, x: Tensor) -> Tensor:
        return self._unit().derivative(x * self._per_radius)

    def second_derivative(self, x: Tensor) -> Tensor:
        bend = self._unit().second_derivative(x * self._per_radius)
        return torch.where(bend == inf, inf, finite_or(bend, 0.0) * self._per_radius)

    def inverse(self, slope: Tensor) -> Tensor:
        return self._unit().inverse(slope) * self.radius

    def value_partial(self, name: str, x: Tensor) -> Tensor:
        if name == "exponent":
            return self.radius * super().value_partial(name, x)
        return (1 - self.exponent) * super().value(x)

    def derivative_partial(self, name: str, x: Tensor) -> Tensor:
        if name == "exponent":
            return self._unit().derivative_partial(name, x * self._per_radius)
        return (1 - self.exponent) * self._per_radius * self.derivative(x)
