"""Everything about a call but its data."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import torch

from torch_conrap.problem.coupling import Coupling
from torch_conrap.terms import Linear
from torch_conrap.terms.base import Maker, Term, can_compile

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

Group: TypeAlias = "ProcessGroup | None"

# The operands besides the terms' parameters, which are named as in "objective.scale".
BOX = ("lower", "upper")
OTHERS = ("mask", "budget", "warm_start", "segments")
PER_PROBLEM = ("budget", "warm_start")
# Which jumps pass. The last is for programs of format 8 and before: those that leave the answer right.
NO_JUMPS, BETWEEN_WHOLE_NUMBERS, HARMLESS_JUMPS = "none", "between whole numbers", "harmless"


class Statement(NamedTuple):
    """A kind of problem. It holds no data, and is the key under which backends keep what they have compiled."""

    objective: Maker
    usage: Maker
    names: tuple[str, ...]  # of all operands
    labels: tuple[str, ...]  # those up to the budget, as the caller knows them
    sense: str
    method: Hashable  # a methods.Method, or None for the default
    backend: str
    on_failure: str  # "nan", "raise", or "always raise" where the caller has no choice
    dtype: torch.dtype  # of the operands and results: float32 or float64
    resolution: float  # the epsilon of the coarsest type that the budget, usage or bounds came in
    num_segments: int | None = None
    group: Group = None
    coupling: Coupling | None = None
    jumps: str = NO_JUMPS  # those that a user's term may have

    def changed(self, **changes: Any) -> "Statement":
        """Do as ``_replace``, which the compiler of PyTorch 2.8 cannot follow."""
        return Statement(*[changes.get(name, own) for name, own in zip(_FIELDS, self, strict=True)])

    def label(self, name: str) -> str:
        """Return what the caller calls an operand."""
        return dict(zip(self.names, self.labels, strict=False)).get(name, name)

    def parameters(self, role: str) -> list[str]:
        """Return the names of the operands that are parameters of the term in a role, such as ``"objective"``."""
        prefix = role + "."
        return [name for name in self.names if name.startswith(prefix)]

    def differentiable(self) -> list[str]:
        """Return the names of the operands that have a value per entry and can have a gradient."""
        return [name for name in self.names if name not in OTHERS]

    def can_compile(self) -> bool:
        """Tell whether all terms are built in or traced."""
        limits = [] if self.coupling is None else [limit.usage for limit in self.coupling.limits]
        return all(map(can_compile, [self.objective, self.usage, *limits]))

    def maker(self, role: str) -> Maker:
        """Return what makes the term in a role."""
        if self.coupling is None or role in ("objective", "usage"):
            return self.objective if role == "objective" else self.usage
        return self.coupling.limits[int(role[len("limits[") : -1])].usage


_FIELDS = Statement._fields


def operand_names(objective: Iterable[str], usage: Iterable[str]) -> tuple[str, ...]:
    """Return the names of all operands, given those of both terms' parameters."""
    parameters = [f"objective.{name}" for name in objective] + [f"usage.{name}" for name in usage]
    return *parameters, *BOX, *OTHERS


def plain_statement(
    objective: type[Term], dtype: torch.dtype, resolution: float, like: Statement | None = None
) -> Statement:
    """Return the statement of an inner problem: ``objective`` under a linear equality, with failures only flagged.

    It takes its backend, segments and group from the statement that it is ``like``.
    """
    names = operand_names(objective.names, Linear.names)
    labels = names[: names.index("budget") + 1]
    backend, where = ("auto", (None, None)) if like is None else (like.backend, (like.num_segments, like.group))
    return Statement(objective, Linear, names, labels, "==", None, backend, "nan", dtype, resolution, *where)
