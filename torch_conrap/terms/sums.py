"""Sums of terms, which ``a + b`` makes."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from math import inf
from operator import add, or_
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from torch_conrap.terms.base import (
    Kink,
    Maker,
    Parameter,
    Requirements,
    Term,
    Traits,
    can_compile,
    is_built_in,
    is_special,
    knowing,
    tilt_of,
    traits_of,
)
from torch_conrap.terms.piecewise import minimiser_across_kinks, polygonal_inverse
from torch_conrap.terms.quadratic import parabola_minimum

Item = TypeVar("Item")


class Summands(NamedTuple):
    """Makes a ``Sum``: each of the ``makers`` takes as many parameters as its size says."""

    makers: tuple[Maker, ...]
    sizes: tuple[int, ...]
    is_built_in: bool
    can_compile: bool

    def __call__(self, *values: Parameter) -> "Sum":
        parts = []
        start = 0
        for make, size in zip(self.makers, self.sizes, strict=True):
            parts.append(make(*values[start : start + size]))
            start += size
        return Sum(*parts)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, if the sum ``can_compile``."""
        return tuple([_prefix(at) + name for at, make in enumerate(self.makers) for name in make.names])  # type: ignore[attr-defined]

    def is_special(self, parameter: str, number: float) -> bool:
        """Tell whether a value of a parameter is worth a kernel of its own."""
        at, name = _located(parameter)
        return is_special(self.makers[at], name, number)


def summands(makers: Sequence[Maker], sizes: Sequence[int]) -> Summands:
    """Return the maker of a sum."""
    are_built_in = [is_built_in(make) for make in makers]
    compile_all = [can_compile(make) for make in makers]
    return Summands(tuple(makers), tuple(sizes), all(are_built_in), all(compile_all))


class Sum(Term):
    """The sum of its ``parts``, none of which is a sum. A parameter is named as in ``parts[1].scale``."""

    def __init__(self, *terms: Term) -> None:
        self.parts = tuple([part for term in terms for part in term._parts()])
        shared = [_prefix(at) + name for at, part in enumerate(self.parts) for name in part.per_problem]
        self.per_problem = tuple(shared)  # type: ignore[misc]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def value(self, x: Tensor) -> Tensor:
        return reduce(add, [part.value(x) for part in self.parts])

    def derivative(self, x: Tensor) -> Tensor:
        return reduce(add, [part.derivative(x) for part in self.parts])

    def second_derivative(self, x: Tensor) -> Tensor:
        return reduce(add, [part.second_derivative(x) for part in self._curved() or self.parts[:1]])

    def compliance(self, x: Tensor) -> Tensor:
        curved = self._curved()
        return curved[0].compliance(x) if len(curved) == 1 else super().compliance(x)

    def has_inverse(self) -> bool:
        curved = self._curved()
        if len(curved) == 1:
            return curved[0].has_inverse()
        return all([is_built_in(part.maker()) and traits_of(part).is_quadratic for part in curved])  # noqa: C419

    def inverse(self, slope: Tensor) -> Tensor:
        curved = self._curved()
        straight = [part for part in self.parts if traits_of(part).is_polygonal]
        if not self.has_inverse():
            raise NotImplementedError("this sum has no formula for its inverse")
        if not curved:
            return polygonal_inverse(straight, slope)

        def curved_inverse(rest: Tensor) -> Tensor:
            if len(curved) == 1:
                return curved[0].inverse(rest)
            parabola = Sum(*curved)
            zero = torch.zeros_like(rest)
            return parabola_minimum(rest - parabola.derivative(zero), parabola.second_derivative(zero))

        if not straight:
            return curved_inverse(slope)
        return minimiser_across_kinks(straight, lambda own: curved_inverse(slope - own), slope)

    def domain(self) -> tuple[Tensor | float, Tensor | float]:
        left: Tensor | float = -inf
        right: Tensor | float = inf
        for part in self.parts:
            low, high = part.domain()
            left, right = _larger(left, low), -_larger(-right, -high)
        return left, right

    def requirements(self) -> Requirements:
        return _prefixed([part.requirements() for part in self.parts])

    def value_partial(self, name: str, x: Tensor) -> Tensor:
        at, own_name = _located(name)
        return self.parts[at].value_partial(own_name, x)

    def derivative_partial(self, name: str, x: Tensor) -> Tensor:
        at, own_name = _located(name)
        return self.parts[at].derivative_partial(own_name, x)

    def is_infinite_at(self, x: Tensor) -> Tensor | None:
        return _combined(or_, [part.is_infinite_at(x) for part in self.parts])

    def is_padding(self) -> Tensor | None:
        return _combined(or_, [part.is_padding() for part in self.parts])

    def parameters(self) -> dict[str, Parameter]:
        return _prefixed([part.parameters() for part in self.parts])

    def maker(self) -> Maker:
        sizes = [len(part.parameters()) for part in self.parts]
        return cast(Maker, summands([part.maker() for part in self.parts], sizes))

    def _recipe(self) -> tuple[Maker, dict[str, Parameter]]:
        return Sum, {f"part{at}": part for at, part in enumerate(self.parts)}

    def _parts(self) -> tuple[Term, ...]:
        return self.parts

    def _kinks(self) -> list[Kink]:
        return [kink for part in self.parts for kink in part._kinks()]

    def _places(self) -> list[str]:
        return [_prefix(at) + name for at, part in enumerate(self.parts) for name in part._places()]

    def _end_partial(self, name: str, x: Tensor) -> Tensor | None:
        at, own_name = _located(name)
        pace = self.parts[at]._end_partial(own_name, x)
        if pace is None:
            return None
        for end in [end for part in self.parts[:at] for end in part.domain()]:  # of equal ends the first counts
            pace = torch.where(x == end, 0.0, pace)
        return pace

    def _tilt(self) -> Tensor | None:
        return _combined(add, [tilt_of(part) for part in self.parts])

    def _know(self, numbers: Mapping[str, float]) -> None:
        self._numbers = numbers
        by_part: list[dict[str, float]] = [{} for _ in self.parts]
        for name, value in numbers.items():
            at, own_name = _located(name)
            by_part[at][own_name] = value
        for part, own in zip(self.parts, by_part, strict=True):
            knowing(part, own)

    def _traits(self) -> Traits:
        each = [traits_of(part) for part in self.parts]
        return Traits(
            is_quadratic=all([own.is_quadratic for own in each]),  # noqa: C419
            is_linear=all([own.is_linear for own in each]),  # noqa: C419
            is_polygonal=not self._curved(),
            is_piecewise_quadratic=all([own.is_quadratic or own.is_polygonal for own in each]),  # noqa: C419
        )

    def _curved(self) -> list[Term]:
        return [part for part in self.parts if not traits_of(part).is_polygonal]


def _prefix(at: int) -> str:
    return f"parts[{at}]."


def _located(name: str) -> tuple[int, str]:
    """Return the part that a parameter belongs to, and its name there."""
    prefix, own_name = name.split("].", 1)
    return int(prefix.removeprefix("parts[")), own_name


def _prefixed(each: Sequence[Mapping[str, Item]]) -> dict[str, Item]:
    return {_prefix(at) + name: value for at, own in enumerate(each) for name, value in own.items()}


def _combined(operation: Callable[[Tensor, Tensor], Tensor], values: Sequence[Tensor | None]) -> Tensor | None:
    given = [value for value in values if value is not None]
    return reduce(operation, given) if given else None


def _larger(one: Tensor | float, other: Tensor | float) -> Tensor | float:
    """Return the maximum of numbers or tensors. That of two numbers stays a number."""
    if isinstance(one, (int, float)):
        return max(one, other) if isinstance(other, (int, float)) else torch.clamp(other, min=one)
    return torch.clamp(one, min=other)
