"""The base classes of terms."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from math import inf
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar, dataclass_transform

import torch
from torch import Tensor

from torch_conrap.terms.autodiff import partial_derivative

# A tensor, number, list or array when a term is made; always a floating tensor by the time a formula runs.
Parameter: TypeAlias = Any
# What makes a term from its parameters: its class, or an object with more in it, such as ``traced.Formulas``.
Maker: TypeAlias = Callable[..., "Term"]
# For each parameter with a rule: where the rule holds, and its wording after "must be".
Requirements: TypeAlias = dict[str, tuple[Tensor, str]]


class Traits(NamedTuple):
    """What a built-in term tells the solver about itself, beyond its formulas. Each trait opens a short cut."""

    is_quadratic: bool = False  # the derivative is linear in x
    is_linear: bool = False
    is_identity: bool = False  # the term is x itself
    is_absolute: bool = False  # it is linear on each side of 0
    is_polygonal: bool = False  # it is linear between the kinks that it declares
    is_piecewise_quadratic: bool = False  # its derivative is linear between them
    has_unit_curvature: bool = False
    is_well_conditioned: bool = False  # the curvature is at least 1 wherever the package uses the term
    keeps_digits: bool = False  # float32 arithmetic loses no more than the rounding of its parameters
    score: str = ""  # a parameter that enters the derivative with slope -1, and is padding at -inf
    is_sparse: bool = False  # a low score holds x at exactly 0
    order: "Tensor | float | None" = None  # the power of inverse(slope) that is about linear in the slope
    monomial: tuple[Tensor, Tensor] | None = None  # the term is scale * abs(x)**exponent
    decay: tuple[Tensor, Tensor] | None = None  # the term is scale * exp(-rate * x), plus a straight line
    logarithm: tuple[Tensor, Tensor] | None = None  # the term is -scale * log(gain * x)


class Kink(NamedTuple):
    """A place where the slope may jump. There, the term's ``derivative`` is the slope to the right."""

    place: Tensor
    before: Tensor  # the slopes on both sides, of the part that has the kink
    after: Tensor


@dataclass_transform(eq_default=False)
class Term:
    """A convex function applied to each entry. Subclass it to supply formulas that you know.

    Annotated fields are the parameters, as in a dataclass. Only ``value`` is required:
    autograd supplies missing derivatives, and a Newton iteration stands in for a missing ``inverse``.

    >>> class Cosh(tc.terms.Term):
    ...     scale: torch.Tensor
    ...     def value(self, x):
    ...         return self.scale * torch.cosh(x)
    ...     def inverse(self, slope):
    ...         return torch.asinh(slope / self.scale)
    >>> tc.solve(Cosh(torch.tensor([1.0, 2.0])), 1.0).x
    tensor([0.6553, 0.3447])
    """

    names: ClassVar[tuple[str, ...]] = ()
    # Parameters that hold one value per problem, and are shaped like a budget.
    per_problem: ClassVar[tuple[str, ...]] = ()
    # Whether the derivative is linear in x, which makes the usage piecewise linear in the multiplier.
    is_quadratic: ClassVar[bool] = False
    # The parameters that were given as plain numbers, so that a formula can drop work that they make pointless.
    _numbers: Mapping[str, float] = {}
    # For each parameter, the numbers besides 0, 1 and infinity that are worth a kernel of their own.
    _special_numbers: ClassVar[Mapping[str, tuple[float, ...]]] = {}

    def __init_subclass__(cls) -> None:
        dataclass(init="__init__" not in vars(cls), eq=False)(cls)
        cls.names = tuple(field.name for field in fields(cls))  # type: ignore[arg-type]

    def __add__(self, other: "Term") -> "Term":
        """Return the sum of two terms, on the intersection of their domains."""
        from torch_conrap.terms.sums import Sum  # which is itself a term

        # A class that says for itself how it is added has the last word.
        is_plain = isinstance(other, Term) and (type(other) is type(self) or type(other).__radd__ is Term.__radd__)
        return Sum(self, other) if is_plain else NotImplemented

    def __radd__(self, other: "Term | int") -> "Term":
        """Take the 0 that ``sum`` starts with."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def value(self, x: Tensor) -> Tensor:
        """Return the function at ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x)")

    def derivative(self, x: Tensor) -> Tensor:
        """Return the first derivative at ``x``."""
        return self._differentiate("value", x)

    def second_derivative(self, x: Tensor) -> Tensor:
        """Return the second derivative at ``x``."""
        return self._differentiate("derivative", x)

    def inverse(self, slope: Tensor) -> Tensor:
        """Return the minimiser of ``value(x) - slope * x``, or the infinity towards which that keeps falling."""
        raise NotImplementedError

    def domain(self) -> tuple[Tensor | float, Tensor | float]:
        """Return the ends of the interval on which the function is defined."""
        return -inf, inf

    def requirements(self) -> Requirements:
        """Return the rules that keep the function convex, such as ``{"scale": (self.scale >= 0, ">= 0")}``."""
        return {}

    def value_partial(self, name: str, x: Tensor) -> Tensor:
        """Return the derivative of ``value`` in the parameter ``name``."""
        return self._differentiate("value", x, name)

    def derivative_partial(self, name: str, x: Tensor) -> Tensor:
        """Return the derivative of ``derivative`` in the parameter ``name``."""
        return self._differentiate("derivative", x, name)

    def compliance(self, x: Tensor) -> Tensor:
        """Return how far ``x`` moves per unit of slope: the reciprocal of the second derivative."""
        return 1 / torch.abs(self.second_derivative(x))

    def inverse_derivative(self, slope: Tensor, x: Tensor) -> Tensor:
        """Return ``compliance(x)`` for ``x = inverse(slope)``, for terms that get it more cheaply from the slope."""
        return self.compliance(x)

    def has_inverse(self) -> bool:
        """Tell whether ``inverse`` is defined."""
        return type(self).inverse is not Term.inverse

    def is_infinite_at(self, x: Tensor) -> Tensor | None:
        """Tell where ``x`` is at an open end of the domain. None if it has no such end."""
        return None

    def is_padding(self) -> Tensor | None:
        """Tell which entries a score of ``-inf`` leaves out. None if the term has no score."""
        return None

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters by name."""
        return {name: getattr(self, name) for name in self.names}

    def maker(self) -> Maker:
        """Return the callable that makes a term like this one from other parameters."""
        kind = type(self)
        # The same class either way, but PyTorch 2.6 can compile a call only to one that it has looked up.
        return BUILT_IN[kind.__name__] if is_built_in(kind) else kind

    def _traits(self) -> Traits:
        return Traits(is_quadratic=self.is_quadratic)

    def _parts(self) -> tuple["Term", ...]:
        """Return the terms that this one is the sum of."""
        return (self,)

    def _kinks(self) -> list[Kink]:
        """Return the kinks that parameters place, in the order of ``_places``."""
        return []

    def _places(self) -> list[str]:
        """Return the names of the parameters that place the kinks. Unlike ``_kinks``, this needs no tensors."""
        return []

    def _end_partial(self, name: str, x: Tensor) -> Tensor | None:
        """Return how fast a parameter moves the end of the domain that ``x`` is on, or None if it moves no end."""
        if is_built_in(self.maker()) or all([isinstance(end, (int, float)) for end in self.domain()]):  # noqa: C419
            return None
        return self._differentiate("_end_at", x, name)

    def _end_at(self, x: Tensor) -> Tensor:
        left, right = self.domain()
        return torch.where(x == left, left, torch.where(x == right, right, torch.zeros_like(x)))

    def _unit_step(self, x: Tensor) -> Tensor | None:
        """Return ``value(x + 1) - value(x)`` if it has a form in which nothing cancels."""
        return self.derivative(x + 0.5) if traits_of(self).is_quadratic else None

    def _tilt(self) -> Tensor | None:
        return None

    def _know(self, numbers: Mapping[str, float]) -> None:
        if isinstance(self, Tilted) or is_built_in(self.maker()):
            self._numbers = numbers

    def _recipe(self) -> tuple[Maker, dict[str, Parameter]]:
        """Return a callable that makes this term, and its arguments just as the caller gave them."""
        return self.maker(), self.parameters()

    def _differentiate(self, formula: str, x: Tensor, name: str | None = None) -> Tensor:
        parameters = self.parameters()
        index = 0 if name is None else 1 + list(parameters).index(name)
        make = self.maker()
        return partial_derivative(lambda x, *rest: getattr(make(*rest), formula)(x), index, x, *parameters.values())


BUILT_IN: dict[str, type[Term]] = {}
SomeTerm = TypeVar("SomeTerm", bound=Term)


def built_in(term: type[SomeTerm]) -> type[SomeTerm]:
    """Declare that all of a term's formulas are written out, in operations that the kernels can compile.

    Exported programs refer to such a term by its class name and to its parameters by position: keep both.
    """
    BUILT_IN[term.__name__] = term
    return term


def is_built_in(maker: Maker) -> bool:
    """Tell whether ``maker`` makes one of the package's own terms, and not a subclass of one."""
    return BUILT_IN.get(maker.__name__) is maker if isinstance(maker, type) else getattr(maker, "is_built_in", False)


def can_compile(maker: Maker) -> bool:
    """Tell whether ``maker`` is hashable, has a text, and makes terms whose formulas run on symbols."""
    return is_built_in(maker) if isinstance(maker, type) else getattr(maker, "can_compile", False)


def traits_of(term: Term) -> Traits:
    """Return a term's traits. A user's subclass inherits none, since it may have changed any formula."""
    return term._traits() if is_built_in(term.maker()) else Term._traits(term)


def knowing(term: SomeTerm, numbers: Mapping[str, float]) -> SomeTerm:
    """Tell a term which of its parameters were given as plain ``numbers``."""
    term._know(numbers)
    return term


def remade(term: Term, parameters: Iterable[Tensor]) -> Term:
    """Return a term like ``term`` with other parameters, which keep the values of those that were numbers."""
    return knowing(term.maker()(*parameters), term._numbers)


def is_special(maker: Maker, parameter: str, number: float) -> bool:
    """Tell whether a value of a parameter makes so much of a formula vanish that it is worth a kernel of its own."""
    if not isinstance(maker, type):
        return maker.is_special(parameter, number)  # type: ignore[attr-defined]
    return number in (0, 1, inf, -inf, *getattr(maker, "_special_numbers", {}).get(parameter, ()))


def tilt_of(term: Term) -> Tensor | None:
    """Return the slope of a term's linear part, or None if it is known to have none."""
    return term._tilt()


class Tilted(Term):
    """A term that includes ``linear * x``. Its formulas for partial derivatives cover the other parameters."""

    def value_partial(self, name: str, x: Tensor) -> Tensor:
        return x if name == "linear" else self.own_value_partial(name, x)

    def derivative_partial(self, name: str, x: Tensor) -> Tensor:
        return torch.ones_like(self.tilt) if name == "linear" else self.own_derivative_partial(name, x)

    def own_value_partial(self, name: str, x: Tensor) -> Tensor:
        return super().value_partial(name, x)

    def own_derivative_partial(self, name: str, x: Tensor) -> Tensor:
        return super().derivative_partial(name, x)

    def is_padding(self) -> Tensor | None:
        return None if "linear" in self._numbers else self.tilt == inf

    def _tilt(self) -> Tensor | None:
        return None if self._numbers.get("linear") == 0 else self.tilt

    @property
    def tilt(self) -> Tensor:
        """The parameter ``linear``. Each subclass declares that field itself, to place it last."""
        return self.linear  # type: ignore[attr-defined]
