"""Entmax attention for the models of Hugging Face's transformers."""

from functools import partial

import torch
from torch import Tensor, nn

from torch_conrap.attention.blocks import masked
from torch_conrap.attention.functions import as_alpha, entmax_attention
from torch_conrap.frontend.options import Value

# What a model may ask of its attention, and this one cannot do.
_UNSUPPORTED = {
    "softcap": "capped scores",
    "s_aux": "attention sinks",
    "sinks": "attention sinks",
    "head_mask": "a mask over heads",
    "indices": "a selection of keys",
    "block_indices": "a selection of keys",
    "cache": "a paged cache",
}
# Transformers reads a meaning of its own into names with these in them.
_RESERVED = ("eager", "sdpa", "flash", "flex", "paged", "/", "|")


def register_attention(name: str = "entmax", *, alpha: Value = 1.5) -> None:
    """Let a Hugging Face model take ``attn_implementation=name``. It needs the extra ``transformers``.

    ``alpha`` is that of ``entmax_attention``.
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r:.80}")
    if not name or any(word in name for word in _RESERVED):
        raise ValueError(f"name must be a word without any of {', '.join(_RESERVED)}, got {name!r}")
    as_alpha(alpha, torch.float64, torch.device("cpu"))
    try:
        from transformers import AttentionInterface, AttentionMaskInterface
        from transformers.masking_utils import sdpa_mask
    except ImportError as error:
        raise ImportError('register_attention needs transformers 4.53 or later, the extra "transformers"') from error
    AttentionInterface.register(name, partial(_attention, alpha))
    # Without this, a padding mask would arrive as None.
    AttentionMaskInterface.register(name, sdpa_mask)


def _attention(
    alpha: Value,
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    dropout: float = 0.0,
    scaling: float | None = None,
    is_causal: bool | None = None,
    position_bias: Tensor | None = None,
    **others: object,
) -> tuple[Tensor, Tensor | None]:
    for name, feature in _UNSUPPORTED.items():
        if others.get(name) is not None:
            raise ValueError(
                f"entmax attention has no support for {feature}, which {type(module).__name__} asks for by {name}"
            )
    keys = key.shape[-2]
    # The mask is left out only where it would be plainly causal, or empty. A single query comes after all its keys.
    is_causal = getattr(module, "is_causal", True) if is_causal is None else is_causal
    is_causal = bool(is_causal and attention_mask is None and query.shape[-2] > 1)
    mask = attention_mask[..., :keys] if attention_mask is not None and attention_mask.dim() == 4 else attention_mask
    mask = mask if position_bias is None else masked(position_bias, mask)

    features = value.shape[-1]
    shows_weights = bool(others.get("output_attentions"))
    if shows_weights:  # they are the result for values that are the identity
        identity = torch.eye(keys, dtype=value.dtype, device=value.device)
        value = torch.cat([value, identity.expand(*value.shape[:-1], keys)], -1)
    result = entmax_attention(query, key, value, mask, dropout, is_causal, scale=scaling, enable_gqa=True, alpha=alpha)
    return result[..., :features].transpose(1, 2).contiguous(), result[..., features:] if shows_weights else None
