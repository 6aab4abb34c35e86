"""Entry-by-entry derivatives from autograd, in whatever mode the caller happens to be."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_conrap import pytorch_state


def partial_derivative(function: Callable[..., Tensor], index: int, *arguments: Tensor) -> Tensor:
    """Return the derivative of an elementwise ``function`` in its argument ``index``."""
    inputs = list(torch.broadcast_tensors(*arguments))
    if pytorch_state.is_transformed():
        return torch.func.grad(lambda *inputs: function(*inputs).sum(), index)(*inputs)

    keep_graph = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    with torch.inference_mode(False), torch.enable_grad(), pytorch_state.keeping_saved_tensors():
        inputs = [tensor.clone() if tensor.is_inference() else tensor for tensor in inputs]
        # A node of its own makes the derivative partial even where one argument depends on another.
        variable = inputs[index] = inputs[index].clone().requires_grad_()
        total = function(*inputs).sum()
        if not total.requires_grad:
            return torch.zeros_like(variable)
        return torch.autograd.grad(total, variable, create_graph=keep_graph, materialize_grads=True)[0]
