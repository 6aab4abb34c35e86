"""A term made from any elementwise PyTorch function."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torch_conrap.terms.base import Parameter, Term


class Custom(Term):
    """``fn(x, *params)`` for an elementwise convex PyTorch function. Its derivatives come from autograd.

    The bounds must keep ``x`` where ``fn`` is defined. Pass every tensor that varies by entry
    or needs a gradient in ``params``.

    >>> quartic = tc.terms.Custom(lambda x, scale: scale * x**4, torch.tensor([1.0, 8.0]))
    >>> tc.solve(quartic, 1.0).x
    tensor([0.6667, 0.3333])
    """

    def __init__(self, fn: Callable[..., Tensor], *params: Parameter) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be callable, got {fn!r}")
        self.fn = fn
        self.params = params

    def __repr__(self) -> str:
        return f"Custom({', '.join(map(repr, (self.fn, *self.params)))})"

    def value(self, x: Tensor) -> Tensor:
        return self.fn(x, *self.params)

    def parameters(self) -> dict[str, Parameter]:
        return {f"params[{index}]": value for index, value in enumerate(self.params)}

    def maker(self) -> Callable[..., Term]:
        return partial(Custom, self.fn)
