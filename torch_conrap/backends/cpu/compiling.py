"""Compiling C callbacks with Numba, and caching them on disk."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from types import FunctionType
from typing import Any, Protocol

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.codegen import CodeLibrary
from numba.core.typing import Signature
from numba.extending import intrinsic

from torch_conrap import pytorch_state
from torch_conrap.backends.cpu import signals, target

# Kernels handle raw memory only: they need no reference counts, and no division raises.
_OPTIONS = {"error_model": "numpy", "_nrt": False}

subroutine = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
inlined = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)


def linked(function: Callable[..., object]) -> object:
    """Return a subroutine that is compiled once, and not again for each constant that it is called with."""
    dispatcher = subroutine(function)
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: template(tuple(map(types.unliteral, kinds)), named)
    return dispatcher


class Callback(Protocol):
    """A compiled C function."""

    address: int
    ctypes: Callable[..., int]


def bound(function: Callable[..., object], bindings: Mapping[str, object]) -> FunctionType:
    """Return a copy of a function with ``bindings`` among its globals."""
    return FunctionType(function.__code__, {**function.__globals__, **bindings}, function.__name__)


@signals.deferred()
def compile_callback(
    function: Callable[..., object],
    signature: Signature,
    *,
    variant: str = "",
    bindings: Mapping[str, object] | None = None,
) -> Callback:
    """Compile ``function`` with ``bindings`` among its globals. ``variant`` must tell different bindings apart."""
    copy = bound(function, bindings or {})
    # Numba names a cache file after the function and watches only its own source file. With this name, an edit
    # anywhere is noticed, and processes that compile different variants at once never write the same file.
    identity = (_source_digest(), variant, target.IDENTITY)
    copy.__qualname__ = function.__name__.strip("<>") + "_" + hashlib.sha256(repr(identity).encode()).hexdigest()[:24]

    def compiled(*, cached: bool, afresh: bool = False) -> Callback:
        callback: Any = CFunc(copy, (signature.args, signature.return_type), {}, dict(_OPTIONS))
        if cached:
            callback.enable_caching()
        if afresh:
            callback._cache.flush()
        callback.compile()
        return callback

    # A damaged file raises whatever unpickling it happens to, and is replaced. A folder that is full, read-only
    # or someone else's fails twice. An error in the code itself comes out of the last attempt.
    for afresh in (False, True):
        with suppress(Exception):
            return compiled(cached=True, afresh=afresh)
    return compiled(cached=False)


def compile_emitted(emit: Callable[[ir.IRBuilder, tuple[ir.Value, ...]], None], arity: int, variant: str) -> Callback:
    """Compile a function of 64-bit integers, whose body ``emit`` writes. ``variant`` must tell bodies apart."""

    @intrinsic
    def body(_: object, arguments: types.Type) -> object:
        def call(context: BaseContext, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> None:
            function = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * arity), "body")
            function.linkage = "internal"
            function.attributes.add("noinline")  # or Numba's wrapper would have it compiled a second time
            inner = ir.IRBuilder(function.append_basic_block())
            with pytorch_state.allowing_symbols():
                emit(inner, function.args)
            inner.ret_void()
            builder.call(function, cgutils.unpack_tuple(builder, values[0]))
            _optimise_lightly(context.active_code_library)

        return types.void(arguments), call

    # A global and not a closure, because Numba keys its cache by the pickle of a closure.
    return compile_callback(
        _CALLERS[arity], types.void(*[types.int64] * arity), variant=variant, bindings={"_body": body}
    )


def _optimise_lightly(library: CodeLibrary) -> None:
    """Replace Numba's three rounds of optimisation, which find little in a graph that is simplified and vectorised."""
    steps = [
        f"add_{name}_pass" for name in ("sroa", "simplify_cfg", "instruction_combine", "loop_rotate", "aggressive_dce")
    ]
    if not all(hasattr(binding.ModulePassManager, step) for step in steps):  # an older llvmlite
        return

    def optimise() -> None:
        manager = binding.create_new_module_pass_manager()
        for step in steps:
            getattr(manager, step)()
        options = binding.create_pipeline_tuning_options()
        manager.run(library._final_module, binding.create_pass_builder(library.codegen._tm, options))

    library._optimize_functions = lambda _: None
    library._optimize_final_module = optimise


_body: Any = None
_CALLERS: dict[int, Callable[..., None]] = {
    3: lambda a, b, c: _body((a, b, c)),
    7: lambda a, b, c, d, e, f, g: _body((a, b, c, d, e, f, g)),
}


@cache
def _source_digest() -> str:
    """Hash the code that renders a graph, wherever it is imported from: a folder or a zip."""

    def contents(folder: Traversable) -> Iterator[bytes]:
        for item in sorted(folder.iterdir(), key=lambda item: item.name):
            if item.is_dir() and item.name != "__pycache__":
                yield from contents(item)
            elif item.name.endswith((".py", ".pyc")):
                yield item.read_bytes()

    package = resources.files("torch_conrap")
    return hashlib.sha256(b"".join([*contents(package / "graph"), *contents(package / "backends" / "cpu")])).hexdigest()
