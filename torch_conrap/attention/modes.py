"""The way into the blocked passes for each mode of PyTorch, or round them where only the plain formula serves."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.attention import passes
from torch_conrap.attention.blocks import Inputs, Settings
from torch_conrap.attention.readouts import readout_for
from torch_conrap.frontend.conversion import autocast_is_on, without_autocast
from torch_conrap.integration.operators import TAGS


def result_of(inputs: Inputs, settings: Settings) -> Tensor:
    """Return the result per query, differentiably."""
    has_work = inputs.query.numel() > 0 and inputs.key.numel() > 0
    if torch.compiler.is_compiling():
        # An exported program holds only the operator whose arguments never change.
        if has_work and not (pytorch_state.is_exporting() or pytorch_state.is_transformed()):
            return _Compiled.apply(*settings, *inputs)
    elif has_work and pytorch_state.is_plain_eager(*inputs):
        return _Eager.apply(settings, torch.is_grad_enabled(), *inputs)
    with without_autocast(inputs.query.device):
        return readout_for(inputs).plain(inputs, settings)


def lowered_type(given: Sequence[tuple[str, Tensor]]) -> torch.dtype:
    """Return the type that PyTorch would give the product of some named tensors, under autocast too."""
    first_name, first = given[0]
    kind = first.device.type
    is_lowered = autocast_is_on(first.device)
    types = [torch.get_autocast_dtype(kind) if is_lowered and x.dtype != torch.float64 else x.dtype for _, x in given]
    for (name, tensor), dtype in zip(given, types, strict=True):
        if not tensor.is_floating_point() or tensor.dtype.itemsize < 2:
            raise TypeError(f"{name} must be real, in 16, 32 or 64 bits, got {tensor.dtype}")
        if dtype != types[0]:
            raise TypeError(f"{name} must have the type of {first_name} ({first.dtype}), got {tensor.dtype}")
    return types[0]


class _Context(pytorch_state.Context, Protocol):
    settings: Settings


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, settings: Settings, builds_graph: bool, *tensors: Tensor) -> Tensor:
        inputs = Inputs(*tensors)
        with without_autocast(inputs.query.device):
            found = passes.forward(
                readout_for(inputs), inputs, settings, keeps=builds_graph and any(ctx.needs_input_grad)
            )
        ctx.settings = settings
        # On a saved tensor the weights are freed with the graph, and dropped by a checkpoint or any other hook.
        vars(found.multiplier)["kept"] = found.kept
        ctx.save_for_backward(found.multiplier, *tensors)
        return found.result

    @staticmethod
    def backward(ctx: _Context, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        multiplier, *tensors = ctx.saved_tensors
        inputs = _restored(tensors)
        wanted = _wanted(ctx)
        kept = vars(multiplier).get("kept", [])
        for name, tensor in (*zip(Inputs._fields, inputs, strict=True), ("the gradient of the result", cotangent)):
            pytorch_state.require_storage(name, tensor)
        with without_autocast(inputs.query.device):
            if torch.is_grad_enabled() or not pytorch_state.is_plain_eager(cotangent):
                gradients = _by_plain_formula(inputs, ctx.settings, cotangent, wanted)
            else:
                gradients = passes.backward(
                    readout_for(inputs), inputs, ctx.settings, multiplier, kept, cotangent, wanted
                )
        return None, None, *[gradients.get(name) for name in Inputs._fields]


def _wanted(ctx: pytorch_state.Context) -> list[str]:
    flags = ctx.needs_input_grad[-len(Inputs._fields) :]
    return [name for name, flag in zip(Inputs._fields, flags, strict=True) if flag]


def _by_plain_formula(inputs: Inputs, settings: Settings, cotangent: Tensor, wanted: list[str]) -> dict[str, Tensor]:
    with torch.enable_grad():
        aliases = {name: getattr(inputs, name).view_as(getattr(inputs, name)) for name in wanted}
        result = readout_for(inputs).plain(inputs._replace(**aliases), settings)
    gradients = torch.autograd.grad(result, list(aliases.values()), cotangent, create_graph=torch.is_grad_enabled())
    return dict(zip(wanted, gradients, strict=True))


class _Compiled(torch.autograd.Function):
    """A compiled graph cannot hold supports, whose sizes depend on the data. Its backward pass makes them again."""

    @staticmethod
    def forward(ctx: _Context, alpha: float, is_causal: bool, dropout: float, *tensors: Tensor) -> Tensor:
        result, multiplier = torch.ops.torch_conrap.blocked(list(tensors), alpha, is_causal, dropout)
        ctx.settings = Settings(alpha, is_causal, dropout)
        ctx.save_for_backward(multiplier, *tensors)
        return result

    @staticmethod
    def backward(ctx: _Context, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        multiplier, *tensors = ctx.saved_tensors
        wanted = _wanted(ctx)
        found = torch.ops.torch_conrap.blocked_backward(tensors, *ctx.settings, multiplier, cotangent, " ".join(wanted))
        return None, None, None, *[found[wanted.index(name)] if name in wanted else None for name in Inputs._fields]


_SCHEMA = "Tensor?[] tensors, float alpha, bool is_causal, float dropout"
_library = torch.library.Library("torch_conrap", "FRAGMENT")
_library.define(f"blocked({_SCHEMA}) -> (Tensor, Tensor)", tags=TAGS)
_library.define(f"blocked_backward({_SCHEMA}, Tensor multiplier, Tensor cotangent, str wanted) -> Tensor[]", tags=TAGS)


def _restored(tensors: Sequence[Tensor]) -> Inputs:
    """Return the inputs in the layout that the passes need, whichever a compiler or a hook has chosen."""
    inputs = Inputs(*tensors)
    return inputs._replace(
        key=inputs.key.contiguous(), value=None if inputs.value is None else inputs.value.contiguous()
    )


@torch.library.impl(_library, "blocked", "CompositeExplicitAutograd")
def _(tensors: Sequence[Tensor], alpha: float, is_causal: bool, dropout: float) -> tuple[Tensor, Tensor]:
    inputs = _restored(tensors)
    with torch.no_grad(), without_autocast(inputs.query.device):
        return passes.forward(readout_for(inputs), inputs, Settings(alpha, is_causal, dropout), keeps=False)[:2]


@torch.library.register_fake("torch_conrap::blocked", lib=_library)
def _(tensors: Sequence[Tensor], *_: object) -> tuple[Tensor, Tensor]:
    return passes.empty_results(Inputs(*tensors))


@torch.library.impl(_library, "blocked_backward", "CompositeExplicitAutograd")
def _(
    tensors: Sequence[Tensor],
    alpha: float,
    is_causal: bool,
    dropout: float,
    multiplier: Tensor,
    cotangent: Tensor,
    wanted: str,
) -> list[Tensor]:
    inputs = _restored(tensors)
    settings = Settings(alpha, is_causal, dropout)
    with torch.no_grad(), without_autocast(inputs.query.device):
        return [
            *passes.backward(readout_for(inputs), inputs, settings, multiplier, [], cotangent, wanted.split()).values()
        ]


@torch.library.register_fake("torch_conrap::blocked_backward", lib=_library)
def _(tensors: Sequence[Tensor], *others: object) -> list[Tensor]:
    inputs = Inputs(*tensors)._asdict()
    return [inputs[name].new_empty(inputs[name].shape) for name in str(others[-1]).split()]
