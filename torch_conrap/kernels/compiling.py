"""Compiling C callbacks with Numba, and caching them on disk."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.ccallback import CFunc

# Kernels handle raw memory only: they need no reference counts, and no division raises.
_OPTIONS = {"error_model": "numpy", "_nrt": False}

subroutine = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
inlined = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)


def compile_callback(
    function: Callable[..., Any], signature: Any, *, variant: str = "", bindings: Mapping[str, Any] | None = None
) -> Any:
    """Compile ``function`` with ``bindings`` among its globals. ``variant`` must tell different bindings apart."""
    copy = FunctionType(function.__code__, {**function.__globals__, **(bindings or {})}, function.__name__)
    # Numba names a cache file after the function and watches only its own source file. With this name, an edit
    # anywhere is noticed, and processes that compile different variants at once never write the same file.
    copy.__qualname__ += "_" + hashlib.sha256((_source_digest() + variant).encode()).hexdigest()[:24]
    callback = CFunc(copy, (signature.args, signature.return_type), {}, dict(_OPTIONS))
    with suppress(RuntimeError):  # no folder is writable: compile in each process
        callback.enable_caching()
    try:
        callback.compile()
    except OSError:  # the folder is full, or belongs to someone else
        callback = CFunc(copy, (signature.args, signature.return_type), {}, dict(_OPTIONS))
        callback.compile()
    return callback


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
