"""A SIMD register that behaves like a tensor, so that running a formula on it writes that formula's machine code.

This is how the kernels share every formula with the tensor backend, and why they are vector code whatever
LLVM's own vectoriser thinks of them.
"""

import operator
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from math import inf
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils

from torch_conrap.backends.cpu import elementary
from torch_conrap.graph.elementwise import map_leaves

SINGLE, DOUBLE, INTEGER, WORD, BIT = ir.FloatType(), ir.DoubleType(), ir.IntType(64), ir.IntType(32), ir.IntType(1)
# The sign of zero is the one liberty taken: it lets a constant 0 fold away. NaN and infinity stay exact.
_FLAGS = ("nsz",)
# Within `choose` or `iterate`, the lanes whose results will be used. No other lane makes a branch run.
_in_use: ContextVar["Lanes | bool"] = ContextVar("in_use", default=True)


def repeat(builder: ir.IRBuilder, scalar: ir.Value, width: int) -> ir.Value:
    """Return a vector that has ``scalar`` in every lane."""
    first = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, width), None), scalar, WORD(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(WORD, width), None))


def call_intrinsic(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """Call the form of an LLVM intrinsic for the type of its result, or without one of its first argument."""
    kind = arguments[0].type if result == ir.VoidType() else result
    suffix = f"v{kind.count}{kind.element.intrinsic_name}" if isinstance(kind, ir.VectorType) else kind.intrinsic_name
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), arguments)


def _arithmetic(instruction: str, fold: Any, *, reflected: bool = False) -> Callable[["Lanes", Any], "Lanes"]:
    def apply(self: "Lanes", other: Any) -> "Lanes":
        a, b = (self.lift(other), self) if reflected else (self, self.lift(other))
        if a.known is not None and b.known is not None:
            with np.errstate(all="ignore"):
                return self.lift(float(fold(np.float64(a.known), b.known)))
        return self.wrap(getattr(self.builder, instruction)(a.value, b.value, flags=_FLAGS))

    return apply


# LLVM rewrites tests against infinity into slow bit tests. The same tests against the largest float stay fast.
_AGAINST_LARGEST = {("<", inf): "<=", ("==", inf): ">", (">", -inf): ">=", ("==", -inf): "<"}


def _comparison(symbol: str, fold: Any) -> Callable[["Lanes", Any], Any]:
    def apply(self: "Lanes", other: Any) -> "Lanes":
        other, test = self.lift(other), symbol
        if self.known is not None and other.known is not None:
            return self.lift(fold(self.known, other.known))
        if (symbol, other.known) in _AGAINST_LARGEST:
            largest = torch.finfo(self.dtype).max
            test, other = _AGAINST_LARGEST[symbol, other.known], self.lift(largest if other.known > 0 else -largest)
        compare = self.builder.fcmp_unordered if test == "!=" else self.builder.fcmp_ordered
        return self.wrap(compare(test, self.value, other.value))

    return apply


class Lanes:
    """An LLVM value: a float or a boolean, or a vector of either.

    ``real`` is the floating type of the formula that it belongs to. A constant is also ``known``,
    so that the side of a selection that it rules out is dropped at once.
    """

    def __init__(self, builder: ir.IRBuilder, value: ir.Value, real: ir.Type = DOUBLE, known: Any = None) -> None:
        self.builder, self.value, self.real, self.known = builder, value, real, known
        self.width = value.type.count if isinstance(value.type, ir.VectorType) else 1
        self.dtype = torch.float64 if real == DOUBLE else torch.float32

    def wrap(self, value: ir.Value) -> "Lanes":
        """Return another value of the same formula."""
        return Lanes(self.builder, value, self.real)

    def shaped(self, element: ir.Type) -> ir.Type:
        """Return the type with as many lanes of ``element``."""
        return element if self.width == 1 else ir.VectorType(element, self.width)

    def constant(self, element: ir.Type, number: float) -> ir.Constant:
        """Return ``number`` in every lane."""
        return ir.Constant(self.shaped(element), number if self.width == 1 else [number] * self.width)

    def lift(self, other: Any) -> "Lanes":
        """Return a Python number as lanes."""
        if isinstance(other, Lanes):
            return other
        element, known = (BIT, other) if isinstance(other, bool) else (self.real, float(other))
        return Lanes(self.builder, self.constant(element, known), self.real, known)

    def to(self, real: ir.Type) -> "Lanes":
        """Return floats widened or rounded to ``real``."""
        if real == self.real:
            return self
        convert = self.builder.fpext if real == DOUBLE else self.builder.fptrunc
        return Lanes(self.builder, convert(self.value, self.shaped(real)), real, self.known)

    def call(self, intrinsic: str, *others: Any) -> "Lanes":
        """Apply one of LLVM's floating-point intrinsics."""
        arguments = [self.value, *(self.lift(other).value for other in others)]
        return self.wrap(call_intrinsic(self.builder, intrinsic, self.value.type, *arguments))

    __add__ = __radd__ = _arithmetic("fadd", operator.add)
    __mul__ = __rmul__ = _arithmetic("fmul", operator.mul)
    __sub__ = _arithmetic("fsub", operator.sub)
    __rsub__ = _arithmetic("fsub", operator.sub, reflected=True)
    __truediv__ = _arithmetic("fdiv", operator.truediv)
    __rtruediv__ = _arithmetic("fdiv", operator.truediv, reflected=True)
    __lt__, __le__ = _comparison("<", operator.lt), _comparison("<=", operator.le)
    __gt__, __ge__ = _comparison(">", operator.gt), _comparison(">=", operator.ge)
    __eq__, __ne__ = _comparison("==", operator.eq), _comparison("!=", operator.ne)

    def __neg__(self) -> "Lanes":
        return self.wrap(self.builder.fneg(self.value, flags=_FLAGS)) if self.known is None else 0 - self

    def __abs__(self) -> "Lanes":
        return self.call("fabs") if self.known is None else self.lift(abs(self.known))

    def __pow__(self, exponent: Any) -> "Lanes":
        return _in_double(elementary.power)(self, self.lift(exponent))

    def __and__(self, other: Any) -> "Lanes":
        other = self.lift(other)
        if self.known is None and other.known is None:
            return self.wrap(self.builder.and_(self.value, other.value))
        return self if self.known is False or other.known is True else other

    def __or__(self, other: Any) -> "Lanes":
        other = self.lift(other)
        if self.known is None and other.known is None:
            return self.wrap(self.builder.or_(self.value, other.value))
        return self if self.known is True or other.known is False else other

    def __invert__(self) -> "Lanes":
        if self.known is not None:
            return self.lift(not self.known)
        return self.wrap(self.builder.xor(self.value, self.constant(BIT, True)))

    def __bool__(self) -> bool:
        raise TypeError("a formula that the kernels compile cannot branch on data; use torch.where")

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Sequence[Any] = (), kwargs: Any = None) -> "Lanes":
        return _FUNCTIONS[function](*args, **(kwargs or {}))

    def first(self) -> "Lanes":
        """Return the first lane alone."""
        return self.wrap(self.builder.extract_element(self.value, WORD(0)))

    def bits(self) -> ir.Value:
        """Return boolean lanes as the bits of an integer."""
        return self.builder.bitcast(self.value, ir.IntType(self.width))

    def any(self) -> ir.Value:
        """Return the bit that says whether any lane is true."""
        return self.builder.icmp_unsigned("!=", self.bits(), ir.IntType(self.width)(0))

    def choose(self, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        """Select by these lanes, and run each side only when some lane needs it. See ``elementwise.choose``."""
        return map_leaves(lambda a, b: _where(self, a, b), self._if_any(if_true), (~self)._if_any(if_false))

    def iterate(self, step: Callable[[Any], Any], start: Any) -> Any:
        """Repeat ``step`` until the state is ``done`` in every lane. See ``elementwise.iterate``."""
        builder, entry = self.builder, self.builder.block
        head, body, end = (builder.append_basic_block(name) for name in ("head", "body", "end"))
        builder.branch(head)
        builder.position_at_end(head)
        state = map_leaves(lambda value: self._phi(value, entry), start)
        going = ~state.done & _in_use.get()
        builder.cbranch(going.any(), body, end)
        builder.position_at_end(body)
        following = going._alone_in_use(lambda: step(state))
        map_leaves(lambda phi, value: phi.value.add_incoming(value.value, builder.block), state, following)
        builder.branch(head)
        builder.position_at_end(end)
        return state

    def _if_any(self, side: Callable[[], Any]) -> Any:
        """Return ``side()``, which is undefined in the lanes that are false."""
        builder, needed = self.builder, self & _in_use.get()
        skipping = builder.block
        with builder.if_then(needed.any()):
            result = needed._alone_in_use(side)
            taken = builder.block
        merged = map_leaves(lambda value: self._phi(value, taken), result)
        map_leaves(lambda phi: phi.value.add_incoming(phi.value.type(ir.Undefined), skipping), merged)
        return merged

    def _alone_in_use(self, formula: Callable[[], Any]) -> Any:
        before = _in_use.set(self)
        try:
            return formula()
        finally:
            _in_use.reset(before)

    def _phi(self, incoming: "Lanes", block: ir.Block) -> "Lanes":
        phi = self.builder.phi(incoming.value.type)
        phi.add_incoming(incoming.value, block)
        return self.wrap(phi)


def _where(condition: Lanes, a: Any, b: Any) -> Lanes:
    a, b = condition.lift(a), condition.lift(b)
    if condition.known is not None or (a.known is not None and a.known == b.known):
        return a if condition.known else b
    return condition.wrap(condition.builder.select(condition.value, a.value, b.value))


def _clamp(x: Lanes, min: Any = None, max: Any = None) -> Lanes:
    # In this order each is one instruction, and a NaN in x stays.
    x = x if min is None else _where(x < min, min, x)
    return x if max is None else _where(x > max, max, x)


def _in_double(function: Callable[..., Lanes]) -> Callable[..., Lanes]:
    """Extend a function that is written for float64 to float32."""
    return lambda x, *others: function(x.to(DOUBLE), *(other.to(DOUBLE) for other in others)).to(x.real)


_FUNCTIONS: dict[Any, Callable[..., Lanes]] = {
    torch.where: _where,
    torch.clamp: _clamp,
    torch.maximum: lambda a, b: _clamp(a, min=b),
    torch.minimum: lambda a, b: _clamp(a, max=b),
    torch.abs: abs,
    torch.sqrt: lambda x: x.call("sqrt"),
    torch.sign: lambda x: _where(x > 0, 1.0, _where(x < 0, -1.0, 0.0)),
    torch.isnan: lambda x: x != x,
    torch.isfinite: lambda x: abs(x) < inf,
    torch.zeros_like: lambda x: x.lift(0.0),
    torch.ones_like: lambda x: x.lift(1.0),
    torch.exp: _in_double(elementary.exp),
    torch.expm1: _in_double(elementary.expm1),
    torch.log: _in_double(elementary.log),
    torch.log1p: _in_double(elementary.log1p),
    torch.sigmoid: _in_double(lambda x: 1 / (1 + elementary.exp(-x))),
}
