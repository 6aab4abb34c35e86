"""What PyTorch is doing around a call. All of the package's uses of PyTorch's private state are here."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad

_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def is_transformed() -> bool:
    """Tell whether a ``torch.func`` transform is running."""
    return torch._C._are_functorch_transforms_active()


def is_forward_mode() -> bool:
    """Tell whether tensors may carry tangents."""
    return forward_ad._current_level >= 0


def is_recording() -> bool:
    """Tell whether something traces or intercepts operators, and so would miss a kernel's writes to memory."""
    return torch._C._len_torch_dispatch_stack() > 0 or torch._C._is_tracing()  # type: ignore[attr-defined]


def hold_memory(values: Iterable[Any]) -> bool:
    """Tell whether all tensors among ``values`` are ordinary ones, with their numbers behind ``data_ptr``."""
    for value in values:
        if isinstance(value, Tensor) and (
            type(value) not in _PLAIN_TYPES
            or value.is_meta
            or not torch._C._has_storage(value)
            or torch._is_functional_tensor(value)
        ):
            return False
    return True


def is_plain_eager(*values: Any) -> bool:
    """Tell whether code may read ``values`` and use a simple ``autograd.Function``."""
    if torch.compiler.is_compiling():
        return False
    return not (is_transformed() or is_forward_mode() or is_recording()) and hold_memory(values)


def needs_gradient(value: Tensor) -> bool:
    """Tell whether either mode of autograd tracks ``value``."""
    return value.requires_grad or (is_forward_mode() and forward_ad.unpack_dual(value).tangent is not None)


def keeping_saved_tensors() -> Any:
    """Return a context for a private graph, which an enclosing checkpoint must not drop and rerun the model for."""
    if not torch._C._autograd._saved_tensors_hooks_is_enabled():  # type: ignore[attr-defined]
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(torch.detach, lambda saved: saved)


def tracking_outer_tangents() -> Any:
    """Return a context in which a ``jvp`` rule is itself differentiated by enclosing ``torch.func.jvp`` calls."""
    return forward_ad._set_fwd_grad_enabled(True)


# A Function that acts on one level of `torch.func` only, as the autograd kernel of an operator must.
OneLevelFunction: Any = torch.autograd.function._SingleLevelFunction
at_one_level = enable_single_level_autograd_function


@contextmanager
def below_autograd() -> Iterator[None]:
    """Call an operator past this level's autograd, with both modes back on for the levels of transforms below."""
    with torch.enable_grad(), tracking_outer_tangents(), torch._C._AutoDispatchBelowAutograd():
        yield
