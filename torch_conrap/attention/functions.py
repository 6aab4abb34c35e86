"""The public functions: checking their arguments, and laying those out for the blocks."""

from math import inf, lcm, prod

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.attention import modes
from torch_conrap.attention.blocks import Inputs, Settings
from torch_conrap.errors import InvalidProblemError
from torch_conrap.frontend import arrays, conversion
from torch_conrap.frontend.options import Value
from torch_conrap.functional import losses
from torch_conrap.functional.losses import LossReduction
from torch_conrap.problem.axes import broadcast_named, unrepeated


def entmax_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | Tensor | None = None,
    enable_gqa: bool = False,
    alpha: Value = 1.5,
) -> Tensor:
    """Return ``F.scaled_dot_product_attention`` with ``entmax`` for softmax, without holding the scores.

    ``alpha`` is a number, or a tensor with a value for each query head. A query with no allowed key gives zeros.

    >>> keys, values = torch.tensor([[1.0], [0.5], [-1.0]]), torch.tensor([[4.0], [8.0], [100.0]])
    >>> tc.entmax_attention(torch.ones(1, 1), keys, values, alpha=2)  # the weights are 0.75, 0.25 and 0
    tensor([[5.]])
    """
    given = {"query": query, "key": key, "value": value}
    query, key, value = [_as_matrices(name, tensor) for name, tensor in given.items()]
    dtype = modes.lowered_type([("query", query), ("key", key), ("value", value)])
    device = conversion.common_device([*given.items(), ("attn_mask", attn_mask), ("alpha", alpha), ("scale", scale)])
    working = conversion.working_type(dtype)
    if key.shape[-1] != query.shape[-1]:
        raise ValueError(f"key must have the {query.shape[-1]} features of query, got shape {tuple(key.shape)}")
    if value.shape[-2] != key.shape[-2]:
        raise ValueError(f"value must have a row for each of the {key.shape[-2]} keys, got shape {tuple(value.shape)}")
    dropout_p = arrays.as_python(dropout_p)
    if not (conversion.is_number(dropout_p) and 0 <= dropout_p <= 1):
        raise ValueError(f"dropout_p must be a number from 0 to 1, got {dropout_p!r:.80}")
    is_causal = arrays.as_flag("is_causal", is_causal)

    rank = max(query.dim(), key.dim(), value.dim())
    query, key, value = [_with_rank(tensor, max(rank, 3)) for tensor in (query, key, value)]
    batch = broadcast_named(
        [(f"{name}, with a batch of", x.shape[:-3]) for name, x in zip(given, (query, key, value), strict=True)]
    )
    heads, key_heads = _heads(query, key, value, is_grouped=arrays.as_flag("enable_gqa", enable_gqa))
    queries, keys = query.shape[-2], key.shape[-2]

    def by_group(tensor: Tensor) -> Tensor:
        """Return a tensor that broadcasts against the scores with the five axes of the blocks."""
        tensor = _with_rank(tensor, len(batch) + 3)
        is_shared = prod(tensor.shape[:-3]) == 1
        own = tensor.shape[-3:]
        tensor = tensor.reshape(1, *own) if is_shared else tensor.expand(*batch, *own).reshape(prod(batch), *own)
        return tensor.unsqueeze(1) if own[0] == 1 else tensor.unflatten(1, (key_heads, heads // max(key_heads, 1)))

    def by_head(tensor: Tensor) -> Tensor:
        if tensor.shape[-3] != key_heads:
            tensor = tensor.repeat_interleave(key_heads // tensor.shape[-3], -3)
        own = tensor.shape[-3:]
        return tensor.to(working).expand(*batch, *own).reshape(prod(batch), *own).contiguous()

    scaled = query.to(working) * _scale(scale, query.shape[-1])
    mask = None if attn_mask is None else _mask(attn_mask, (*batch, heads, queries, keys)[-rank:], working, device)
    alphas, number = as_alpha(alpha, working, device)
    if alphas is not None and alphas.numel() != 1 and tuple(alphas.shape) not in ((heads,), (heads, 1, 1)):
        raise ValueError(
            f"alpha must hold one value for each of the {heads} query heads, got shape {tuple(alphas.shape)}"
        )
    inputs = Inputs(
        by_group(scaled.expand(*batch, heads, -1, -1)),
        by_head(key),
        None if mask is None else by_group(mask),
        None if alphas is None else by_group(alphas.reshape(-1, 1, 1)),
        by_head(value),
    )
    if dropout_p:
        query_seeds, key_seeds = _seeds((*inputs.query.shape[:-1], 1), device), _seeds((1, 1, 1, 1, keys), device)
        inputs = Inputs(inputs.query, inputs.key, inputs.mask, inputs.alpha, inputs.value, query_seeds, key_seeds)
    result = modes.result_of(inputs, Settings(number, is_causal, float(dropout_p)))
    return result.reshape((*batch, heads, queries, value.shape[-1])[-rank:]).to(dtype)


def linear_entmax_loss(
    hidden: Tensor,
    weight: Tensor,
    target: Tensor,
    alpha: Value = 1.5,
    *,
    bias: Tensor | None = None,
    ignore_index: int = -100,
    reduction: LossReduction = "mean",
) -> Tensor:
    """Return ``entmax_loss`` of ``F.linear(hidden, weight, bias)``, without holding those logits.

    ``hidden`` has shape ``(..., d)``, and ``target`` holds class indices in the shape ``(...)``.

    >>> tc.linear_entmax_loss(torch.ones(1, 1), torch.tensor([[0.5], [0.0], [-5.0]]), torch.tensor([0]), alpha=2)
    tensor(0.0625)
    """
    ignore_index = losses.checked_options(ignore_index, reduction)
    hidden, weight = _as_tensor("hidden", hidden), _as_tensor("weight", weight)
    bias = None if bias is None else _as_tensor("bias", bias)
    given = [("hidden", hidden), ("weight", weight), *([] if bias is None else [("bias", bias)])]
    target = conversion.as_data("target", target, masked=ignore_index)
    dtype = modes.lowered_type(given)
    device = conversion.common_device([*given, ("target", target), ("alpha", alpha)])
    working = conversion.working_type(dtype)
    if weight.dim() != 2 or not weight.shape[0] or weight.shape[1:] != hidden.shape[-1:]:
        rule = f"must have a row for each class, with the features of hidden {tuple(hidden.shape)}"
        raise ValueError(f"weight {rule}, got shape {tuple(weight.shape)}")
    if bias is not None and bias.shape != weight.shape[:1]:
        raise ValueError(
            f"bias must hold one value for each of the {weight.shape[0]} classes, got shape {tuple(bias.shape)}"
        )
    if target.is_floating_point() or target.is_complex() or target.dtype == torch.bool:
        raise TypeError(f"target must hold integer classes, got {target.dtype}")
    if target.shape != hidden.shape[:-1]:
        raise ValueError(f"target must have shape {tuple(hidden.shape[:-1])}, got {tuple(target.shape)}")
    target = target.long().to(device)
    counted = losses.counted_targets(target, weight.shape[0], ignore_index)
    alphas, number = as_alpha(alpha, working, device)
    if alphas is not None and alphas.numel() != 1 and tuple(alphas.shape) not in (target.shape, (*target.shape, 1)):
        rule = f"must hold one value, or one for each target {tuple(target.shape)}"
        raise ValueError(f"alpha {rule}, got shape {tuple(alphas.shape)}")

    def per_sample(tensor: Tensor, width: int = 1) -> Tensor:
        return tensor.reshape(1, 1, 1, target.numel(), width)

    inputs = Inputs(
        per_sample(hidden.to(working), hidden.shape[-1]),
        weight.to(working).contiguous()[None, None],
        None if bias is None else _with_rank(bias.to(working), 5),
        None if alphas is None else alphas.reshape(1, 1, 1, -1, 1),
        classes=per_sample(target if counted is None else torch.where(counted, target, 0)),
        counted=None if counted is None else per_sample(counted),
    )
    found = modes.result_of(inputs, Settings(number)).view(target.shape)
    return conversion.in_loss_type(losses.reduced(found, counted, None, reduction), dtype)


def _as_tensor(name: str, value: object) -> Tensor:
    tensor = conversion.as_data(name, value if isinstance(value, Tensor) else arrays.whole(name, value), masked=0)
    if tensor.layout != torch.strided or tensor.is_nested:
        raise TypeError(f"{name} must be a dense tensor, got a {'nested' if tensor.is_nested else tensor.layout} one")
    return tensor


def _as_matrices(name: str, value: object) -> Tensor:
    tensor = _as_tensor(name, value)
    if tensor.dim() < 2:
        raise ValueError(f"{name} must have shape (..., length, features), got {tuple(tensor.shape)}")
    return tensor


def _with_rank(tensor: Tensor, rank: int) -> Tensor:
    return tensor[(None,) * (rank - tensor.dim())]


def _heads(query: Tensor, key: Tensor, value: Tensor, *, is_grouped: bool) -> tuple[int, int]:
    """Return the number of query heads, and that of the groups of them that share their keys and their values."""
    own, of_keys, of_values = query.shape[-3], key.shape[-3], value.shape[-3]
    heads = max(of_keys, of_values) if own == 1 and not is_grouped else own
    for name, count in (("key", of_keys), ("value", of_values)):
        if count != heads and count != 1 and not (is_grouped and count > 0 and heads % count == 0):
            rule = (
                f"a number of heads that divides {heads}" if is_grouped else f"{heads} heads, or else enable_gqa=True"
            )
            raise ValueError(f"{name} must have {rule}, got {count}")
    return heads, of_keys if of_keys == of_values else lcm(of_keys, of_values)


def _scale(scale: object, features: int) -> Tensor | float:
    if scale is None:
        # `torch.jit.trace` makes a tensor of a size, whose root would be in float32.
        return max(int(features) if isinstance(features, Tensor) else features, 1) ** -0.5
    scale = arrays.as_python(scale)
    if conversion.is_number(scale) or (isinstance(scale, Tensor) and not scale.dim()):
        return scale
    raise TypeError(f"scale must be a number, got {scale!r:.80}")


def _mask(attn_mask: object, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the mask for scores of some shape. It keeps its type, since a copy may be as large as those."""
    if type(attn_mask).__module__ == "torch.nn.attention.bias":
        raise TypeError(f"attn_mask must hold its values, got a {type(attn_mask).__name__}; pass a boolean tensor")
    mask = _as_tensor("attn_mask", attn_mask)
    axes = range(-mask.dim(), 0)
    if mask.dim() > len(shape) or any([mask.shape[at] != 1 and mask.shape[at] != shape[at] for at in axes]):  # noqa: C419
        raise ValueError(f"attn_mask must broadcast to the scores' shape {shape}, got {tuple(mask.shape)}")
    if not mask.is_floating_point():
        conversion.check_mask(mask, may_wait=True)
    elif mask.requires_grad and torch.is_grad_enabled():  # its gradient is added up in the working type
        return mask.to(device, dtype)
    # A graph that is recorded must hold for other strides.
    return (unrepeated(mask) if pytorch_state.is_plain_eager(mask) else mask).to(device)


def as_alpha(alpha: object, dtype: torch.dtype, device: torch.device) -> tuple[Tensor | None, float]:
    """Return a valid alpha as a tensor, or else as a number."""
    found = conversion.as_operand("alpha", arrays.whole("alpha", alpha), dtype, device)
    if isinstance(found, Tensor):
        if pytorch_state.is_plain_eager(found) and (found < 1).any():
            raise InvalidProblemError(f"alpha must be >= 1, got {float(found.detach().min()):.7g}")
        return found, 0.0
    if found < 1:
        raise InvalidProblemError(f"alpha must be >= 1, got {found!r}")
    if found == inf:
        raise ValueError(f"alpha must be finite, got {found!r}")
    return None, found


def _seeds(shape: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.randint(-(2**31), 2**31 - 1, shape, dtype=torch.int32, device=device)
