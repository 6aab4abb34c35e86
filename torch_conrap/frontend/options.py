"""The types of the public arguments, and the options that every solving function takes."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

from numpy.typing import NDArray
from torch import Tensor

from torch_conrap.methods.base import Method
from torch_conrap.problem.statement import Group

Value: TypeAlias = Tensor | float | Sequence[Any] | NDArray[Any]
Dim: TypeAlias = int | Sequence[int]
Sense: TypeAlias = Literal["==", "<=", ">="]
OnFailure: TypeAlias = Literal["raise", "nan"]


class ActivationOptions(TypedDict, total=False):
    """The options of a function that takes ``dim`` by position."""

    mask: Value | None
    on_failure: OnFailure
    method: Literal["auto", "chord", "pegging", "breakpoint", "newton"] | Method
    backend: Literal["auto", "numba", "triton", "torch"]
    segments: Value | None
    num_segments: int | None
    group: Group


class Options(ActivationOptions, total=False):
    """The options of ``solve`` and the projections. See docs/reference.md."""

    dim: Dim


OPTION_NAMES = ("dim", "mask", "on_failure", "method", "backend", "segments", "num_segments", "group", "warm_start")


def check_option_names(options: Mapping[str, object]) -> None:
    """Raise for a keyword that is no option."""
    for name in options:
        if name not in OPTION_NAMES:
            raise TypeError(f"unexpected keyword argument {name!r}; the options are {', '.join(OPTION_NAMES)}")


def check_options_beside_limits(options: Mapping[str, object]) -> None:
    """Raise for an option that only a problem with one budget takes."""
    ways = {
        "segments": "Give each problem a row of the batch, or state the groups as a Limit",
        "group": "Gather the entries on one rank",
    }
    for name, way in ways.items():
        if options.get(name) is not None:
            raise ValueError(f"limits cannot be combined with the option {name}. {way}.")
    if options.get("method", "auto") != "auto":
        raise ValueError(f'method must be "auto" with limits, got {options["method"]!r}')
