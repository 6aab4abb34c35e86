"""Compiling plain loops over flat arrays, for bookkeeping in which each step waits for the one before."""

import ctypes
import struct
from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import Any, ParamSpec

import numpy as np

Parameters = ParamSpec("Parameters")


def compiled(function: Callable[Parameters, int]) -> Callable[Parameters, int]:
    """Compile a function on its first call. It takes numbers and contiguous arrays, of the same types each time.

    A named tuple of those comes in a list of one, which is a pointer to it.
    The function may only index the arrays, and call plain functions that do no more.
    """
    ready: list[Callable[..., int]] = []

    @wraps(function)
    def call(*args: Parameters.args, **_: Parameters.kwargs) -> int:
        if not ready:
            ready.append(_for_arguments(function, args))
        return ready[0](*args)

    return call


def _for_arguments(function: Callable[..., int], example: tuple[object, ...]) -> Callable[..., int]:
    import numba  # which is slow, so it waits for the first use

    from torch_conrap.backends.cpu import compiling

    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)

    def kind_of(value: Any) -> numba.types.Type:
        if isinstance(value, list):
            return numba.types.CPointer(kind_of(value[0]))
        if isinstance(value, tuple):
            return numba.types.BaseTuple.from_types([*map(kind_of, value)], type(value))
        if isinstance(value, np.ndarray):
            return numba.types.CPointer(numba.from_dtype(value.dtype))
        return numba.typeof(value)

    subroutines: dict[FunctionType, object] = {}

    def called_by(caller: Callable[..., object]) -> dict[str, object]:
        helpers = {name: caller.__globals__.get(name) for name in caller.__code__.co_names}
        return {name: subroutine(helper) for name, helper in helpers.items() if isinstance(helper, FunctionType)}

    def subroutine(helper: FunctionType) -> object:
        if helper not in subroutines:
            subroutines[helper] = compiling.inlined(compiling.bound(helper, called_by(helper)))
        return subroutines[helper]

    bindings = called_by(function)
    codes = [helper.__code__ for helper in subroutines]
    variant = repr([(code.co_code, code.co_consts, code.co_names) for code in codes])  # they may be in other files
    signature = numba.types.int64(*map(kind_of, example))
    callback = compiling.compile_callback(function, signature, variant=variant, bindings=bindings)
    c_types = [{float: ctypes.c_double, list: ctypes.c_char_p}.get(type(value), ctypes.c_int64) for value in example]
    entry = ctypes.CFUNCTYPE(ctypes.c_int64, *c_types)(callback.address)

    def run(*args: object, owner: object = callback) -> int:  # the code lives as long as its owner
        return int(entry(*map(_passed, args)))

    return run


def _passed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _address(value)
    return _record(value[0]) if isinstance(value, list) else value


def _record(value: object) -> bytes:
    if isinstance(value, tuple):
        return b"".join(map(_record, value))
    return struct.pack("d" if isinstance(value, float) else "q", _passed(value))


def _address(array: np.ndarray) -> int:
    """Do as ``array.ctypes.data``, several times faster. It refuses an array that is not contiguous."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0
