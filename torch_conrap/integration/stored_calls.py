"""Repeating a layer's kernels without stating its problem again. On small inputs that is nearly all of the time.

After a few calls of one kind, both passes are recorded once. Later calls go from their tensors straight to the kernels.
Whatever those leave unfinished, and every backward pass that builds a graph, takes the ordinary way.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import wraps
from typing import NamedTuple, ParamSpec, Protocol

import torch
from torch import Tensor

from torch_conrap import forks, pytorch_state
from torch_conrap.backends.cpu import recording
from torch_conrap.backends.cpu.recording import Memory, Replay

Parameters = ParamSpec("Parameters")

# A recording costs about as much as one call. After each that is of no use, the next waits twice as long.
_CALLS_BEFORE_RECORDING = 4
# On more entries than this, Python's share of the time is too small to be worth a recording.
_MOST_ENTRIES = 2**22
_MOST_KINDS = 512
_PLAIN_TYPES = frozenset((float, int, bool, str, type(None)))


class _Replays(NamedTuple):
    forward: Replay
    backward: Replay | None  # None if no gradient is needed


class _Kind:
    """The calls of a function with the same plain arguments, and tensors of the same layouts."""

    def __init__(self, function: Callable[..., Tensor], args: Sequence[object], options: Mapping[str, object]) -> None:
        self.function = function
        self.names = list(options)
        self.values = [... if isinstance(value, Tensor) else value for value in (*args, *options.values())]
        self.replays: _Replays | None = None
        self.patience = _CALLS_BEFORE_RECORDING
        self.calls = 0  # since it last forgot
        self.misses = 0  # replays in a row that left a problem unsolved

    def call(self, tensors: Sequence[Tensor]) -> Tensor:
        """Take the ordinary way."""
        remaining = list(tensors)
        values = [remaining.pop(0) if value is ... else value for value in self.values]
        split = len(values) - len(self.names)
        return self.function(*values[:split], **dict(zip(self.names, values[split:], strict=True)))

    def record(self, tensors: Sequence[Tensor]) -> None:
        """Run both passes on the side, and keep their launches if those are all that they did."""
        self.forget()
        memory = Memory()
        inputs = [tensor.detach().requires_grad_() if tensor.requires_grad else tensor for tensor in tensors]
        with recording.recorded() as launches:
            result = self.call(inputs)
        # A tensor that no kernel reads may have been read by Python, as a `dim` is.
        read = {tensor.data_ptr() for launch in launches for tensor, _ in launch.inputs}
        is_all_read = all(tensor.data_ptr() in read for tensor in inputs)
        forward = memory.replay_of(inputs, launches, [result]) if is_all_read else None
        if forward is None or not result.requires_grad:
            self.replays = forward and _Replays(forward, None)
            return
        cotangent = torch.ones_like(result)
        with recording.recorded() as later:
            gradients = torch.autograd.grad(
                result, [x for x in inputs if x.requires_grad], cotangent, allow_unused=True
            )
        if all(gradient is not None for gradient in gradients):
            backward = memory.replay_of([cotangent], later, gradients)
            self.replays = backward and _Replays(forward, backward)

    def forget(self) -> None:
        """Take the ordinary way for a while."""
        self.replays = None
        self.patience = _CALLS_BEFORE_RECORDING if self.calls > 4 * self.patience else 2 * self.patience
        self.calls = self.misses = 0


_kinds: dict[Hashable, _Kind] = {}


def stored(function: Callable[Parameters, Tensor]) -> Callable[Parameters, Tensor]:
    """Mark a function whose way depends on its tensors' values only where a kernel leaves some problem unsolved."""

    @wraps(function)
    def call(*args: Parameters.args, **options: Parameters.kwargs) -> Tensor:
        if torch.compiler.is_compiling() or not pytorch_state.is_unobserved():
            return function(*args, **options)
        parts: list[object] = [function, torch.is_grad_enabled(), torch.get_num_threads(), forks.is_child, *options]
        tensors = []
        for value in (*args, *options.values()):
            if type(value) in _PLAIN_TYPES:
                parts += (type(value), value)
            elif pytorch_state.lies_in_main_memory(value) and value.numel() <= _MOST_ENTRIES:
                parts += (value.shape, value.stride(), value.dtype, value.requires_grad)
                tensors.append(value)
            else:
                return function(*args, **options)
        key = tuple(parts)

        kind = _kinds.get(key)
        if kind is None:
            if len(_kinds) >= _MOST_KINDS:
                _kinds.clear()
            kind = _kinds[key] = _Kind(function, args, options)
        kind.calls += 1
        replays = kind.replays
        if replays is None:
            result = function(*args, **options)
            if kind.calls >= kind.patience:
                kind.record(tensors)
            return result
        written = replays.forward.run([tensor.data_ptr() for tensor in tensors])
        if written is None:
            kind.misses += 1
            if kind.misses >= _CALLS_BEFORE_RECORDING:  # a lone hard row does not make the next call hard
                kind.forget()
            return function(*args, **options)
        kind.misses = 0
        return written[0] if replays.backward is None else _apply((kind, replays, written), *tensors)

    return call


class _Context(pytorch_state.Context, Protocol):
    kind: _Kind
    replays: _Replays
    layouts: list[tuple[object, ...]]


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, call: tuple[_Kind, _Replays, list[Tensor]], *tensors: Tensor) -> Tensor:
        ctx.kind, ctx.replays, written = call
        ctx.layouts = [(tensor.shape, tensor.stride(), tensor.dtype) for tensor in tensors]
        ctx.save_for_backward(*tensors, *written)
        return written[0]

    @staticmethod
    def backward(ctx: _Context, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        tensors = saved[: len(ctx.layouts)]
        is_wanted = ctx.needs_input_grad[1:]
        is_readable = all(map(pytorch_state.lies_in_main_memory, (*saved, cotangent)))
        for value in () if is_readable else (*saved[len(tensors) :], cotangent):
            pytorch_state.require_storage("a result or its gradient", value)
        can_replay = (
            not (torch.is_grad_enabled() or torch.compiler.is_compiling())
            and pytorch_state.is_unobserved()
            and is_readable
            and ctx.layouts == [(tensor.shape, tensor.stride(), tensor.dtype) for tensor in tensors]
        )
        gradients = (
            _replayed(ctx, saved, cotangent) if can_replay else _ordinary(ctx.kind, tensors, is_wanted, cotangent)
        )
        return None, *[gradients.pop(0) if wanted else None for wanted in is_wanted]


_apply = pytorch_state.plain_apply(_Replayed)


def _replayed(ctx: _Context, saved: Sequence[Tensor], cotangent: Tensor) -> list[Tensor]:
    result = saved[len(ctx.layouts)]
    if cotangent.stride() != result.stride():
        cotangent = torch.empty_like(result).copy_(cotangent)
    assert ctx.replays.backward is not None
    written = ctx.replays.backward.run([tensor.data_ptr() for tensor in (*saved, cotangent)])
    assert written is not None  # the backward rule has no status
    return written


def _ordinary(kind: _Kind, tensors: Sequence[Tensor], is_wanted: Sequence[bool], cotangent: Tensor) -> list[Tensor]:
    """Solve once more, for the graph that a replay does not build."""
    kind.forget()
    with torch.enable_grad():
        aliases = [tensor.view_as(tensor) for tensor in tensors]  # so that no hook of the caller's runs twice
        result = kind.call(aliases)
    wanted = [alias for alias, flag in zip(aliases, is_wanted, strict=True) if flag]
    return list(torch.autograd.grad(result, wanted, cotangent, create_graph=torch.is_grad_enabled()))
