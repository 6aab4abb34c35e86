"""Turning what a caller passes into numbers and tensors of one type on one device."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from operator import add
from typing import Any, TypeGuard, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.frontend import arrays, sizes
from torch_conrap.frontend.argument import Argument
from torch_conrap.problem.axes import unrepeated

_FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def result_type(labelled: Iterable[tuple[str, object]]) -> torch.dtype:
    """Return the promoted floating type of the tensors, by PyTorch's rule that 0-d tensors count last.

    NumPy arrays count only when there is no floating tensor. Those of integers and columns come last, as float64.
    """
    best: torch.dtype | None = None
    best_rank = 0
    for label, value in labelled:
        if isinstance(value, Tensor):
            dtype = value.dtype
            rank = 4 if value.dim() else 3
            if dtype not in _FLOATS:
                if dtype.is_complex or dtype.is_floating_point:
                    raise TypeError(f"{label} must be real, in 16, 32 or 64 bits, got a tensor of {dtype}")
                continue
        elif isinstance(value, np.ndarray) and (dtype := _type_of(label, value)) != torch.bool:
            dtype, rank = (dtype, 2) if dtype.is_floating_point else (torch.float64, 1)
        elif isinstance(value, arrays.Column):
            dtype, rank = torch.float64, 1
        else:
            continue
        if best is None or rank > best_rank:
            best, best_rank = dtype, rank
        elif rank == best_rank and dtype != best:
            best = torch.promote_types(best, dtype)
    return torch.get_default_dtype() if best is None else best


def working_type(result: torch.dtype) -> torch.dtype:
    """Return the type that the operands are held in: half precision is widened."""
    return torch.float64 if result == torch.float64 else torch.float32


def autocast_is_on(device: torch.device) -> bool:
    """Tell whether autocast acts on a device."""
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Return a context in which products keep their digits."""
    return torch.autocast(device.type, enabled=False) if autocast_is_on(device) else nullcontext()


def in_loss_type(loss: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a loss in the inputs' type. Under autocast it stays wide, as that of ``cross_entropy`` does."""
    return loss.to(working_type(dtype) if autocast_is_on(loss.device) else dtype)


def working_epsilon(result: torch.dtype) -> float:
    """Return the epsilon of the ``working_type``."""
    return torch.finfo(working_type(result)).eps


def epsilon_of(value: object) -> float:
    """Return the epsilon of the coarsest floating type that data came in, or 0 if it has none of its own."""
    if isinstance(value, (list, tuple)):
        return max([0.0, *[epsilon_of(item) for item in value if not isinstance(item, (int, float))]])
    if torch.compiler.is_compiling() and isinstance(value, np.ndarray):
        value = torch.as_tensor(value)
    if isinstance(value, Tensor):
        return torch.finfo(value.dtype).eps if value.is_floating_point() else 0.0
    return arrays.epsilon_of(value)


def resolution(values: Iterable[object], dtype: torch.dtype) -> float:
    """Return the largest epsilon among ``dtype`` and ``values``."""
    return max([torch.finfo(dtype).eps, *[epsilon_of(value) for value in values]])


def common_device(labelled: Iterable[tuple[str, object]]) -> torch.device:
    """Return the device of the tensors. As in PyTorch, a 0-d tensor on the CPU goes with any device."""
    device, owner = None, ""
    for label, value in labelled:
        if isinstance(value, Tensor) and (value.dim() or not value.is_cpu):
            if device is None:
                device, owner = value.device, label
            elif value.device != device:
                raise ValueError(f"{label} must be on the same device as {owner} ({device}), got {value.device}")
    return torch.empty(0).device if device is None else device


def is_number(value: object) -> TypeGuard[float]:
    """Tell whether ``value`` is a Python or NumPy real number."""
    return isinstance(value, (float, int, np.floating, np.integer))


def as_operand(label: str, value: object, dtype: torch.dtype, device: torch.device) -> Tensor | float:
    """Return a number as a float, and anything else as a tensor."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided or value.is_nested:
            raise TypeError(
                f"{label} must be a dense tensor, got a {'nested' if value.is_nested else value.layout} one"
            )
        pytorch_state.require_storage(label, value)
        return value if value.dtype == dtype and value.device == device else value.to(device, dtype)
    if isinstance(value, (float, int, torch.SymInt, torch.SymFloat)) and pytorch_state.is_symbolic(value):
        # As a product, a number that changes is an input of the compiled graph, and not a constant in it.
        return torch.ones((), dtype=torch.float64, device="cpu").mul(cast(float, value)).to(device, dtype)
    if is_number(value):
        return float(value) + 0.0  # drops the sign of a zero, which no cache tells apart
    return _as_tensor(label, value, dtype, device)


def convert(argument: Argument, dtype: torch.dtype | None, device: torch.device) -> None:
    """Make an operand of an argument, or ids without a type. The usual kinds get steps that are quick to repeat."""
    if isinstance(argument.value, np.ndarray):
        argument.apply(partial(_from_numpy, argument.label))
    if dtype is None:
        argument.apply(partial(as_ids, device=device))
    elif type(argument.value) in (float, int) and not torch.compiler.is_compiling():
        argument.apply(partial(add, 0.0))
    else:
        argument.apply(partial(as_operand, argument.label, dtype=dtype, device=device))


def as_data(label: str, value: object, masked: float) -> Tensor:
    """Return a tensor or an array-like as a tensor of its own type, with the value ``masked`` where it was masked."""
    value, hidden = arrays.unmask(value)
    if not isinstance(value, (Tensor, np.ndarray)):
        raise TypeError(f"{label} must be a tensor, got {value!r:.80}")
    pytorch_state.require_storage(label, value)
    return (
        value
        if isinstance(value, Tensor)
        else _from_numpy(label, value if hidden is None else np.where(hidden, masked, value))
    )


def as_mask(mask: object, device: torch.device, *, may_wait: bool) -> Tensor:
    """Return a boolean tensor."""
    mask = _as_tensor("mask", arrays.unmask(mask)[0], None, device)
    check_mask(mask, may_wait=may_wait)
    return mask if mask.dtype == torch.bool else mask != 0


def check_mask(mask: Tensor, *, may_wait: bool) -> None:
    """Raise unless it is boolean or holds 0 and 1. Integers are read on a device only if the host may wait."""
    if mask.dtype == torch.bool:
        return
    rule = "mask must be boolean or hold the integers 0 and 1, with True or 1 for the entries that take part"
    if mask.is_floating_point() or mask.is_complex():
        raise TypeError(f"{rule}, got {mask.dtype}")
    if (may_wait or mask.is_cpu) and pytorch_state.is_plain_eager(mask):
        held = unrepeated(mask)
        if (is_wrong := (held != 0) & (held != 1)).any():
            raise ValueError(f"{rule}, got {held.long()[is_wrong][0].item()}")


def as_ids(segments: object, device: torch.device) -> Tensor:
    """Return ids as int64."""
    ids = _as_tensor("segments", segments, None, device)
    if ids.numel() > 0 and (ids.is_floating_point() or ids.is_complex() or ids.dtype == torch.bool):
        raise TypeError(f"segments must hold integer ids, got {ids.dtype}")
    if ids.dim() != 1:
        raise ValueError(f"segments must be 1-D, got shape {tuple(ids.shape)}")
    return ids.long()


def as_count(num_segments: Any) -> Any:
    """Return the number of segments, or None if it was not given."""
    num_segments = arrays.as_python(num_segments)
    if num_segments is not None:
        if isinstance(num_segments, bool) or not isinstance(num_segments, (int, torch.SymInt)):
            raise TypeError(f"num_segments must be an integer, got {num_segments!r}")
        if num_segments < 0:
            raise ValueError(f"num_segments must be >= 0, got {num_segments}")
        sizes.check_groups(num_segments, is_given=True)
    return num_segments


def count_of_segments(ids: Tensor | Sequence[int]) -> int:
    """Return the number of segments that some ids imply."""
    highest = max([-1, *ids]) if not isinstance(ids, Tensor) else max(int(ids.max()), -1) if ids.shape[0] else -1
    sizes.check_groups(highest + 1, is_given=False)
    return highest + 1


def _as_tensor(label: str, value: object, dtype: torch.dtype | None, device: torch.device) -> Tensor:
    if isinstance(value, np.ndarray):
        value = _from_numpy(label, value)
    if isinstance(value, Tensor):
        pytorch_state.require_storage(label, value)
        return value.to(device, dtype)
    rule = f"{label} must be a tensor, a number, or a list or array of numbers"
    if not isinstance(value, (list, tuple, range, bool)):
        raise TypeError(f"{rule}, got {value!r}")
    if _holds_graph(value):
        raise TypeError(f"{rule}, got a list of tensors that need gradients; join them with torch.stack")
    try:
        return torch.tensor(value, dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{rule}, got {value!r:.80}") from error


def _holds_graph(value: object) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_holds_graph(item) for item in value if not isinstance(item, (int, float)))
    return isinstance(value, Tensor) and value.requires_grad


def _type_of(label: str, array: NDArray[np.generic]) -> torch.dtype:
    if torch.compiler.is_compiling():
        return torch.as_tensor(array).dtype
    return _from_numpy(label, np.empty(0, array.dtype)).dtype


def _from_numpy(label: str, array: NDArray[np.generic]) -> Tensor:
    """Return a copy, since autograd cannot see an array change before the backward pass."""
    if torch.compiler.is_compiling():
        shared = torch.as_tensor(array)
        return shared if pytorch_state.is_exporting() else torch.ops.torch_conrap.snapshot(shared)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{label} must hold real numbers, got an array of {array.dtype}")
    if array.dtype.isnative and 0 not in array.strides:
        return torch.from_numpy(array.copy())
    # What `broadcast_to` repeats is copied once. PyTorch takes no foreign byte order.
    held = array[(*[slice(None if stride else 1) for stride in array.strides], ...)]
    return torch.from_numpy(np.array(held, array.dtype.newbyteorder("="), order="C")).expand(array.shape)
