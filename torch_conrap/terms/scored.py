"""The private terms behind the activations: a regulariser minus ``scores * x``.

Taking the scores as they are saves a pass over them in each direction, and keeps ``-inf`` out of any arithmetic.
"""

from math import factorial, inf
from typing import ClassVar

import torch
from torch import Tensor

from torch_conrap.graph.control import choose
from torch_conrap.graph.elementwise import finite_or, product
from torch_conrap.terms.base import Parameter, Requirements, Term, Traits, built_in
from torch_conrap.terms.entropy import BinaryEntropy, x_log_x


class Scored(Term):
    """A term that includes ``-scores * x`` and has at most one more parameter, which sets its sharpness."""

    scores: Parameter

    def is_padding(self) -> Tensor:
        return self.scores == -inf

    def second_derivative(self, x: Tensor) -> Tensor:
        return 1 / self.compliance(x)

    def domain(self) -> tuple[float, float]:
        return 0.0, inf

    def derivative_partial(self, name: str, x: Tensor) -> Tensor:
        return -torch.ones_like(self.scores) if name == "scores" else self.sharpness_partial(x)

    def sharpness_partial(self, x: Tensor) -> Tensor:
        """Return the derivative of ``derivative`` in the other parameter."""
        raise NotImplementedError

    def _traits(self) -> Traits:
        return self._traits_with(None)

    def _traits_with(
        self, order: Tensor | float | None, *, is_well_conditioned: bool = False, is_sparse: bool = True
    ) -> Traits:
        return Traits(
            is_quadratic=self.is_quadratic,
            is_well_conditioned=is_well_conditioned,
            keeps_digits=True,
            score="scores",
            is_sparse=is_sparse,
            order=order,
        )


@built_in
class Tsallis(Scored):
    """The objective of entmax. With ``q = alpha - 1``, its derivative is ``(x**q - offset) / q - scores``.

    The offset only shifts the multiplier. It is 1 for small ``q``, which keeps the limit ``log(x)``,
    and 0 for large ``q``, where it would swallow a tiny ``x**q``.
    """

    alpha: Parameter
    per_problem = ("alpha",)

    def value(self, x: Tensor) -> Tensor:
        regulariser = product(x, self.derivative(x) + self.scores - self._offset()) / self.alpha
        return regulariser - self.scores * x

    def derivative(self, x: Tensor) -> Tensor:
        return torch.where(self._is_sharp(), x**self._q / self._q, deformed_log(x, self._q)) - self.scores

    def compliance(self, x: Tensor) -> Tensor:
        return choose(x > 0, lambda: torch.abs(x) ** (1 - self._q), lambda: torch.zeros_like(x))

    def inverse(self, slope: Tensor) -> Tensor:
        base = self._base(slope)

        def root() -> Tensor:
            pull = slope + self.scores
            # What forming the base rounded away; with it the logarithm is as exact as log1p.
            lost = self._q * pull - (base - self._offset())
            return torch.exp(torch.where(self._q == 0, pull, (torch.log(base) + lost / base) * (1 / self._q)))

        return choose(base <= 0, lambda: torch.zeros_like(base), root)

    def inverse_derivative(self, slope: Tensor, x: Tensor) -> Tensor:
        return x / self._base(slope)

    def requirements(self) -> Requirements:
        return {"alpha": (self.alpha >= 1, ">= 1")}

    def sharpness_partial(self, x: Tensor) -> Tensor:
        def partial() -> Tensor:
            q = torch.where(self._is_sharp(), self._q, 1.0)
            sharp = x**q * (q * torch.log(x) - 1) / (q * q)
            return torch.where(self._is_sharp(), sharp, deformed_log_partial(x, self._q))

        return choose(x > 0, partial, lambda: torch.zeros_like(x))

    def _traits(self) -> Traits:
        return self._traits_with(order=self._q)

    @property
    def _q(self) -> Tensor:
        return self.alpha - 1

    def _is_sharp(self) -> Tensor:
        return self._q >= 0.5

    def _offset(self) -> Tensor:
        return torch.where(self._is_sharp(), 0.0, torch.ones_like(self.alpha))

    def _base(self, slope: Tensor) -> Tensor:
        return self._offset() + self._q * (slope + self.scores)


@built_in
class Shannon(Scored):
    """``Tsallis`` at ``alpha = 1``, the objective of softmax."""

    def value(self, x: Tensor) -> Tensor:
        return x_log_x(x) - x * (1 + self.scores)

    def derivative(self, x: Tensor) -> Tensor:
        return torch.log(x) - self.scores

    def compliance(self, x: Tensor) -> Tensor:
        return x

    def inverse(self, slope: Tensor) -> Tensor:
        return torch.exp(slope + self.scores)

    def _traits(self) -> Traits:
        return self._traits_with(order=0.0, is_well_conditioned=True, is_sparse=False)


@built_in
class Tsallis15(Scored):
    """``Tsallis`` at ``alpha = 1.5``, which needs no logarithm."""

    def value(self, x: Tensor) -> Tensor:
        return x * (4 / 3 * torch.sqrt(x) - self.scores)

    def derivative(self, x: Tensor) -> Tensor:
        return 2 * torch.sqrt(x) - self.scores

    def compliance(self, x: Tensor) -> Tensor:
        return torch.sqrt(x)

    def inverse(self, slope: Tensor) -> Tensor:
        root = self._root(slope)
        return root * root

    def inverse_derivative(self, slope: Tensor, x: Tensor) -> Tensor:
        return self._root(slope)

    def _traits(self) -> Traits:
        return self._traits_with(is_well_conditioned=True, order=0.5)

    def _root(self, slope: Tensor) -> Tensor:
        return torch.clamp(0.5 * (slope + self.scores), min=0.0)


@built_in
class NormShares(Scored):
    """The objective whose minimiser on the simplex is ``(p / norm(p, alpha))**alpha`` for the normmax ``p``.

    Its derivative is ``x**(1 - 1 / alpha) - scores``.
    """

    alpha: Parameter
    per_problem = ("alpha",)
    _special_numbers: ClassVar = {"alpha": (2.0,)}

    def value(self, x: Tensor) -> Tensor:
        return x * (x ** (1 / self._conjugate) / (2 - 1 / self.alpha) - self.scores)

    def derivative(self, x: Tensor) -> Tensor:
        return x ** (1 / self._conjugate) - self.scores

    def compliance(self, x: Tensor) -> Tensor:
        return choose(x > 0, lambda: self._conjugate * x ** (1 / self.alpha), lambda: torch.zeros_like(x))

    def inverse(self, slope: Tensor) -> Tensor:
        pull = slope + self.scores
        return choose(pull <= 0, lambda: torch.zeros_like(pull), lambda: pull**self._conjugate)

    def inverse_derivative(self, slope: Tensor, x: Tensor) -> Tensor:
        return self._conjugate * x / (slope + self.scores)

    def requirements(self) -> Requirements:
        return {"alpha": (self.alpha > 1, "> 1")}

    def sharpness_partial(self, x: Tensor) -> Tensor:
        return x ** (1 / self._conjugate) * torch.log(x) / (self.alpha * self.alpha)

    def _traits(self) -> Traits:
        return self._traits_with(order=1 / self._conjugate)

    @property
    def _conjugate(self) -> Tensor:
        return self.alpha / (self.alpha - 1)


@built_in
class SparseTopK(Scored):
    """``temperature * x**2 / 2 - scores * x``."""

    temperature: Parameter
    per_problem = ("temperature",)
    is_quadratic = True

    def value(self, x: Tensor) -> Tensor:
        return x * (0.5 * self.temperature * x - self.scores)

    def derivative(self, x: Tensor) -> Tensor:
        return self.temperature * self.sharpness_partial(x) - self.scores

    def compliance(self, x: Tensor) -> Tensor:
        return 1 / self.temperature

    def inverse(self, slope: Tensor) -> Tensor:
        return (slope + self.scores) * (1 / self.temperature)

    def requirements(self) -> Requirements:
        return {"temperature": (self.temperature > 0, "> 0")}

    def sharpness_partial(self, x: Tensor) -> Tensor:
        return x


@built_in
class SmoothTopK(SparseTopK):
    """``temperature * BinaryEntropy()(x) - scores * x``."""

    is_quadratic = False

    def value(self, x: Tensor) -> Tensor:
        return self.temperature * BinaryEntropy().value(x) - self.scores * x

    def domain(self) -> tuple[float, float]:
        return 0.0, 1.0

    def compliance(self, x: Tensor) -> Tensor:
        return BinaryEntropy().compliance(x) * super().compliance(x)

    def inverse(self, slope: Tensor) -> Tensor:
        return torch.sigmoid(super().inverse(slope))

    def sharpness_partial(self, x: Tensor) -> Tensor:
        return BinaryEntropy().derivative(x)

    def _traits(self) -> Traits:
        return self._traits_with(order=0.0, is_sparse=False)


@built_in
class Tempered(SparseTopK):
    """``temperature * x * (log(x) - 1) - scores * x``, the objective of softmax at a temperature."""

    is_quadratic = False

    def value(self, x: Tensor) -> Tensor:
        return self.temperature * (x_log_x(x) - x) - self.scores * x

    def compliance(self, x: Tensor) -> Tensor:
        return x * super().compliance(x)

    def inverse(self, slope: Tensor) -> Tensor:
        return torch.exp(super().inverse(slope))

    def sharpness_partial(self, x: Tensor) -> Tensor:
        return torch.log(x)

    def _traits(self) -> Traits:
        return self._traits_with(order=0.0, is_well_conditioned=True, is_sparse=False)


def deformed_log(x: Tensor, q: Tensor) -> Tensor:
    """Return ``(x**q - 1) / q``, which is ``log(x)`` at ``q = 0``."""
    log = torch.log(x)
    # The second term is zero; it carries the derivative in q at 0.
    return torch.where(
        q == 0, log + 0.5 * q * finite_or(log * log, 0.0), torch.expm1(q * log) / torch.where(q == 0, 1.0, q)
    )


def deformed_log_partial(x: Tensor, q: Tensor) -> Tensor:
    """Return the derivative of ``deformed_log`` in ``q``."""
    log = torch.log(x)
    z = q * log
    near_zero = torch.abs(z) < 0.5  # where the closed form cancels and its series is short
    small, large = torch.where(near_zero, z, 0.0), torch.where(near_zero, 1.0, z)
    series = torch.zeros_like(z)
    for k in reversed(range(14)):
        series = series * small + (k + 1) / factorial(k + 2)
    return log * log * torch.where(near_zero, series, (1 + torch.exp(large) * (large - 1)) / (large * large))
