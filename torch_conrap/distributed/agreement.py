"""What the ranks must agree on before a sharded solve, so that none waits for another that has given up."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.problem.problem import MASK, Operand, Problem, Statement
from torch_conrap.problem.shards import all_reduce, share

# The message has one size whatever the call, since a rank with bad arguments must still take part.
_ERROR, _SIZE, _NEGATED_SIZE, _SEGMENTS, _FIRST_FLAG, _LENGTH = 0, 1, 2, 3, 4, 32
_ERRORS = {1: ValueError, 2: TypeError}


def check_group(group: Any) -> None:
    """Raise unless ``group`` is a process group."""
    if not dist.is_available() or not isinstance(group, dist.ProcessGroup):
        raise TypeError(f"group must be a torch.distributed process group that holds this rank, got {group!r}")


def count_segments(own_count: int, group: Any) -> int:
    """Return the largest number of segments that any rank has seen."""
    return _exchange({_SEGMENTS: own_count}, group)[_SEGMENTS]


@contextmanager
def announcing_errors(group: Any) -> Iterator[None]:
    """Pass an error on to the other ranks, which are waiting in the next exchange."""
    try:
        yield
    except Exception as error:
        all_reduce(_message({_ERROR: 2 if isinstance(error, TypeError) else 1}, group), group, largest=True)
        raise


def agree(
    statement: Statement, operands: Sequence[Operand], per_problem: Collection[int], surely_shared: Collection[int]
) -> list[Operand]:
    """Check that all ranks pose the same batch, and return the operands with those that all hold alike marked.

    An operand of size 1 along the axis is a shard if it has another size on some rank, and shared otherwise.
    If every operand has size 1 everywhere, all are shards but the ``surely_shared``.
    """
    operands = list(operands)
    values = [None if at in per_problem else value for at, value in enumerate(operands[:MASK])]
    if _FIRST_FLAG + len(values) > _LENGTH:
        raise ValueError(
            f"a sharded problem can have at most {_LENGTH - _FIRST_FLAG - 2} parameters, got {len(values) - 2}"
        )
    size = prod(Problem(statement, [*values, *operands[MASK:]]).per_problem_shape)
    flags = {_FIRST_FLAG + at: 1 for at, x in enumerate(values) if isinstance(x, Tensor) and x.shape[-1] != 1}
    reply = _exchange({_SIZE: size, _NEGATED_SIZE: -size, **flags}, statement.group)
    if reply[_SIZE] != -reply[_NEGATED_SIZE]:
        raise ValueError(
            f"every rank must pose as many problems, got between {-reply[_NEGATED_SIZE]} and {reply[_SIZE]}"
        )
    is_split: Sequence[int] = reply[_FIRST_FLAG:]
    for at, value in enumerate(values):
        if isinstance(value, Tensor) and not is_split[at] and (any(is_split) or at in surely_shared):
            operands[at] = share(value, statement.group)
    return operands


def _exchange(fields: dict[int, int], group: Any) -> list[int]:
    reply = all_reduce(_message(fields, group), group, largest=True).tolist()
    if reply[_ERROR]:
        raise _ERRORS[reply[_ERROR]]("another rank of the group passed a bad argument; see its error")
    return reply


def _message(fields: dict[int, int], group: Any) -> Tensor:
    return torch.tensor([fields.get(at, 0) for at in range(_LENGTH)], device=pytorch_state.device_of_group(group))
