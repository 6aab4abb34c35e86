"""``solve`` as a module."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_conrap.frontend.options import Value
from torch_conrap.functional.solve import solve
from torch_conrap.nn.layer import Layer
from torch_conrap.terms import Term

_SOLVE_ARGUMENTS = ("weights", "usage", "sense", "lower", "upper", "limits")


class Allocation(Layer):
    """Makes the objective ``make_term(*inputs)`` and returns its minimiser. The other arguments are those of ``solve``.

    >>> layer = tc.nn.Allocation(tc.terms.Exponential, budget=5.0, lower=0.0)
    >>> layer(torch.tensor([1.0, 2.0]), torch.tensor([1.0, 1.0]))
    tensor([2.1534, 2.8466])
    """

    def __init__(self, make_term: Callable[..., Term], budget: Value | None = None, **solve_arguments: Any) -> None:
        if not callable(make_term):
            raise TypeError(
                f"make_term must be a callable that returns a term, such as a term's class, got {make_term!r:.80}"
            )
        named = {name: solve_arguments.pop(name) for name in _SOLVE_ARGUMENTS if name in solve_arguments}
        super().__init__(solve_arguments, budget=budget, **named)
        self.make_term = make_term

    def forward(self, *inputs: Any, **overrides: Any) -> Tensor:
        return solve(self.make_term(*inputs), **self.arguments(overrides)).x
