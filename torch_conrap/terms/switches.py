"""Where a user's term changes its formula, and how far rounding can move its value.

A traced term reads both from its graph. Any other is watched while it runs on tensors.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_conrap.graph.elementwise import finite_or
from torch_conrap.terms.autodiff import partial_derivative
from torch_conrap.terms.base import Term, can_compile
from torch_conrap.terms.traced import Traced


class Switches(NamedTuple):
    """Functions of ``x`` that mark every place at which a term can jump."""

    gaps: list[Tensor]  # it can where one changes its sign
    stairs: list[Tensor]  # or passes a whole number


class Sizes(NamedTuple):
    """Sums of ``abs(v * d value / d v)`` over results ``v``. Each tells what a relative error in those does."""

    whole: Tensor
    selected: Tensor  # over the results of `where` alone


def switches_of(term: Term, x: Tensor) -> Switches:
    """Return the switches at ``x``, or none if all the term's operations are continuous."""
    found = Switches([], [])
    for part in term._parts():
        gaps, stairs = part.switches(x) if isinstance(part, Traced) else _watched_switches(part, x)
        found = Switches(found.gaps + gaps, found.stairs + stairs)
    return found


def may_jump(term: Term, like: Tensor) -> bool:
    """Tell whether a term has switches."""
    return any(switches_of(term, like))


def sizes_of(term: Term, x: Tensor) -> Sizes:
    """Return the sizes at ``x``. They see through values that cancel."""
    whole, selected = [], []
    for part in term._parts():
        own = Sizes(*part.sizes(x)) if isinstance(part, Traced) else _watched_sizes(part, x)
        plain = finite_or(torch.abs(part.value(x)), 0.0) + finite_or(torch.abs(x * part.derivative(x)), 0.0)
        whole.append(torch.maximum(finite_or(own.whole, 0.0), plain))
        selected.append(finite_or(own.selected, 0.0))
    return Sizes(reduce(add, whole), reduce(add, selected))


def _by_name(rules: Mapping[str, Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
    return {name: rule for names, rule in rules.items() for name in names.split()}


# From the arguments of PyTorch's functions. Those with a result in whole numbers need no line.
_GAPS = _by_name(
    {
        "lt le gt ge eq ne less less_equal greater greater_equal not_equal isclose": lambda a, b, *_: a - b,
        "sign sgn signbit heaviside bool logical_not": lambda x, *_: x,
        "copysign": lambda _, x: x,
        "threshold": lambda x, level, *_: x - level,
        "hardshrink": lambda x, level=0.5: x.abs() - level,
    }
)
_STAIRS = _by_name(
    {
        "floor ceil trunc fix frac long int": lambda x: x,
        "round": lambda x, decimals=0: x * 10.0**decimals + 0.5,
        "remainder fmod mod floordiv floor_divide": lambda a, b: a / b,
    }
)
# A gap can turn back where one of these changes its sign.
_FOLDS = _by_name({"abs absolute square pow relu": lambda x, *_: x})


class _Watching(TorchFunctionMode):
    """Reports each call of a PyTorch function that returns a tensor."""

    def __init__(self, report: Callable[[str, Sequence[Any], Tensor], None]) -> None:
        super().__init__()
        self.report = report

    def __torch_function__(
        self, function: Callable[..., Any], _: object, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = "floor_divide" if kwargs.get("rounding_mode") else function.__name__
        given = [*args, *[value for key, value in kwargs.items() if key not in ("rounding_mode", "out")]]
        if name.endswith("_") and not name.endswith("__"):  # it is about to overwrite its argument
            given[0] = given[0].clone()
        result = function(*args, **kwargs)
        if isinstance(result, Tensor):
            self.report(name.strip("_"), given, result)
        return result


def _watched_switches(term: Term, x: Tensor) -> Switches:
    found = Switches([], [])
    if can_compile(term.maker()):
        return found
    x = _at_full_shape(term, x)
    folds: list[Tensor] = []

    def report(name: str, args: Sequence[Any], result: Tensor) -> None:
        are_real = [arg.is_floating_point() for arg in args if isinstance(arg, Tensor)]
        if not any(are_real) or (result.dim() < x.dim() and result.shape != x.shape):
            return
        for rules, kept in ((_GAPS, found.gaps), (_STAIRS, found.stairs), (_FOLDS, folds)):
            if name in rules:
                value = rules[name](*[arg.to(x.dtype) if isinstance(arg, Tensor) else arg for arg in args])
                if result.dim() == x.dim():
                    kept.append(value)
                elif rules is not _FOLDS:  # a table has an axis of its own, so count along that
                    found.stairs.append(_per_entry(value.sign() if rules is _GAPS else value.floor(), x))
                return
        if not result.is_floating_point() and result.shape == x.shape:
            found.stairs.append(result.to(x.dtype))

    with _Watching(report):
        term.value(x)
    return Switches(found.gaps + folds, found.stairs) if any(found) else found


def _watched_sizes(term: Term, x: Tensor) -> Sizes:
    if can_compile(term.maker()):
        return Sizes(torch.zeros_like(x), torch.zeros_like(x))
    x = _at_full_shape(term, x)
    whole, selected = [torch.zeros_like(x)], [torch.zeros_like(x)]

    def report(name: str, _: Sequence[Any], result: Tensor) -> None:
        def count(gradient: Tensor) -> None:
            hidden = 1.0 if name.startswith("special_") else 0.0  # `ndtr` is `1 + erf` inside
            size = _per_entry(finite_or(torch.abs(gradient) * (torch.abs(result.detach()) + hidden), 0.0), x)
            coarseness = torch.finfo(result.dtype).eps / torch.finfo(x.dtype).eps
            whole.append(coarseness * size)
            if name in ("where", "softplus"):
                selected.append(size)

        if result.requires_grad:
            result.register_hook(count)

    def value(x: Tensor, *parameters: Tensor) -> Tensor:
        with _Watching(report):
            return term.maker()(*parameters).value(x)

    partial_derivative(value, 0, x, *[parameter.detach() for parameter in term.parameters().values()])
    return Sizes(reduce(add, whole), reduce(add, selected))


def _at_full_shape(term: Term, x: Tensor) -> Tensor:
    return torch.broadcast_tensors(x, *term.parameters().values())[0]


def _per_entry(value: Tensor, x: Tensor) -> Tensor:
    """Sum over the axes that a function has added at the end, or else in front."""
    if value.shape[: x.dim()] == x.shape:
        return value.reshape(*x.shape, -1).sum(-1)
    return value.sum_to_size(x.shape) if value.shape[-x.dim() :] == x.shape else torch.zeros_like(x)
