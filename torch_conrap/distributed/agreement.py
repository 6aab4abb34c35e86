"""What the ranks must agree on before a sharded solve, so that none waits for another that has given up."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from math import prod

import torch
import torch.distributed as dist
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.problem.problem import Problem
from torch_conrap.problem.shards import all_reduce, share
from torch_conrap.problem.statement import Group

# The message has one size whatever the call, since a rank with bad arguments must still take part.
_ERROR, _SIZE, _NEGATED_SIZE, _SEGMENTS, _FIRST_FLAG, _LENGTH = 0, 1, 2, 3, 4, 32
_ERRORS = {1: ValueError, 2: TypeError}


def check_group(group: object) -> None:
    """Raise unless ``group`` is a process group."""
    if not dist.is_available() or not isinstance(group, dist.ProcessGroup):
        raise TypeError(f"group must be a torch.distributed process group that holds this rank, got {group!r}")


def count_segments(own_count: int, group: Group) -> int:
    """Return the largest number of segments that any rank has seen."""
    return _exchange({_SEGMENTS: own_count}, group)[_SEGMENTS]


@contextmanager
def announcing_errors(group: Group) -> Iterator[None]:
    """Pass an error on to the other ranks, which are waiting in the next exchange."""
    try:
        yield
    except Exception as error:
        all_reduce(_message({_ERROR: 2 if isinstance(error, TypeError) else 1}, group), group, largest=True)
        raise


def agree(problem: Problem, per_problem: Collection[str], surely_shared: Collection[str]) -> Problem:
    """Check that all ranks pose the same batch, and return it with the operands that all hold alike marked.

    An operand of size 1 along the axis is a shard if it has another size on some rank, and shared otherwise.
    If every operand has size 1 everywhere, all are shards but the ``surely_shared``.
    """
    names = problem.statement.differentiable()
    group = problem.statement.group
    if _FIRST_FLAG + len(names) > _LENGTH:
        raise ValueError(
            f"a sharded problem can have at most {_LENGTH - _FIRST_FLAG - 2} parameters, got {len(names) - 2}"
        )
    slots = dict(zip(names, range(_FIRST_FLAG, _LENGTH), strict=False))
    tensors = {name: x for name in names if isinstance(x := problem.operands[name], Tensor) and name not in per_problem}
    size = prod(problem.per_problem_shape)
    flags = {slots[name]: 1 for name, x in tensors.items() if x.shape[-1] != 1}
    reply = _exchange({_SIZE: size, _NEGATED_SIZE: -size, **flags}, group)
    if reply[_SIZE] != -reply[_NEGATED_SIZE]:
        raise ValueError(
            f"every rank must pose as many problems, got between {-reply[_NEGATED_SIZE]} and {reply[_SIZE]}"
        )
    is_any_split = any(reply[_FIRST_FLAG:])
    shared = [name for name in tensors if not reply[slots[name]] and (is_any_split or name in surely_shared)]
    return problem.restated({name: share(tensors[name], group) for name in shared})


def _exchange(fields: dict[int, int], group: Group) -> list[int]:
    reply = all_reduce(_message(fields, group), group, largest=True).tolist()
    if reply[_ERROR]:
        raise _ERRORS[reply[_ERROR]]("another rank of the group passed a bad argument; see its error")
    return reply


def _message(fields: dict[int, int], group: Group) -> Tensor:
    return torch.tensor([fields.get(at, 0) for at in range(_LENGTH)], device=pytorch_state.device_of_group(group))
