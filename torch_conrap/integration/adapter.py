"""Between named operands and the flat lists that ``autograd.Function`` and the operator take.

Only this module gives an operand a position. Exported programs store those positions, so they never change.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from math import inf, nan
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.methods import naming
from torch_conrap.problem import known_answers
from torch_conrap.problem.coupling import Caption, Coupling, LimitForm
from torch_conrap.problem.problem import Operand, Problem
from torch_conrap.problem.statement import HARMLESS_JUMPS, Statement, operand_names
from torch_conrap.terms import makers

Item = TypeVar("Item")

# The operator's arguments. `kinds` has a letter for each operand: "t" for the next tensor, "n" for the next number.
SCHEMA = (
    "Tensor[] tensors, float[] numbers, str kinds, str objective, str usage, str labels, str sense, str method, "
    'str backend, str on_failure, ScalarType dtype, float resolution, SymInt num_segments, str coupling="", '
    f'str jumps="{HARMLESS_JUMPS}"'
)
# Operands that their letter spells out. AOTInductor cannot store a number that is not finite.
_SPELLED = {"-": None, ">": inf, "<": -inf, "?": nan}
_NEXT_LIMIT = "\n|\n"  # no term's text has such a line


class Outline:
    """A problem without its tensors, which travel beside it in the order of ``names``."""

    __slots__ = ("names", "problem")

    def __init__(self, names: Sequence[str], problem: Problem) -> None:
        self.names = names
        self.problem = problem

    def __repr__(self) -> str:
        return repr(self.problem)  # `torch.jit.trace` compares two traces as text

    def joined(self, tensors: Sequence[Tensor]) -> Problem:
        """Return the problem with its tensors back in place."""
        operands = self.problem.operands.copy()
        operands.update(zip(self.names, tensors, strict=False))
        return self.problem.refilled(operands)

    def reshaped(self, tensors: Sequence[Tensor]) -> Problem:
        """Do as ``joined`` for tensors that may have other shapes."""
        return Problem(self.problem.statement, self.joined(tensors).operands)

    def named(self, items: Sequence[Item | None]) -> dict[str, Item]:
        """Return by name what is given for each tensor, such as a tangent."""
        return {name: item for name, item in zip(self.names, items, strict=True) if item is not None}

    def flagged(self, flags: Sequence[bool]) -> tuple[str, ...]:
        """Return the names of the tensors whose flag is set."""
        return tuple([name for name, flag in zip(self.names, flags, strict=True) if flag])

    def in_order(self, items: Mapping[str, Item]) -> list[Item | None]:
        """Undo ``named``."""
        return [items.get(name) for name in self.names]


def split(problem: Problem) -> tuple[Outline, list[Tensor]]:
    """Return a problem's outline, and its tensors."""
    names = []
    tensors = []
    numbers = problem.operands.copy()
    for name, operand in problem.operands.items():
        if not (operand is None or isinstance(operand, float)):
            names.append(name)
            tensors.append(operand)
            numbers[name] = None
    return Outline(names, problem.refilled(numbers)), tensors


class Arguments(NamedTuple):
    """The operator's arguments."""

    tensors: Sequence[Tensor]
    numbers: Sequence[float]
    kinds: str
    objective: str
    usage: str
    labels: str
    sense: str
    method: str
    backend: str
    on_failure: str
    dtype: torch.dtype
    resolution: float
    num_segments: int
    coupling: str = ""
    jumps: str = HARMLESS_JUMPS


def to_arguments(problem: Problem) -> Arguments:
    """Return a problem as the operator takes it."""
    statement = problem.statement
    operands = [problem.operands[name] for name in statement.names]
    kinds = [_kind(operand) for operand in operands]
    return Arguments(
        [operand for operand in operands if isinstance(operand, Tensor)],
        [operand for operand, kind in zip(operands, kinds, strict=True) if kind == "n"],  # type: ignore[misc]
        "".join(kinds),
        makers.to_text(statement.objective),
        makers.to_text(statement.usage),
        ",".join(statement.labels),
        statement.sense,
        naming.to_text(statement.method),
        statement.backend,
        statement.on_failure,
        statement.dtype,
        statement.resolution,
        -1 if statement.num_segments is None else statement.num_segments,
        "" if statement.coupling is None else _to_text(statement.coupling),
        statement.jumps,
    )


def from_arguments(flat: Sequence[Any]) -> Problem:
    """Undo ``to_arguments``."""
    given = Arguments(*flat)
    (objective, own) = makers.from_text(given.objective)
    (usage, used) = makers.from_text(given.usage)
    coupling = _from_text(given.coupling) if given.coupling else None
    names = operand_names(own, used) + (() if coupling is None else coupling.names())
    names += known_answers.NAMES if len(given.kinds) > len(names) else ()
    supplies: dict[str, Iterator[Operand]] = {"t": iter(given.tensors), "n": map(float, given.numbers)}
    operands: dict[str, Operand] = {
        name: _SPELLED[kind] if kind in _SPELLED else next(supplies[kind])
        for name, kind in zip(names, given.kinds, strict=True)
    }
    statement = Statement(
        objective,
        usage,
        names,
        tuple(given.labels.split(",")),
        given.sense,
        naming.from_text(given.method),
        given.backend,
        given.on_failure,
        given.dtype,
        given.resolution,
        None if operands["segments"] is None else given.num_segments,
        coupling=coupling,
        jumps=given.jumps,
    )
    return Problem(statement, operands)


def flags_of(statement: Statement, wanted: Sequence[str]) -> list[bool]:
    """Return for each operand whether it is ``wanted``."""
    return [name in wanted for name in statement.names]


def names_of(statement: Statement, flags: Sequence[bool]) -> tuple[str, ...]:
    """Undo ``flags_of``."""
    return tuple(name for name, flag in zip(statement.names, flags, strict=True) if flag)


def _to_text(coupling: Coupling) -> str:
    head = f"{coupling.matrix},{coupling.method},{coupling.result_rounding!r},{coupling.matrix_rounding!r}"
    head = ",".join([head, *[_caption_as_text(caption.name, caption.groups) for caption in coupling.captions]])
    return _NEXT_LIMIT.join([head, *[f"{limit.kind} {makers.to_text(limit.usage)}" for limit in coupling.limits]])


@pytorch_state.constant_when_compiling
def _caption_as_text(name: str | None, groups: tuple[str, ...]) -> str:
    return json.dumps([name, groups])


def _from_text(text: str) -> Coupling:
    head, *limits = text.split(_NEXT_LIMIT)
    matrix, method, result_rounding, matrix_rounding, *rest = head.split(",", 4)
    captions = tuple([Caption(name, tuple(groups)) for name, groups in json.loads(f"[{''.join(rest)}]")])
    forms = [LimitForm(kind, *makers.from_text(usage)) for kind, usage in (limit.split(" ", 1) for limit in limits)]
    return Coupling(tuple(forms), matrix, method, float(result_rounding), float(matrix_rounding), captions)


def _kind(operand: Operand) -> str:
    if operand is None or isinstance(operand, Tensor):
        return "-" if operand is None else "t"
    return ">" if operand == inf else "<" if operand == -inf else "n" if operand == operand else "?"
