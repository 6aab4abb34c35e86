"""Saving tensors for the backward pass so that no ``saved_tensors_hooks`` can round them.

The backward rule tells free entries from held ones by comparing ``x`` with its bounds, so one changed digit changes
the gradient entirely. Hooks therefore get each tensor as bytes. They can offload those, or drop and recompute them,
and every floating type of 16 bits or more holds a byte exactly.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torch_conrap import pytorch_state
from torch_conrap.problem.axes import unrepeated

Result = TypeVar("Result")


def apply_exactly(apply: Callable[..., Result], *arguments: object) -> Result:
    """Call ``apply``, and hand what it saves to the enclosing hooks as bytes."""
    if not (torch.is_grad_enabled() and pytorch_state.has_saved_tensor_hooks()):
        return apply(*arguments)
    parcels: list[_Parcel] = []

    def pack(tensor: Tensor) -> _Parcel:
        parcels.append(_Parcel(tensor))
        return parcels[-1]

    with torch.autograd.graph.saved_tensors_hooks(pack, _Parcel.open):
        result = apply(*arguments)
    while parcels:  # the graph keeps `pack` alive, and must not keep the parcels through it
        parcels.pop(0).hand_over()
    return result


class _Form(NamedTuple):
    dtype: torch.dtype
    shape: torch.Size
    held_shape: torch.Size  # with 1 along the axes that are only expanded


class _Parcel:
    """One saved tensor, whose bytes a graph node of its own holds under the enclosing hooks."""

    def __init__(self, tensor: Tensor) -> None:
        self.content = tensor.detach()
        self.form: _Form | None = None

    def hand_over(self) -> None:
        if not pytorch_state.hold_memory([self.content]):
            return
        held = unrepeated(self.content)
        self.form = _Form(held.dtype, self.content.shape, held.shape)
        flat = held.resolve_neg().contiguous()
        as_bytes = flat.as_strided((flat.numel(),), (1,)).view(torch.uint8)
        self.content = _Keep.apply(torch.empty(0, device="cpu", requires_grad=True), as_bytes)

    def open(self) -> Tensor:
        if self.form is None:
            return self.content
        (as_bytes,) = self.content.grad_fn.saved_tensors  # type: ignore[union-attr]
        pytorch_state.require_storage("a tensor saved for the backward pass", as_bytes)
        return as_bytes.to(torch.uint8).view(self.form.dtype).view(self.form.held_shape).expand(self.form.shape)


class _Keep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: FunctionCtx, handle: Tensor, kept: Tensor) -> Tensor:
        ctx.save_for_backward(kept)
        return handle.clone()
