"""The base of all modules: a function's arguments, held as parameters, buffers or plain attributes."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_conrap.frontend.options import check_option_names


class Layer(nn.Module):
    """Holds each argument under its own name, which is also its key in the ``state_dict``."""

    def __init__(self, options: Mapping[str, object], /, **arguments: object) -> None:
        super().__init__()
        check_option_names(options)
        self.argument_names = (*arguments, *options)
        for name, value in {**arguments, **options}.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                # A copy, so that loading a state_dict leaves the caller's tensor alone.
                self.register_buffer(name, value.clone())
            else:
                setattr(self, name, value)

    def arguments(self, overrides: Mapping[str, object]) -> dict[str, Any]:
        """Return the arguments for one call."""
        return {**{name: getattr(self, name) for name in self.argument_names}, **overrides}

    def extra_repr(self) -> str:
        held = [(name, getattr(self, name)) for name in self.argument_names]
        return ", ".join(f"{name}={_describe(value)}" for name, value in held if not isinstance(value, nn.Module))


class LearnsAlpha(Layer):
    """A layer whose ``alpha``, if it is learned, is mirrored at 1: no step can make it invalid, or leave it stuck."""

    alpha: Any

    @property
    def effective_alpha(self) -> Any:
        """The alpha in use: ``1 + abs(alpha - 1)`` if it is learned, and ``alpha`` itself otherwise."""
        alpha = self.alpha
        return torch.where(alpha >= 1, alpha, 2 - alpha) if "alpha" in self._parameters else alpha

    def arguments(self, overrides: Mapping[str, object]) -> dict[str, Any]:
        return super().arguments({"alpha": self.effective_alpha, **overrides})


def _describe(value: object) -> str:
    return f"{type(value).__name__}{tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
