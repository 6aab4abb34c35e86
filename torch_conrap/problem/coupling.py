"""What ties a problem's entries together besides its budget: limits, and a matrix in the objective.

The parameters of a limit's usage are operands like those of any term, named as in ``"limits[0].linear"``.
An operand whose last axis does not run over the entries has a colon in its name, as in ``"limits[0]:at_most"``.
A matrix is flattened into that one axis, so that all operands share their batch axes.
A sparse one is its values, with the ids of their rows and of their columns.
"""

from typing import NamedTuple

from torch_conrap.terms.base import Maker

# The operand that holds the objective's matrix P in full, the factors F of P = F F', or the nonzeros of P.
DENSE, FACTORS, SPARSE = "P:dense", "P:factors", "P:sparse"
METHODS = ("auto", "hybrid", "hybrid-search")
# The operands that a limit of each kind has besides its ends.
_OWN_OPERANDS = {"segments": ("segments",), "matrix": ("matrix",), "sparse": ("sparse", "rows", "columns")}


class LimitForm(NamedTuple):
    """A limit without its data."""

    kind: str  # "total", "segments", "matrix", "sparse", "cumulative", or for a transport plan "rows" or "columns"
    usage: Maker
    parameters: tuple[str, ...]


class Caption(NamedTuple):
    """What a caller calls a limit and its groups. Only messages read it."""

    name: str | None = None
    groups: tuple[str, ...] = ()  # the labels as text, if there are any

    def title(self, role: str) -> str:
        """Return what an error calls the limit."""
        return role if self.name is None else f"the limit '{self.name}'"


class Coupling(NamedTuple):
    """The part of a statement that makes it more than one budget."""

    limits: tuple[LimitForm, ...]
    matrix: str  # DENSE, FACTORS, SPARSE, or "" for none
    method: str  # that of solve_qp, or a task of the backward rule
    result_rounding: float  # the epsilon of float32, unless the caller gets float64
    matrix_rounding: float  # the epsilon of the type that the matrix came in
    captions: tuple[Caption, ...] = ()  # one for each limit, or none

    def caption(self, at: int) -> Caption:
        """Return that of a limit."""
        return self.captions[at] if self.captions else Caption()

    def names(self) -> tuple[str, ...]:
        """Return the names of the operands that it adds."""
        names = [SPARSE, "P:rows", "P:columns"] if self.matrix == SPARSE else [self.matrix] if self.matrix else []
        for at, limit in enumerate(self.limits):
            own = ["at_least", "at_most", *_OWN_OPERANDS.get(limit.kind, ())]
            names += [f"{role_of(at)}.{name}" for name in limit.parameters] + [f"{role_of(at)}:{name}" for name in own]
        return tuple(names)


def role_of(at: int) -> str:
    """Return what the names of a limit's operands begin with."""
    return f"limits[{at}]"


def has_own_axis(name: str) -> bool:
    """Tell whether the last axis of an operand runs over something other than the entries."""
    return ":" in name


def holds_ids(name: str) -> bool:
    """Tell whether an operand is a vector of ids, which a whole batch shares."""
    return name == "segments" or name.endswith((":segments", ":rows", ":columns"))
