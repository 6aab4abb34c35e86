"""Derivatives for a user's term at a kink, where autograd sees no curvature though the kink holds ``x`` fast."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_conrap.graph.elementwise import detached, epsilon, tiny
from torch_conrap.terms.base import Kink, Parameter, Term


class AcrossKinks(Term):
    """A term whose second derivatives are difference quotients wherever its slope jumps within a few floats of ``x``.

    That is a very sharp bend in place of the kink, so the ordinary backward rule lets ``x`` follow the kink.
    """

    def __init__(self, term: Term) -> None:
        self.term = term

    def derivative(self, x: Tensor) -> Tensor:
        return self.term.derivative(x)

    def second_derivative(self, x: Tensor) -> Tensor:
        return self._patch(self.term.second_derivative(x), self.term.derivative, x)

    def value_partial(self, name: str, x: Tensor) -> Tensor:
        return self.term.value_partial(name, x)

    def derivative_partial(self, name: str, x: Tensor) -> Tensor:
        return self._patch(self.term.derivative_partial(name, x), lambda at: self.term.value_partial(name, at), x)

    def domain(self) -> tuple[Tensor | float, Tensor | float]:
        return self.term.domain()

    def is_padding(self) -> Tensor | None:
        return self.term.is_padding()

    def parameters(self) -> dict[str, Parameter]:
        return self.term.parameters()

    def maker(self) -> Callable[..., Term]:
        make = self.term.maker()
        return lambda *parameters: AcrossKinks(make(*parameters))

    def _kinks(self) -> list[Kink]:
        return self.term._kinks()

    def _places(self) -> list[str]:
        return self.term._places()

    def _end_partial(self, name: str, x: Tensor) -> Tensor | None:
        return self.term._end_partial(name, x)

    def _patch(self, smooth: Tensor, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Return ``smooth``, the derivative of ``function``, with the difference quotient at kinks."""
        with torch.no_grad():
            reach = 4 * epsilon(x) * torch.abs(x) + tiny(x) ** 0.5
            left, right = x - reach, x + reach
            before, after = self.term.derivative(left), self.term.derivative(right)
            explained = 8 * reach * torch.abs(self.term.second_derivative(x))
            is_kink = after - before > explained + epsilon(x) ** 0.5 * (torch.abs(before) + torch.abs(after))
            quotient = (function(right) - function(left)) / (right - left)
        return torch.where(is_kink, detached(quotient), smooth)
