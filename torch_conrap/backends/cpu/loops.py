"""Compiling plain loops over flat arrays, for bookkeeping in which each step waits for the one before."""

import ctypes
import struct
from collections.abc import Callable
from functools import cache, wraps
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

Parameters = ParamSpec("Parameters")
Job = TypeVar("Job")
Floats = NDArray[np.float64]
Places = NDArray[np.int64]
Codes = NDArray[np.int8]  # flags too, since a compiled loop takes no array of booleans
# A Python function that a loop can `call_back`, by the address of this wrapper.
CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


def compiled(function: Callable[Parameters, int]) -> Callable[Parameters, int]:
    """Compile a function on its first call. It takes numbers and contiguous arrays, of the same types each time.

    A named tuple of those comes in a list of one, which is a pointer to it.
    The function may only index the arrays or take their tails, and call plain functions that do no more.
    """
    ready: list[Callable[..., int]] = []

    @wraps(function)
    def call(*args: Parameters.args, **_: Parameters.kwargs) -> int:
        if _is_interpreted():
            with np.errstate(all="ignore"):
                return function(*args)  # type: ignore[call-arg]
        if not ready:
            c_types = [{float: ctypes.c_double, list: ctypes.c_char_p}.get(type(x), ctypes.c_int64) for x in args]
            address = _address_of_code(function, args, is_inlined=True)
            ready.append(ctypes.CFUNCTYPE(ctypes.c_int64, *c_types)(address))
        return ready[0](*map(_passed, args))

    return call


def on_threads(function: Callable[[list[Job]], int]) -> Callable[[Job, int], None]:
    """Compile a large loop as ``compiled`` does. Some threads then run it at once, and ``claim`` their work.

    Its job is a named tuple with no others in it.
    """
    ready: list[Callable[[Job, int], None]] = []

    def call(job: Job, threads: int) -> None:
        if _is_interpreted():
            with np.errstate(all="ignore"):
                function([job])
            return
        if not ready:
            ready.append(_launcher(_address_of_code(function, ([job],), is_inlined=False), job))
        ready[0](job, threads)

    return call


def _launcher(address: int, example: Any) -> Callable[[Any, int], None]:
    from torch_conrap.backends.cpu.threads import run_at

    entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)(address)
    pack = struct.Struct("".join(["d" if isinstance(value, float) else "q" for value in example])).pack
    arrays = [at for at, value in enumerate(example) if isinstance(value, np.ndarray)]

    def launch(job: Any, threads: int) -> None:
        values = list(job)
        for at in arrays:
            values[at] = _address(values[at])
        if threads > 1:
            run_at(address, pack(*values), threads)
        else:
            entry(pack(*values))

    return launch


def available_threads() -> int:
    """Return how many a loop may run on."""
    from torch_conrap.backends.cpu.threads import available

    return available()


def address_of(callback: Any) -> int:
    """Return where a ``CALLBACK`` is."""
    return ctypes.c_int64.from_buffer(callback).value


def claim(counter: Places) -> int:
    """Return the first value of an array, and add 1 to it. No two threads get the same."""
    counter[0] += 1
    return int(counter[0]) - 1


def call_back(address: int, value: int) -> int:
    """Call a ``CALLBACK``."""
    return int(CALLBACK(int(address))(value))


@cache
def _is_interpreted() -> bool:
    import numba  # which is slow, so it waits for the first use

    return bool(numba.config.DISABLE_JIT)


_OWNERS: list[object] = []  # compiled code lives as long as its owner


def _address_of_code(function: Callable[..., int], example: tuple[object, ...], *, is_inlined: bool) -> int:
    import numba

    from torch_conrap.backends.cpu import compiling, intrinsics

    def kind_of(value: Any) -> numba.types.Type:
        if isinstance(value, list):
            return numba.types.CPointer(kind_of(value[0]))
        if isinstance(value, tuple):
            return numba.types.BaseTuple.from_types([*map(kind_of, value)], type(value))
        if isinstance(value, np.ndarray):
            return numba.types.CPointer(numba.from_dtype(value.dtype))
        return numba.typeof(value)

    subroutines: dict[object, object] = {claim: intrinsics.claim, call_back: intrinsics.call_back}
    sources = []  # Numba watches one file, and these may be in others

    def called_by(caller: Callable[..., object]) -> dict[str, object]:
        code = caller.__code__
        used = {name: caller.__globals__.get(name) for name in code.co_names}
        values = [getattr(value, "_fields", value) for value in used.values()]
        constants = [value for value in values if isinstance(value, (int, float, tuple))]
        sources.append((code.co_code, code.co_consts, code.co_names, constants))
        return {name: subroutine(helper) for name, helper in used.items() if isinstance(helper, FunctionType)}

    def subroutine(helper: FunctionType) -> object:
        if helper not in subroutines:
            compile_it = compiling.inlined if is_inlined else compiling.linked
            subroutines[helper] = compile_it(compiling.bound(helper, called_by(helper)))
        return subroutines[helper]

    bindings = called_by(function)
    signature = numba.types.int64(*map(kind_of, example))
    callback = compiling.compile_callback(function, signature, variant=repr(sources), bindings=bindings)
    _OWNERS.append(callback)
    return callback.address


def _passed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _address(value)
    return _record(value[0]) if isinstance(value, list) else value


def _record(values: Any) -> bytes:
    return b"".join(
        [
            _record(value) if isinstance(value, tuple) else struct.pack("d" if isinstance(value, float) else "q", value)
            for value in map(_passed, values)
        ]
    )


def _address(array: np.ndarray) -> int:
    """Do as ``array.ctypes.data``, several times faster. It refuses an array that is not contiguous."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0
