"""The masks of "eager" attention, in less memory.

A model may slice its mask or add to it before its attention sees it, and is known to do that rightly only for those.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers.masking_utils import sdpa_mask

_ABOUT_THE_LAYOUT = {
    *(Tensor.dim, Tensor.size, Tensor.is_floating_point),
    *(getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device", "requires_grad")),
}


class CausalMask(Tensor):
    """The additive mask with which query ``i`` sees the keys up to ``i``. It holds no values until they are read."""

    written: Tensor | None = None

    def write_out(self) -> Tensor:
        """Return the values, the same tensor each time, since a model may change them in place."""
        if self.written is None:
            lowest = torch.finfo(self.dtype).min
            self.written = torch.full(self.shape, lowest, dtype=self.dtype, device=self.device).triu_(1)
        return self.written

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if function in _ABOUT_THE_LAYOUT:
            return super().__torch_function__(function, types, args, kwargs)
        return function(*_written_out(args), **{name: _written_out(value) for name, value in (kwargs or {}).items()})


def _written_out(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)([_written_out(each) for each in value])
    return value.write_out() if isinstance(value, CausalMask) else value


def make_mask(
    *, batch_size: int, q_length: int, kv_length: int, dtype: torch.dtype = torch.float32, **options: Any
) -> Tensor:
    """Return the additive mask that transformers describes."""
    # A single query comes after all its keys, and its mask is small.
    may_be_causal = options.pop("allow_is_causal_skip", True) and q_length > 1
    allowed = sdpa_mask(
        batch_size=batch_size, q_length=q_length, kv_length=kv_length, allow_is_causal_skip=may_be_causal, **options
    )
    if allowed is not None:
        return _additive(allowed, dtype)
    # To give None here would leave the choice to a layer's `is_causal`, which eager attention never reads.
    zeros = torch.zeros((), dtype=dtype, device=options.get("device")).expand(batch_size, 1, q_length, kv_length)
    return zeros.as_subclass(CausalMask) if may_be_causal else zeros


def _additive(allowed: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert a boolean mask, and leave it expanded where it is."""
    distinct = allowed[tuple([slice(None) if stride else slice(1) for stride in allowed.stride()])]
    zero = torch.zeros((), dtype=dtype, device=allowed.device)
    return torch.where(distinct, zero, torch.finfo(dtype).min).expand(allowed.shape)


def for_attention(mask: Tensor, keys: int) -> tuple[Tensor | None, bool]:
    """Return the ``attn_mask`` and the ``is_causal`` that do what a model's mask does."""
    if isinstance(mask, CausalMask) and mask.written is None:
        return None, True
    if mask.is_floating_point() and mask.stride(-1) == 0:  # to add the same to all scores changes no weight
        return None, False
    return mask[..., :keys] if mask.dim() == 4 else mask, False
