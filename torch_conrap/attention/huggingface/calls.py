"""The function that a model's attention layers call."""

import inspect
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from transformers.utils.output_capturing import _active_collector

from torch_conrap import pytorch_state
from torch_conrap.attention.blocks import masked
from torch_conrap.attention.functions import entmax_attention
from torch_conrap.attention.huggingface.masks import for_attention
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
_ASKS_FOR_WEIGHTS = "entmax_weights"


def attend(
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
    """Return the result with the heads after the queries, and the weights if they are asked for."""
    for name, feature in _UNSUPPORTED.items():
        if others.get(name) is not None:
            raise ValueError(
                f"entmax attention has no support for {feature}, which {type(module).__name__} asks for by {name}"
            )
    if attention_mask is None:  # the model makes no masks, so the layer has the word. A single query comes last.
        is_causal = getattr(module, "is_causal", False) if is_causal is None else is_causal
        mask, is_causal = None, bool(is_causal and query.shape[-2] > 1)
    else:
        mask, is_causal = for_attention(attention_mask, key.shape[-2])
    bias = mask if position_bias is None else masked(position_bias, mask)

    def weighted(values: Tensor, dropout: float = 0.0) -> Tensor:
        found = entmax_attention(
            query, key, values, bias, dropout, is_causal, scale=scaling, enable_gqa=True, alpha=alpha
        )
        return found if mask is None or mask.dtype != torch.bool else _with_means(found, values, mask)

    result = weighted(value, dropout).transpose(1, 2).contiguous()
    if not (others.get("output_attentions") or others.get(_ASKS_FOR_WEIGHTS) or _are_weights_collected(module)):
        return result, None
    # Nobody collects when a checkpoint runs the layer again, so it must not count on this part.
    with nullcontext() if torch.compiler.is_compiling() else pytorch_state.keeping_saved_tensors():
        identity = torch.eye(key.shape[-2], dtype=value.dtype, device=value.device)
        return result, weighted(identity.expand(*value.shape[:-1], -1))


def _with_means(result: Tensor, value: Tensor, allowed: Tensor) -> Tensor:
    """Give a query that may see no key, as in left padding, the mean of all values. Eager attention does."""
    means = value.mean(-2, keepdim=True, dtype=result.dtype).repeat_interleave(result.shape[-3] // value.shape[-3], -3)
    return torch.where(allowed.any(-1, keepdim=True), result, means)


def _are_weights_collected(module: nn.Module) -> bool:
    """Tell whether hooks wait for the weights. Most models do not pass ``output_attentions`` on to their layers."""
    # A compiler can read the collector only if it saw it being set. A hook on the layer would break its graph anyway.
    if torch.compiler.is_compiling() and not (_active_collector.compiling or module._forward_hooks):
        return False
    return any(name.endswith("attentions") for name in _active_collector.get() or ())


def pass_on_output_attentions(layer: nn.Module, calls_us: bool) -> None:
    """Have a layer that takes ``output_attentions`` tell its attention of that, for as long as that is ours."""
    if (hook := vars(layer).pop("_entmax_hook", None)) is not None:
        hook.remove()
    taken = inspect.signature(layer.forward).parameters if calls_us else {}
    if "output_attentions" in taken and any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        vars(layer)["_entmax_hook"] = layer.register_forward_pre_hook(_ask_for_weights, with_kwargs=True)


def _ask_for_weights(layer: nn.Module, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    return args, {**kwargs, _ASKS_FOR_WEIGHTS: kwargs.get("output_attentions")}
