"""Negative entropies."""

from math import inf

import torch
from torch import Tensor

from torch_conrap.terms.base import Parameter, Requirements, Tilted, built_in


def x_log_x(x: Tensor) -> Tensor:
    """Return ``x * log(x)``, which is 0 at 0, with a finite gradient there."""
    return x * torch.log(torch.where(x == 0, 1.0, x))


@built_in
class Entropy(Tilted):
    """``x * (log(x / prior) - 1) + linear * x`` on ``x >= 0``, with ``prior >= 0``. A zero prior holds ``x`` at 0."""

    prior: Parameter = 1.0
    linear: Parameter = 0.0

    def value(self, x: Tensor) -> Tensor:
        return x_log_x(x) + x * (self.linear - 1 - torch.log(self._positive_prior()))

    def derivative(self, x: Tensor) -> Tensor:
        return torch.log(x / self._positive_prior()) + self.linear

    def second_derivative(self, x: Tensor) -> Tensor:
        return 1 / x

    def compliance(self, x: Tensor) -> Tensor:
        return x

    def inverse(self, slope: Tensor) -> Tensor:
        return self._positive_prior() * torch.exp(slope - self.linear)

    def domain(self) -> tuple[float, Tensor]:
        return 0.0, torch.where(self.prior == 0, self.prior, inf)

    def requirements(self) -> Requirements:
        return {"prior": (self.prior >= 0, ">= 0")}

    def own_value_partial(self, name: str, x: Tensor) -> Tensor:
        return -x / self._positive_prior()

    def own_derivative_partial(self, name: str, x: Tensor) -> Tensor:
        return -1 / self._positive_prior()

    def _positive_prior(self) -> Tensor:
        return torch.where(self.prior == 0, 1.0, self.prior)


@built_in
class BinaryEntropy(Tilted):
    """``x * log(x) + (1 - x) * log(1 - x) + linear * x`` on ``[0, 1]``."""

    linear: Parameter = 0.0

    def value(self, x: Tensor) -> Tensor:
        return x_log_x(x) + x_log_x(1 - x) + self.linear * x

    def derivative(self, x: Tensor) -> Tensor:
        return torch.log(x) - torch.log1p(-x) + self.linear

    def second_derivative(self, x: Tensor) -> Tensor:
        return 1 / self.compliance(x)

    def compliance(self, x: Tensor) -> Tensor:
        return x * (1 - x)

    def inverse(self, slope: Tensor) -> Tensor:
        return torch.sigmoid(slope - self.linear)

    def domain(self) -> tuple[float, float]:
        return 0.0, 1.0
