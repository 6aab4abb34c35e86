"""What the Numba code needs beyond the language: raw memory, atomics and indirect calls."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, overload

from torch_conrap.backends.cpu.instructions import INTEGER


def viewer(kind: types.Type) -> Any:
    """Return a function that reads an address as a Numba pointer or record type."""

    @intrinsic
    def view(_: object, address: object) -> object:
        return kind(types.int64), lambda context, builder, _, values: builder.inttoptr(
            values[0], context.get_value_type(kind)
        )

    return view


doubles, integers = (viewer(types.CPointer(kind)) for kind in (types.float64, types.int64))


def reserver(size: int, *, zeroed: bool = False) -> Callable[[], int]:
    """Return a function that gives the address of ``size`` bytes on its caller's stack, aligned for any vector."""

    @intrinsic
    def reserve(_: object) -> object:
        def emit(_: object, builder: ir.IRBuilder, *__: object) -> ir.Value:
            with builder.goto_entry_block():
                memory = builder.alloca(ir.IntType(8), size)
                memory.align = 64
            if zeroed:
                cgutils.memset(builder, memory, INTEGER(size), 0)
            return builder.ptrtoint(memory, INTEGER)

        return types.int64(), emit

    return reserve


@intrinsic
def fetch_add(_: object, address: object, amount: object) -> object:
    """Add to the integer at ``address`` atomically, and return what it was."""

    def emit(_: object, builder: ir.IRBuilder, __: object, values: Sequence[ir.Value]) -> ir.Value:
        return builder.atomic_rmw("add", builder.inttoptr(values[0], INTEGER.as_pointer()), values[1], "monotonic")

    return types.int64(types.int64, types.int64), emit


def caller(signature: Signature) -> Callable[[int, tuple[int, ...]], int]:
    """Return a function that calls the C function at an address, given its arguments as a tuple."""

    @intrinsic
    def call(_: object, address: object, arguments: object) -> object:
        def emit(context: BaseContext, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value | None:
            is_void = signature.return_type == types.void
            result = ir.VoidType() if is_void else context.get_value_type(signature.return_type)
            function = ir.FunctionType(result, [context.get_value_type(kind) for kind in signature.args])
            pointer = builder.inttoptr(values[0], function.as_pointer())
            returned = builder.call(pointer, cgutils.unpack_tuple(builder, values[1]))
            return None if is_void else returned

        return signature.return_type(types.int64, types.Tuple(signature.args)), emit

    return call


@intrinsic
def claim(_: object, counter: types.CPointer) -> object:
    """Add 1 to an integer atomically, and return what it was."""
    return types.int64(counter), lambda _, builder, __, values: builder.atomic_rmw(
        "add", values[0], INTEGER(1), "monotonic"
    )


@intrinsic
def call_back(_: object, address: object, value: object) -> object:
    """Call the C function of one integer at an address."""
    kind = ir.FunctionType(INTEGER, [INTEGER]).as_pointer()
    return types.int64(types.int64, types.int64), lambda _, builder, __, values: builder.call(
        builder.inttoptr(values[0], kind), values[1:]
    )


@intrinsic
def _advanced(_: object, pointer: types.CPointer, places: object) -> object:
    return pointer(pointer, types.int64), lambda _, builder, __, values: builder.gep(values[0], [values[1]])


@overload(operator.getitem, strict=False)
def _tail(pointer: Any, part: Any) -> Any:
    """Let ``pointer[start:]`` mean what it does for an array."""
    if isinstance(pointer, types.CPointer) and isinstance(part, types.SliceType):
        return lambda pointer, part: _advanced(pointer, part.start)
    return None
