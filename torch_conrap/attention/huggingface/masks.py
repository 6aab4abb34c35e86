"""The additive masks of eager attention, which are written out only if a model reads them.

A model may slice its mask or add to it on the way to its attention, and is known to do that rightly only for those.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers.masking_utils import sdpa_mask

from torch_conrap import pytorch_state

# What models, checkpoints and compilers ask of a tensor without reading its values.
_LAYOUT_PROPERTIES = (
    *("shape", "ndim", "dtype", "device", "layout", "requires_grad", "grad", "grad_fn", "_base"),
    *("is_leaf", "is_cpu", "is_cuda", "is_meta", "is_nested", "is_sparse", "is_quantized", "is_mkldnn"),
)
_LAYOUT_METHODS = (
    *("size", "dim", "numel", "stride", "storage_offset", "untyped_storage"),
    *("is_floating_point", "is_conj", "is_neg", "_is_view"),
)
_ABOUT_THE_LAYOUT = {
    *(getattr(Tensor, name).__get__ for name in _LAYOUT_PROPERTIES),
    *(getattr(Tensor, name) for name in _LAYOUT_METHODS),
    Tensor.requires_grad.__set__,  # type: ignore[attr-defined]
}


class LazyMask(Tensor):
    """An additive mask that stands for a boolean one."""

    allowed: Tensor | None  # or else query i sees the keys up to i
    written: Tensor | None

    def write_out(self) -> Tensor:
        """Return the values, in the same tensor each time, since a model may change them in place."""
        if self.written is None:
            allowed = self.allowed
            if allowed is None:
                allowed = torch.ones(self.shape[-2:], dtype=torch.bool, device=self.device).tril()
            self.written = _additive(allowed.expand(self.shape), self.dtype)
        return self.written

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if function in _ABOUT_THE_LAYOUT:
            return super().__torch_function__(function, types, args, kwargs)
        # Checkpoints detach a layer's arguments, and a device map moves them.
        if function is Tensor.detach or (function is Tensor.to and _is_already(*args, **kwargs)):
            return args[0]
        return function(*_written_out(args), **{name: _written_out(value) for name, value in kwargs.items()})


def _is_already(mask: Tensor, *args: Any, **kwargs: Any) -> bool:
    """Tell whether ``mask.to`` would return the mask itself."""
    sample = torch.empty(0, dtype=mask.dtype, device=mask.device)
    return sample.to(*_written_out(args), **kwargs) is sample


def _written_out(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)([_written_out(each) for each in value])
    return value.write_out() if isinstance(value, LazyMask) else value


def _additive(allowed: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.where(allowed, torch.zeros((), dtype=dtype, device=allowed.device), torch.finfo(dtype).min)


def make_mask(
    *, batch_size: int, q_length: int, kv_length: int, dtype: torch.dtype = torch.float32, **options: Any
) -> Tensor:
    """Return the additive mask that transformers describes."""
    # The mask of a single query is small, and of the tracers only Dynamo takes a subclass.
    is_lazy = (torch.compiler.is_dynamo_compiling() or not pytorch_state.is_recording()) and q_length > 1
    may_be_causal = options.pop("allow_is_causal_skip", True) and is_lazy
    allowed = sdpa_mask(
        batch_size=batch_size, q_length=q_length, kv_length=kv_length, allow_is_causal_skip=may_be_causal, **options
    )
    zeros = torch.zeros((), dtype=dtype, device=options.get("device")).expand(batch_size, 1, q_length, kv_length)
    if allowed is None and not may_be_causal:
        return zeros  # None would leave the choice to a layer's `is_causal`, which eager attention never reads
    if not is_lazy:
        return _additive(allowed, dtype)
    mask = zeros.as_subclass(LazyMask)
    mask.allowed, mask.written = allowed, None  # Dynamo would not find defaults on the class
    return mask


def for_attention(mask: Tensor, keys: int) -> tuple[Tensor | None, bool]:
    """Return the ``attn_mask`` and the ``is_causal`` that do what a model's mask does."""
    if isinstance(mask, LazyMask):
        held = mask.allowed if mask.written is None else mask.written
        if held is None:
            return None, True
        mask = held
    if mask.is_floating_point() and mask.stride(-1) == 0:  # to add the same to all scores changes no weight
        return None, False
    return mask[..., :keys], False
