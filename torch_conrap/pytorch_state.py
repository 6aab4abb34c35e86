"""What PyTorch is doing around a call. All of the package's uses of PyTorch's private names are here.

If a release of PyTorch lacks one, it is listed in ``MISSING``, and its question gets the cautious answer.
Problems are then solved in plain tensor operations, which are right in every mode.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pkgutil import resolve_name
from typing import Any, Protocol, TypeGuard, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = TypeVar("Function")

MISSING: list[str] = []


class Context(Protocol):
    """The ``ctx`` of an ``autograd.Function``. One that keeps more on it declares that in a subclass."""

    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...

    def save_for_forward(self, *tensors: Tensor) -> None: ...

    def set_materialize_grads(self, value: bool) -> None: ...


def _private(name: str, fallback: object, *, needed: bool = True) -> Any:
    try:
        return resolve_name(name)
    except (AttributeError, ImportError):
        MISSING.extend([name] * needed)
        return fallback


_are_transforms_active = _private("torch:_C._are_functorch_transforms_active", lambda: True)
_transforms = _private("torch:_C._functorch.get_interpreter_stack", list)
_dispatch_modes = _private("torch:_C._len_torch_dispatch_stack", lambda: 1)
_function_modes = _private("torch:_C._len_torch_function_stack", lambda: 1)
_pre_dispatch_modes = _private("torch._ops:_len_torch_dispatch_stack_pre_dispatch", lambda: 1)
_is_jit_tracing = _private("torch:_C._is_tracing", lambda: False)
_get_trace = _private("torch:_C._get_tracing_state", lambda: None)
_set_trace = _private("torch:_C._set_tracing_state", lambda _: None)
_has_storage = _private("torch:_C._has_storage", lambda _: False)
_is_functional = _private("torch:_is_functional_tensor", lambda _: True)
_is_lazy_zero = _private("torch:Tensor._is_zerotensor", lambda _: False)
_may_use_hooks = _private("torch:_C._autograd._saved_tensors_hooks_is_enabled", lambda: False)
_top_hooks = _private("torch:_C._autograd._top_saved_tensors_default_hooks", lambda _: ())
_set_forward_mode = _private("torch.autograd.forward_ad:_set_fwd_grad_enabled", nullcontext)
_below_autograd = _private("torch:_C._AutoDispatchBelowAutograd", nullcontext)
# An operator's kernel may run with `__torch_function__` switched off, and symbols need it.
allowing_symbols = _private("torch:_C._EnableTorchFunction", nullcontext)
# A Function that acts on one level of `torch.func` only, as the autograd kernel of an operator must.
OneLevelFunction = _private("torch.autograd.function:_SingleLevelFunction", torch.autograd.Function)
at_one_level = _private("torch._functorch.utils:enable_single_level_autograd_function", nullcontext)
# The older `vmap`, which `is_grads_batched` and the vectorised `autograd.functional` still use.
_enter_old_vmap = _private("torch:_C._vmapmode_increment_nesting", None, needed=False)
_leave_old_vmap = _private("torch:_C._vmapmode_decrement_nesting", None, needed=False)
_remove_old_batch = _private("torch:_remove_batch_dim", None, needed=False)
_add_old_batch = _private("torch:_add_batch_dim", None, needed=False)

_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def is_transformed() -> bool:
    """Tell whether a ``torch.func`` transform is running."""
    return _are_transforms_active()


def is_functionalized() -> bool:
    """Tell whether ``torch.func.functionalize`` is among the transforms."""
    return any(transform.key().name == "Functionalize" for transform in _transforms() or ())


def is_forward_mode() -> bool:
    """Tell whether tensors may carry tangents."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def is_jit_tracing() -> bool:
    """Tell whether ``torch.jit.trace`` is running."""
    return not torch.compiler.is_compiling() and _is_jit_tracing()


@contextmanager
def outside_jit_trace() -> Iterator[None]:
    """Keep ``torch.jit.trace`` from recording the steps that one input happens to take."""
    trace = _get_trace()
    _set_trace(None)
    try:
        yield
    finally:
        _set_trace(trace)


def is_recording() -> bool:
    """Tell whether something traces or intercepts operators, and so would miss a kernel's writes to memory."""
    return _dispatch_modes() > 0 or _is_jit_tracing() or (_function_modes() > 0 and _pre_dispatch_modes() > 0)


def is_unobserved() -> bool:
    """Tell whether no transform, tangent, tracer or hook for saved tensors has a part in what runs next."""
    return not (_are_transforms_active() or is_forward_mode() or is_recording() or has_saved_tensor_hooks() or MISSING)


def plain_apply(function: type[torch.autograd.Function]) -> Callable[..., Tensor]:
    """Return ``function.apply`` without its look at transforms, for calls that are ``is_unobserved``."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def is_symbolic(number: float | torch.SymInt | torch.SymFloat) -> bool:
    """Tell whether a compiler traces ``number`` as a variable, which it does once the number has changed."""
    if not torch.compiler.is_compiling():
        return isinstance(number, (torch.SymInt, torch.SymFloat))
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not has_static_value(number)


def surely_at_most(size: int, bound: int) -> bool:
    """Tell whether two sizes are fixed, and in order. To compare a variable one would tie a graph to the outcome."""
    return not (is_symbolic(size) or is_symbolic(bound)) and size <= bound


def constant_when_compiling(function: Function) -> Function:
    """Do as ``torch.compiler.assume_constant_result``, without importing the compiler."""
    setattr(function, "_dynamo_marked_constant", True)  # noqa: B010
    return function


@constant_when_compiling  # Dynamo would answer no by itself, when the exporter falls back on it
def is_onnx_export() -> bool:
    """Tell whether ``torch.onnx.export`` is running."""
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


@constant_when_compiling  # Dynamo would answer yes by itself, in PyTorch 2.11 and before
def is_exporting() -> bool:
    """Tell whether what is being compiled is an export."""
    return torch.compiler.is_exporting()


def hold_memory(values: Iterable[object]) -> bool:
    """Tell whether all tensors among ``values`` are ordinary ones, with their numbers behind ``data_ptr``."""
    for value in values:
        if (
            value is not None
            and isinstance(value, Tensor)
            and (type(value) not in _PLAIN_TYPES or value.is_meta or not _has_storage(value) or _is_functional(value))
        ):
            return False
    return True


def has_storage(tensor: Tensor) -> bool:
    """Tell whether a tensor has kept its storage. Sharded training frees it, and reading it then would crash."""
    if type(tensor) not in _PLAIN_TYPES or not _has_storage(tensor):
        return True
    held = tensor.untyped_storage().nbytes()
    offset = tensor.storage_offset()
    if not offset and held >= tensor.nbytes and tensor.is_contiguous():
        return True
    if tensor.is_nested or not hold_memory([tensor]) or _is_lazy_zero(tensor) or not tensor.numel():
        return True
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return held >= (offset + last + 1) * tensor.element_size()


def lies_in_main_memory(value: object) -> TypeGuard[Tensor]:
    """Tell whether a value is a dense tensor whose numbers a kernel can read at its address."""
    if not (isinstance(value, Tensor) and type(value) in _PLAIN_TYPES and value.is_cpu and _has_storage(value)):
        return False
    is_lazy = value.is_nested or value.is_neg() or _is_functional(value) or not value.data_ptr()
    return not is_lazy and has_storage(value)


def require_storage(label: str, value: object) -> None:
    """Raise for a tensor that has lost its storage."""
    if isinstance(value, Tensor) and not torch.compiler.is_compiling() and not has_storage(value):
        raise RuntimeError(
            f"{label} must still have its storage, but that was freed: "
            f"it holds {value.untyped_storage().nbytes()} bytes for shape {tuple(value.shape)}"
        )


def version_of(value: object) -> int:
    """Return how often a tensor has been changed in place, as far as autograd counts that."""
    return value._version if isinstance(value, Tensor) and not value.is_inference() else 0


def base_of(tensor: Tensor) -> Tensor | None:
    """Return the ordinary tensor that one is a view of, if there is any."""
    return tensor._base if tensor._base is not None and is_plain_eager(tensor) else None


def is_plain_eager(*values: object) -> bool:
    """Tell whether code may read ``values`` and use a simple ``autograd.Function``."""
    if torch.compiler.is_compiling():
        return False
    return not (_are_transforms_active() or is_forward_mode() or is_recording()) and hold_memory(values)


def surely_holds(condition: Tensor) -> bool:
    """Tell whether ``condition`` is cheap to read, and holds everywhere."""
    can_read = isinstance(condition, Tensor) and condition.is_cpu and is_plain_eager(condition)
    # The least byte is found twenty times faster than `all`.
    return can_read and (not condition.numel() or bool(condition.view(torch.uint8).amin()))


def needs_gradient(value: Tensor) -> bool:
    """Tell whether either mode of autograd tracks ``value``."""
    return value.requires_grad or (is_forward_mode() and forward_ad.unpack_dual(value).tangent is not None)


def has_saved_tensor_hooks() -> bool:
    """Tell whether hooks will pack what autograd saves."""
    return _top_hooks(False) is not None


def keeping_saved_tensors() -> AbstractContextManager[object]:
    """Return a context for a private graph, which an enclosing checkpoint must not drop and rerun the model for."""
    if not _may_use_hooks():
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(torch.detach, lambda saved: saved)


def tracking_outer_tangents() -> AbstractContextManager[object]:
    """Return a context in which a ``jvp`` rule is itself differentiated by enclosing ``torch.func.jvp`` calls."""
    return _set_forward_mode(True)


@contextmanager
def below_autograd() -> Iterator[None]:
    """Call an operator past this level's autograd, with both modes back on for the levels of transforms below."""
    with torch.enable_grad(), tracking_outer_tangents(), _below_autograd():
        yield


def outside_old_vmap(function: Callable[[list[Tensor]], Iterable[Tensor]], tensors: Iterable[Tensor]) -> list[Tensor]:
    """Call ``function`` on tensors with a first axis for the older ``vmap``'s level, of size 1 where shared."""
    level = _leave_old_vmap() + 1
    try:
        return [
            _add_old_batch(each, 0, level) for each in function([_remove_old_batch(x, level, 1, 0) for x in tensors])
        ]
    finally:
        _enter_old_vmap()


def while_loop(*arguments: object) -> tuple[Tensor, ...]:
    """Record a loop from its condition, its step, its state and what else those read, without Dynamo."""
    return torch.ops.higher_order.while_loop(*arguments)


def device_of_group(group: "torch.distributed.ProcessGroup | None") -> torch.device:
    """Return a device on which ``group`` can exchange a message: the CPU if it serves that."""
    served = [pair.partition(":")[0] for pair in torch.distributed.get_backend_config(group).split(",")]
    return torch.device("cpu" if "cpu" in served else served[0])
