"""Powers of the absolute value."""

from math import inf
from typing import ClassVar

import torch
from torch import Tensor

from torch_conrap.graph.elementwise import ray
from torch_conrap.terms.base import Parameter, Requirements, Tilted, Traits, built_in


@built_in
class Power(Tilted):
    """``scale * abs(x)**exponent + linear * x``, with ``scale >= 0`` and ``exponent >= 1``."""

    scale: Parameter
    exponent: Parameter
    linear: Parameter = 0.0
    _special_numbers: ClassVar = {"exponent": (2.0, 3.0, 4.0)}

    def value(self, x: Tensor) -> Tensor:
        return self._scaled(_power(x, self.exponent)) + self.linear * x

    def derivative(self, x: Tensor) -> Tensor:
        return self.exponent * self._scaled(self._odd_power(x)) + self.linear

    def second_derivative(self, x: Tensor) -> Tensor:
        p = self.exponent
        curvature = p * (p - 1) * self._scaled(_nonzero_size(x) ** (p - 2))
        at_zero = torch.where((p < 2) & (self.scale > 0), inf, torch.where(p == 2, 2 * self.scale, 0.0))
        return torch.where(x == 0, at_zero, curvature)

    def inverse(self, slope: Tensor) -> Tensor:
        pull = slope - self.linear
        smooth = torch.sign(pull) * (torch.abs(pull) / (self.scale * self.exponent)) ** (1 / (self.exponent - 1))
        kinked = torch.where(torch.abs(pull) > self.scale, ray(pull), 0.0)
        return torch.where((self.exponent == 1) | (self.scale == 0), kinked, smooth)

    def requirements(self) -> Requirements:
        return {"scale": (self.scale >= 0, ">= 0"), "exponent": (self.exponent >= 1, ">= 1")}

    def own_value_partial(self, name: str, x: Tensor) -> Tensor:
        power = _power(x, self.exponent)
        return power if name == "scale" else self.scale * power * torch.log(_nonzero_size(x))

    def own_derivative_partial(self, name: str, x: Tensor) -> Tensor:
        factor = self.exponent if name == "scale" else self.scale * (1 + self.exponent * torch.log(_nonzero_size(x)))
        return factor * self._odd_power(x)

    def _traits(self) -> Traits:
        exponent, is_level = self._numbers.get("exponent"), self._numbers.get("linear") == 0
        return Traits(
            is_quadratic=exponent == 2,
            is_absolute=exponent == 1,
            keeps_digits=exponent == 1 and is_level and self._numbers.get("scale") == 1,
            monomial=(self.scale, self.exponent) if is_level else None,
        )

    def _scaled(self, power: Tensor) -> Tensor:
        # Under a zero scale an overflow would give 0 * inf.
        return self.scale * torch.where((self.scale == 0) & (torch.abs(power) == inf), 0.0, power)

    def _odd_power(self, x: Tensor) -> Tensor:
        # The square is written out so that autograd sees its curvature at 0 too.
        through_zero = (self.exponent == 2) & (x == 0)
        return torch.where(through_zero, x, torch.sign(x) * _nonzero_size(x) ** (self.exponent - 1))


def _nonzero_size(x: Tensor) -> Tensor:
    """Return ``abs(x)`` with 1 for 0, so that no power or logarithm of it has an infinite gradient."""
    return torch.where(x == 0, 1.0, torch.abs(x))


def _power(x: Tensor, exponent: Tensor) -> Tensor:
    return torch.where(x == 0, 0.0, _nonzero_size(x) ** exponent)
