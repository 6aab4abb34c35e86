"""A value that behaves like a tensor, so that running a formula on it records the formula."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import inf, log
from typing import Any, Protocol, TypeAlias, cast

import torch
from torch import Tensor
from torch.nn import functional

Argument: TypeAlias = "Symbol | Tensor | float"


class UntraceableError(TypeError):
    """A function does something that a graph cannot hold. The message names the operation."""


class Recorder(Protocol):
    """What symbols report their operations to."""

    dtype: torch.dtype

    def constant(self, value: Any) -> object:
        """Return the node of a value that is no symbol."""

    def apply(self, op: str, *args: Any) -> object:
        """Return the node of an elementwise operation."""


class Symbol:
    """A ``node`` of a ``recorder``, with the operators and the elementwise methods of a tensor."""

    __array_ufunc__ = None  # makes a NumPy number on the left defer to these operators

    def __init__(self, recorder: Recorder, node: Any) -> None:
        self.recorder = recorder
        self.node = node
        self.dtype = recorder.dtype

    def lift(self, value: Argument) -> "Symbol":
        """Return a number as a symbol of the same recorder."""
        return value if isinstance(value, Symbol) else Symbol(self.recorder, self.recorder.constant(value))

    def as_tensor(self) -> Tensor:
        """Return this very symbol, under the type that formulas are annotated with."""
        return cast(Tensor, self)

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., object],
        _: object,
        args: Sequence[Argument] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> "Symbol":
        name = function.__name__
        if function is Tensor.where:
            return apply("where", args[1], args[0], *args[2:])
        if name not in FUNCTIONS:
            raise UntraceableError(name)
        return FUNCTIONS[name](*args, **(kwargs or {}))

    def __getattr__(self, name: str) -> Callable[..., "Symbol"]:
        if name.startswith("__"):
            raise AttributeError(name)
        if name == "where":  # the method has its condition second
            return lambda condition, other: apply("where", condition, self, other)
        if name not in FUNCTIONS:
            raise UntraceableError(name)
        return partial(FUNCTIONS[name], self)

    def __bool__(self) -> bool:
        raise UntraceableError("a branch on data")

    def __add__(self, other: Argument) -> "Symbol":
        return apply("add", self, other)

    def __radd__(self, other: Argument) -> "Symbol":
        return apply("add", other, self)

    def __sub__(self, other: Argument) -> "Symbol":
        return apply("sub", self, other)

    def __rsub__(self, other: Argument) -> "Symbol":
        return apply("sub", other, self)

    def __mul__(self, other: Argument) -> "Symbol":
        return apply("mul", self, other)

    def __rmul__(self, other: Argument) -> "Symbol":
        return apply("mul", other, self)

    def __truediv__(self, other: Argument) -> "Symbol":
        return apply("div", self, other)

    def __rtruediv__(self, other: Argument) -> "Symbol":
        return apply("div", other, self)

    def __pow__(self, other: Argument) -> "Symbol":
        return apply("pow", self, other)

    def __rpow__(self, other: Argument) -> "Symbol":
        return apply("pow", other, self)

    def __neg__(self) -> "Symbol":
        return apply("neg", self)

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> "Symbol":
        return apply("abs", self)

    def __lt__(self, other: Argument) -> "Symbol":
        return apply("lt", self, other)

    def __le__(self, other: Argument) -> "Symbol":
        return apply("le", self, other)

    def __gt__(self, other: Argument) -> "Symbol":
        return apply("lt", other, self)

    def __ge__(self, other: Argument) -> "Symbol":
        return apply("le", other, self)

    def __eq__(self, other: Argument) -> "Symbol":  # type: ignore[override]
        return apply("eq", self, other)

    def __ne__(self, other: Argument) -> "Symbol":  # type: ignore[override]
        return apply("ne", self, other)

    def __and__(self, other: Argument) -> "Symbol":
        return apply("and", self, other)

    def __or__(self, other: Argument) -> "Symbol":
        return apply("or", self, other)

    def __invert__(self) -> "Symbol":
        return apply("not", self)


def apply(op: str, *args: Argument) -> Symbol:
    """Record an operation on symbols and numbers."""
    some = [arg for arg in args if isinstance(arg, Symbol)][0]  # noqa: RUF015  (Dynamo traces lists, not `next`)
    return Symbol(some.recorder, some.recorder.apply(op, *[some.lift(arg).node for arg in args]))


def _clamp(x: Argument, min: "Argument | None" = None, max: "Argument | None" = None) -> Symbol:
    x = x if min is None else apply("maximum", x, min)
    return cast(Symbol, x) if max is None else apply("minimum", x, max)


def _softplus(x: Symbol, beta: Argument = 1, threshold: Argument = 20) -> Symbol:
    return apply("where", x * beta > threshold, x, apply("log1p", apply("exp", x * beta)) / beta)


def _logaddexp(a: Argument, b: Argument) -> Symbol:
    # Selections, and not `abs`, so that the derivatives are right where the two are equal.
    larger, smaller = apply("where", apply("lt", b, a), a, b), apply("where", apply("lt", b, a), b, a)
    return apply("where", abs(larger) == inf, larger, larger + apply("log1p", apply("exp", smaller - larger)))


def _xlogy(x: Argument, y: Argument) -> Symbol:
    some = y if isinstance(y, Symbol) else cast(Symbol, x)
    x, y = some.lift(x), some.lift(y)
    return apply("where", (x == 0) & (y == y), 0.0, x * apply("log", y))


def _to(x: Symbol, dtype: object) -> Symbol:
    if dtype != x.dtype:
        raise UntraceableError("to")
    return x + 0


def _named(op: str, *, reflected: bool = False) -> Callable[..., Symbol]:
    return (lambda a, b: apply(op, b, a)) if reflected else (lambda *args: apply(op, *args))


# By the name of PyTorch's function or method.
FUNCTIONS: dict[str, Callable[..., Symbol]] = {
    **{
        name: _named(op)
        for op, names in {
            "add": ["__add__", "__radd__"],
            "sub": ["subtract", "__sub__"],
            "mul": ["multiply", "__mul__", "__rmul__"],
            "div": ["divide", "true_divide", "__truediv__"],
            "pow": ["__pow__"],
            "neg": ["negative"],
            "abs": ["absolute"],
            "sigmoid": ["special_expit"],
            "expm1": ["special_expm1"],
            "log1p": ["special_log1p"],
            "lt": ["less", "__lt__"],
            "le": ["less_equal", "__le__"],
            "eq": ["__eq__"],
            "ne": ["not_equal", "__ne__"],
            "and": ["logical_and", "__and__"],
            "or": ["logical_or", "__or__"],
            "not": ["logical_not"],
            **{op: [] for op in "sign floor sqrt exp log tanh sinh cosh hypot maximum minimum where".split()},  # noqa: SIM905
        }.items()
        for name in (op, *names)
    },
    **{name: _named("lt", reflected=True) for name in ("gt", "greater", "__gt__")},
    **{name: _named("le", reflected=True) for name in ("ge", "greater_equal", "__ge__")},
    **dict.fromkeys(("clamp", "clip"), _clamp),
    **dict.fromkeys(("xlogy", "special_xlogy"), _xlogy),
    **dict.fromkeys(("logsigmoid", functional.logsigmoid.__name__), lambda x: -_logaddexp(x.lift(0.0), -x)),
    "max": lambda a, b: apply("maximum", a, b),
    "min": lambda a, b: apply("minimum", a, b),
    "clamp_min": lambda x, min: _clamp(x, min=min),
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "relu": lambda x, inplace=False: _clamp(x, min=0.0),
    "heaviside": lambda x, values: apply("where", x == 0, values, x > 0),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "exp2": lambda x: 2**x,
    "log2": lambda x: apply("log", x) / log(2),
    "log10": lambda x: apply("log", x) / log(10),
    "softplus": _softplus,
    "logaddexp": _logaddexp,
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == inf,
    "isfinite": lambda x: abs(x) < inf,
    **dict.fromkeys(("clone", "contiguous", "float", "double"), lambda x: x + 0),
    "type_as": lambda x, _: x + 0,
    "to": _to,
    "zeros_like": lambda x: x.lift(0.0),
    "ones_like": lambda x: x.lift(1.0),
    "full_like": lambda x, fill_value: x.lift(fill_value),
}
