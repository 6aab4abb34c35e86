"""Finding out what a user's term takes from outside its parameters."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.terms.base import Term, can_compile


def probe_captures(terms: Iterable[Term], dtype: torch.dtype, device: torch.device) -> Tensor | None:
    """Evaluate users' terms at one point. Return a tensor shaped like any entries that they capture."""
    point = torch.full((1,), 0.5, dtype=dtype, device=device)
    captured = None
    for term in [part for whole in terms for part in whole._parts()]:
        if can_compile(term.maker()):
            continue
        value = term.maker()(*[point] * len(term.parameters())).value(point)
        name = type(term).__name__
        if not isinstance(value, Tensor) or value.dim() == 0:
            raise TypeError(f"the function of {name} must return a tensor with one value per entry, got {value!r:.80}")
        if pytorch_state.needs_gradient(value):
            raise ValueError(
                f"the function of {name} captures a tensor that needs a gradient, which it would not get. "
                "Pass that tensor in params, as in Custom(lambda x, scale: ..., scale), or detach it."
            )
        if value.numel() != 1:
            captured = value if captured is None else captured + value
    return captured
