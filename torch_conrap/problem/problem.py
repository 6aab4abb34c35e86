"""A batch of problems in the one form that the solver, the backward rule and the operator all take."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias, cast

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.problem.entries import Entries, assemble
from torch_conrap.problem.reductions import Reduction, Segments
from torch_conrap.problem.shards import Shards
from torch_conrap.terms import Linear
from torch_conrap.terms.base import Term, is_built_in

Operand: TypeAlias = Tensor | float | None

# Operands are the parameters of both terms, then these. Those up to the mask have a value per entry.
LOWER, UPPER, MASK, BUDGET, WARM_START, SEGMENTS = range(-6, 0)


@dataclass(slots=True)
class Statement:
    """Everything about a call but its data."""

    objective: Callable[..., Term]
    usage: Callable[..., Term]
    names: tuple[str, ...]  # of the operands up to the budget, such as "objective.scale"
    labels: tuple[str, ...]  # the same operands as the caller knows them, for error messages
    sense: str
    method: Any  # a methods.Method, or None for the default
    backend: str
    on_failure: str
    dtype: torch.dtype  # of the operands and results: float32 or float64
    resolution: float  # the epsilon of the coarsest type that the budget, usage or bounds came in
    num_segments: int | None = None
    group: Any = None
    memo: dict[str, Any] = field(default_factory=dict)  # what the backends have worked out already

    def afresh(self) -> "Statement":
        """Return a copy for other operands."""
        return replace(self, memo={})

    def has_built_in_terms(self) -> bool:
        """Tell whether both terms are the package's own."""
        return is_built_in(self.objective) and is_built_in(self.usage)


class Answer(NamedTuple):
    """What a backend returns. All but ``x`` have one value per problem."""

    x: Tensor
    multiplier: Tensor
    status: Tensor
    iterations: Tensor


class Problem:
    """A statement with its operands: numbers, or tensors that broadcast and have the problem's axis last."""

    __slots__ = ("device", "operands", "per_problem_shape", "shape", "statement")

    def __init__(self, statement: Statement, operands: Sequence[Operand]) -> None:
        self.statement, self.operands = statement, operands
        shapes = []
        for index, operand in enumerate(operands, -len(operands)):
            if isinstance(operand, Tensor):
                self.device = operand.device
                shapes.append((*operand.shape[:-1], 1) if index in (BUDGET, WARM_START) else operand.shape)
        self.shape = broadcast(shapes)
        count = statement.num_segments
        self.per_problem_shape = (*self.shape[:-1], 1 if count is None else count)

    def require_storage(self, answer: Answer, *cotangents: Tensor | None) -> None:
        """Raise if the memory of an operand or a result has been freed since the solve."""
        labels = (*self.statement.labels, "warm_start", "segments", *Answer._fields, "a gradient", "a gradient")
        for label, value in zip(labels, (*self.operands, *answer, *cotangents), strict=False):
            pytorch_state.require_storage(label, value)

    def tensor(self, operand: Operand) -> Tensor:
        """Return an operand as a tensor."""
        if isinstance(operand, Tensor):
            return operand
        # Made by a product so that a number beyond the type's range becomes infinite, where `full` would raise.
        return torch.ones(1, dtype=self.statement.dtype, device=self.device) * cast(float, operand)

    def named(self, name: str) -> Tensor:
        """Return the operand ``name`` as a tensor."""
        return self.tensor(self.operands[self.statement.names.index(name)])

    def entries(self) -> Entries:
        """Return the operands that have a value per entry."""
        statement, values = self.statement, self.operands[:MASK]
        constants = {statement.names[at]: value for at, value in enumerate(values) if isinstance(value, float)}
        tensors = [*map(self.tensor, values), self.operands[MASK]]
        return assemble(statement.objective, statement.usage, statement.names, tensors, constants)

    def budget(self) -> Tensor:
        """Return the budget of each problem."""
        return self.tensor(self.operands[BUDGET]).expand(self.per_problem_shape)

    def reduction(self) -> Reduction:
        """Return the way that sums over each problem are taken."""
        ids, count, group = self.operands[SEGMENTS], self.statement.num_segments, self.statement.group
        local = Segments(ids, count) if isinstance(ids, Tensor) and count is not None else Reduction(self.shape[-1])
        return local if group is None else Shards(local, group, self.per_problem_shape)


def operand_names(objective: Iterable[str], usage: Iterable[str]) -> tuple[str, ...]:
    """Return the names of the operands up to the budget, given those of both terms' parameters."""
    parameters = [f"objective.{name}" for name in objective] + [f"usage.{name}" for name in usage]
    return *parameters, "lower", "upper", "mask", "budget"


def plain_statement(
    objective: type[Term], dtype: torch.dtype, resolution: float, like: Statement | None = None
) -> Statement:
    """Return the statement of an inner problem: ``objective`` under a linear equality, with failures only flagged.

    It takes its backend, segments and group from the statement that it is ``like``.
    """
    names = operand_names(objective.names, Linear.names)
    backend, where = ("auto", (None, None)) if like is None else (like.backend, (like.num_segments, like.group))
    return Statement(objective, Linear, names, names, "==", None, backend, "nan", dtype, resolution, *where)


def broadcast(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """Return the shape that compatible ``shapes`` broadcast to. It costs a tenth of ``torch.broadcast_shapes``."""
    result = tuple(shapes[0])
    for shape in shapes[1:]:
        longer, shorter = (result, tuple(shape)) if len(result) >= len(shape) else (tuple(shape), result)
        extra = len(longer) - len(shorter)
        result = (*longer[:extra], *[b if a == 1 else a for a, b in zip(longer[extra:], shorter, strict=True)])
    return result
