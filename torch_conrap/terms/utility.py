"""Costs with diminishing returns: reciprocal, exponential and logarithmic.

In each ``inverse``, ``price = linear - slope`` is what one more unit of ``x`` costs.
Where a zero parameter leaves only the linear part, ``x`` runs off as far as the price drives it.
"""

from math import inf

import torch
from torch import Tensor

from torch_conrap.graph.elementwise import ray
from torch_conrap.terms.base import Parameter, Requirements, Tilted, Traits, built_in


def _where_priced(x: Tensor, price: Tensor, scale: Tensor, direction: Tensor) -> Tensor:
    """Return ``x`` where the price opposes a cost that falls along ``direction``, and the runaway elsewhere."""
    bounded = torch.where(price * torch.sign(direction) > 0, x, ray(direction))
    return torch.where((scale == 0) | (direction == 0), ray(-price), bounded)


def _unless_idle(argument: Tensor, scale: Tensor) -> Tensor:
    """Replace a zero ``argument`` of a pole that a zero ``scale`` has switched off, and ``-0.0`` by ``0.0``."""
    return torch.where((scale == 0) & (argument == 0), 1.0, torch.abs(argument))


@built_in
class Reciprocal(Tilted):
    """``scale / x + linear * x`` on ``x > 0``, with ``scale >= 0``."""

    scale: Parameter
    linear: Parameter = 0.0

    def value(self, x: Tensor) -> Tensor:
        return self.scale / _unless_idle(x, self.scale) + self.linear * x

    def derivative(self, x: Tensor) -> Tensor:
        reciprocal = 1 / _unless_idle(x, self.scale)
        return self.linear - self.scale * reciprocal * reciprocal

    def second_derivative(self, x: Tensor) -> Tensor:
        reciprocal = 1 / _unless_idle(x, self.scale)
        return 2 * self.scale * reciprocal * reciprocal * reciprocal

    def inverse(self, slope: Tensor) -> Tensor:
        price = self.linear - slope
        return _where_priced(torch.sqrt(self.scale / price), price, self.scale, torch.ones_like(self.scale))

    def inverse_derivative(self, slope: Tensor, x: Tensor) -> Tensor:
        return 0.5 * x / torch.abs(self.linear - slope)

    def domain(self) -> tuple[float, float]:
        return 0.0, inf

    def is_infinite_at(self, x: Tensor) -> Tensor:
        return (x <= 0) & (self.scale > 0)

    def requirements(self) -> Requirements:
        return {"scale": (self.scale >= 0, ">= 0")}

    def own_value_partial(self, name: str, x: Tensor) -> Tensor:
        return 1 / x

    def own_derivative_partial(self, name: str, x: Tensor) -> Tensor:
        return -1 / x / x

    def _unit_step(self, x: Tensor) -> Tensor:
        return self.linear - self.scale / _unless_idle(x * (x + 1), self.scale)


@built_in
class Exponential(Tilted):
    """``scale * (exp(-rate * x) - 1) + linear * x``, with ``scale >= 0``."""

    scale: Parameter
    rate: Parameter
    linear: Parameter = 0.0

    def value(self, x: Tensor) -> Tensor:
        return self.scale * torch.expm1(self._exponent(x)) + self.linear * x

    def derivative(self, x: Tensor) -> Tensor:
        return self.linear - self.scale * self.rate * torch.exp(self._exponent(x))

    def second_derivative(self, x: Tensor) -> Tensor:
        return self.scale * self.rate * self.rate * torch.exp(self._exponent(x))

    def inverse(self, slope: Tensor) -> Tensor:
        price = self.linear - slope
        return _where_priced(torch.log(self.scale * self.rate / price) / self.rate, price, self.scale, self.rate)

    def inverse_derivative(self, slope: Tensor, x: Tensor) -> Tensor:
        return 1 / torch.abs(self.rate * (self.linear - slope))

    def requirements(self) -> Requirements:
        return {"scale": (self.scale >= 0, ">= 0")}

    def own_value_partial(self, name: str, x: Tensor) -> Tensor:
        return torch.expm1(self._exponent(x)) if name == "scale" else -self.scale * x * torch.exp(self._exponent(x))

    def own_derivative_partial(self, name: str, x: Tensor) -> Tensor:
        factor = -self.rate if name == "scale" else self.scale * (self.rate * x - 1)
        return factor * torch.exp(self._exponent(x))

    def _traits(self) -> Traits:
        return Traits(decay=(self.scale, self.rate))

    def _exponent(self, x: Tensor) -> Tensor:
        # Under a zero scale an overflow would give 0 * inf.
        exponent = -self.rate * x
        return torch.where(self.scale == 0, torch.clamp(exponent, max=80.0), exponent)


@built_in
class Log(Tilted):
    """``-scale * log(shift + gain * x) + linear * x`` where the logarithm is defined, with ``scale >= 0``."""

    scale: Parameter
    gain: Parameter = 1.0
    shift: Parameter = 0.0
    linear: Parameter = 0.0

    def value(self, x: Tensor) -> Tensor:
        argument = self._argument(x)
        # What forming the argument rounded away. Near 1, that is all the digits of the logarithm.
        lost = torch.where(torch.abs(argument - 1) < 0.5, self.gain * x - (argument - self.shift), 0.0)
        return self.linear * x - self.scale * (torch.log(argument) + torch.where(self.scale == 0, 0.0, lost))

    def derivative(self, x: Tensor) -> Tensor:
        return self.linear - self.scale * self.gain / self._argument(x)

    def second_derivative(self, x: Tensor) -> Tensor:
        rate = self.gain / self._argument(x)
        return self.scale * rate * rate

    def inverse(self, slope: Tensor) -> Tensor:
        price = self.linear - slope
        return _where_priced(self.scale / price + self._pole(), price, self.scale, self.gain)

    def domain(self) -> tuple[Tensor, Tensor]:
        return torch.where(self.gain > 0, self._pole(), -inf), torch.where(self.gain < 0, self._pole(), inf)

    def is_infinite_at(self, x: Tensor) -> Tensor:
        return (x == self._pole()) & (self.scale > 0)

    def requirements(self) -> Requirements:
        return {
            "scale": (self.scale >= 0, ">= 0"),
            "shift": ((self.gain != 0) | (self.shift > 0), "> 0 where gain is 0"),
        }

    def own_value_partial(self, name: str, x: Tensor) -> Tensor:
        argument = self._argument(x)
        if name == "scale":
            return -torch.log(argument)
        return -self.scale * x / argument if name == "gain" else -self.scale / argument

    def own_derivative_partial(self, name: str, x: Tensor) -> Tensor:
        argument = self._argument(x)
        if name == "scale":
            return -self.gain / argument
        return self.scale / argument * ((-self.shift if name == "gain" else self.gain) / argument)

    def _traits(self) -> Traits:
        is_plain = self._numbers.get("shift") == 0 and self._numbers.get("linear") == 0
        return Traits(logarithm=(self.scale, self.gain) if is_plain else None)

    def _unit_step(self, x: Tensor) -> Tensor:
        # Measured from the end that is nearer the pole, the argument grows.
        growth = torch.abs(self.gain) / self._argument(torch.where(self.gain > 0, x, x + 1))
        return self.linear - self.scale * torch.sign(self.gain) * torch.log1p(growth)

    def _end_partial(self, name: str, x: Tensor) -> Tensor | None:
        if name not in ("shift", "gain"):
            return None
        is_on_end = x == self._pole()
        pace = -1 / torch.where(is_on_end, self.gain, 1.0)
        return torch.where(is_on_end, pace * x if name == "gain" else pace, 0.0)

    def _pole(self) -> Tensor:
        return -self.shift / self.gain

    def _argument(self, x: Tensor) -> Tensor:
        # Rounding can carry an x at the pole just past it.
        return _unless_idle(torch.clamp(self.shift + self.gain * x, min=0.0), self.scale)
