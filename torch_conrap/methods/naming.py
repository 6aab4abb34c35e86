"""From the ``method`` option to a method, and between a method and the text that exported programs hold."""

from collections.abc import Callable
from typing import NamedTuple

from torch_conrap.errors import check_choice
from torch_conrap.methods import Breakpoint, Chord, Newton, Pegging
from torch_conrap.methods.base import Method

_BY_NAME: dict[str, Callable[..., Method]] = {
    "chord": Chord,
    "pegging": Pegging,
    "breakpoint": Breakpoint,
    "newton": Newton,
}


class WholeNumbers(NamedTuple):
    """The method of a statement whose ``x`` must be whole. No caller can name it."""

    largest: float  # the largest count that the caller's type holds exactly


def resolve(method: object) -> Method | None:
    """Return the method that the option names, or None for the default."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or an instance such as tc.methods.Chord(), got {method!r}")
    return None if check_choice("method", method, ("auto", *_BY_NAME)) == "auto" else _BY_NAME[method]()


def reorders_entries(method: Method | None) -> bool:
    """Tell whether a method evaluates terms on subsets of the entries."""
    return isinstance(method, (Pegging, Breakpoint))


def to_text(method: object) -> str:
    """Return text such as ``"pegging:DBR"``."""
    if not isinstance(method, Method):
        return f"whole:{method.largest!r}" if isinstance(method, WholeNumbers) else "auto"
    names = [name for name, kind in _BY_NAME.items() if isinstance(kind, type) and issubclass(type(method), kind)]
    return f"{names[0]}:{method.setting()}"


def from_text(text: str) -> Method | WholeNumbers | None:
    """Undo ``to_text``."""
    name, _, setting = text.partition(":")
    if not setting:
        return resolve(name)
    if name == "whole":
        return WholeNumbers(float(setting))
    return Chord(float(setting)) if name == "chord" else _BY_NAME[name](setting)
