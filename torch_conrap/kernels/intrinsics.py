"""What the Numba driver needs beyond the language: shared formulas, raw memory, atomics and indirect calls."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_conrap.kernels.lanes import BIT, DOUBLE, INTEGER, Lanes


def traced(formula: Callable[..., Any]) -> Any:
    """Make a formula on tensors callable from Numba, on floats, booleans and named tuples of them."""

    @intrinsic
    def call(_: Any, *arguments: Any) -> Any:
        packed = types.StarArgTuple.from_types([types.unliteral(kind) for kind in arguments])
        # A dry run in a scratch function tells the type of the result.
        scratch = ir.IRBuilder(
            ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "scratch").append_basic_block()
        )
        result_type = _type_of(formula(*_unpack(scratch, packed, None)))

        def emit(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
            return _pack(context, builder, result_type, formula(*_unpack(builder, packed, values[0])))

        return result_type(packed), emit

    return call


def _unpack(builder: ir.IRBuilder, kind: Any, value: ir.Value | None) -> Any:
    if not isinstance(kind, types.BaseTuple):
        return Lanes(builder, ir.Constant(BIT if kind == types.boolean else DOUBLE, None) if value is None else value)
    fields = [
        _unpack(builder, field, None if value is None else builder.extract_value(value, at))
        for at, field in enumerate(kind)
    ]
    return kind.instance_class(*fields) if isinstance(kind, types.BaseNamedTuple) else tuple(fields)


def _type_of(result: Any) -> Any:
    if isinstance(result, Lanes):
        return types.boolean if result.value.type == BIT else types.float64
    return types.BaseTuple.from_types([_type_of(field) for field in result], type(result))


def _pack(context: Any, builder: ir.IRBuilder, kind: Any, result: Any) -> ir.Value:
    if isinstance(result, Lanes):
        return result.value
    return context.make_tuple(
        builder, kind, [_pack(context, builder, *pair) for pair in zip(kind, result, strict=True)]
    )


def viewer(kind: Any) -> Any:
    """Return a function that reads an address as a Numba pointer or record type."""

    @intrinsic
    def view(_: Any, address: Any) -> Any:
        return kind(types.int64), lambda context, builder, _, values: builder.inttoptr(
            values[0], context.get_value_type(kind)
        )

    return view


doubles, singles, integers = (viewer(types.CPointer(kind)) for kind in (types.float64, types.float32, types.int64))


def reserver(words: int) -> Any:
    """Return a function that gives the address of ``words`` 8-byte words on its caller's stack."""

    @intrinsic
    def reserve(_: Any) -> Any:
        def emit(_: Any, builder: ir.IRBuilder, *__: Any) -> ir.Value:
            with builder.goto_entry_block():
                return builder.ptrtoint(builder.alloca(INTEGER, words), INTEGER)

        return types.int64(), emit

    return reserve


@intrinsic
def fetch_add(_: Any, address: Any, amount: Any) -> Any:
    """Add to the integer at ``address`` atomically, and return what it was."""

    def emit(_: Any, builder: ir.IRBuilder, __: Any, values: Any) -> ir.Value:
        return builder.atomic_rmw("add", builder.inttoptr(values[0], INTEGER.as_pointer()), values[1], "monotonic")

    return types.int64(types.int64, types.int64), emit


def caller(signature: Any) -> Any:
    """Return a function that calls the C function at an address, given its arguments as a tuple."""

    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> None:
            function = ir.FunctionType(ir.VoidType(), [context.get_value_type(kind) for kind in signature.args])
            builder.call(builder.inttoptr(values[0], function.as_pointer()), cgutils.unpack_tuple(builder, values[1]))

        return types.void(types.int64, types.Tuple(signature.args)), emit

    return call
