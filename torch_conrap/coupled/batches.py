"""Flat batches, in which every operand has one batch axis: of the batch's length, or of 1 where it is shared."""

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.graph.control import State, Tree, map_leaves, step_unfinished
from torch_conrap.problem.coupling import DENSE, holds_ids
from torch_conrap.problem.problem import Answer, Problem, widened

# Problems with a dense P or a sparse matrix are solved in chunks of about this many places, to bound the memory.
_CHUNK_ENTRIES = 2**22
# Dropping finished problems costs about as much as taking this many entries along for one more step.
_WORTH_DROPPING = 2**12


def chunks(problem: Problem, wanted: Tensor | None = None) -> Iterator[tuple[Tensor | None, Problem]]:
    """Yield all problems, or the ``wanted`` ones, as flat batches in float64.

    Each comes with the places of its problems in the whole, or with None if it is the whole.
    """
    count = prod(problem.shape[:-1])
    places_in_matrices = sum(
        problem.named(name).shape[-1] for name in problem.operands if name.endswith((DENSE, ":sparse"))
    )
    size = max(1, _CHUNK_ENTRIES // places_in_matrices) if places_in_matrices else count
    if wanted is None and count <= size:
        yield None, flat(problem, None)
        return
    places = torch.arange(count, device=problem.device)
    for rows in (places if wanted is None else places[wanted.flatten()]).split(size):
        yield rows, flat(problem, rows)


def flat(problem: Problem, rows: Tensor | None) -> Problem:
    """Return some problems, or all, as a flat batch in float64."""
    given = problem.operands.items()
    operands = {name: _flat(problem, name, x, rows) if isinstance(x, Tensor) else x for name, x in given}
    if rows is None and problem.statement.dtype == torch.float64:  # the shape is known, which saves a small call much
        return problem.refilled(operands, (prod(problem.shape[:-1]), problem.shape[-1]))
    return Problem(problem.statement._replace(dtype=torch.float64), operands, problem.layout)


def one(problem: Problem, index: Sequence[int]) -> Problem:
    """Return the problem at an index of the batch, as a flat batch."""
    place = sum(at * prod(problem.shape[axis + 1 : -1]) for axis, at in enumerate(index))
    return flat(problem, torch.tensor([place], device=problem.device))


def owners(problem: Problem, operand: Tensor, rows: Tensor | None) -> Tensor | None:
    """Return which of an operand's own rows each problem of a chunk uses, or None if those are all, in order."""
    own = operand.shape[:-1]
    if prod(own) == 1 or (rows is None and prod(own) == prod(problem.shape[:-1])):
        return None
    places = torch.arange(prod(own), device=operand.device).view(own).expand(problem.shape[:-1]).flatten()
    return places if rows is None else places[rows]


def _flat(problem: Problem, name: str, value: Tensor, rows: Tensor | None) -> Tensor:
    if holds_ids(name):
        return widened(value)
    if value.dim() == 1:
        return widened(value.unsqueeze(0))
    own = value.reshape(prod(value.shape[:-1]), value.shape[-1])
    places = owners(problem, value, rows)
    return widened(own if places is None else own[places])


def take(problem: Problem, rows: Tensor) -> Problem:
    """Return some problems of a flat batch."""
    taken = {
        name: value.index_select(0, rows)
        for name, value in problem.operands.items()
        if isinstance(value, Tensor) and value.dim() == 2 and len(value) == problem.shape[0]
    }
    return problem.restated(taken)


class Batch(Protocol):
    """Data for each problem of a flat batch."""

    @property
    def length(self) -> int: ...

    def take(self, rows: Tensor) -> Self: ...


Context = TypeVar("Context", bound=Batch)


def on_some(wanted: Tensor, change: Callable[[Context, Tree], Tree], context: Context, state: Tree) -> Tree:
    """Return ``state``, changed for the ``wanted`` problems alone."""
    rows = wanted[:, 0].nonzero()[:, 0]
    if len(rows) in (0, len(wanted)):
        return change(context, state) if len(rows) else state
    changed = change(context.take(rows), map_leaves(lambda field: field.index_select(0, rows), state))
    return map_leaves(lambda field, part: field.index_copy(0, rows, part), state, changed)


def on_unsolved(solve: Callable[[Context, Answer], Answer], context: Context, answer: Answer) -> Answer:
    """Return the answer, changed for the problems whose status is still open."""
    if answer.status.numel() == 1:
        return solve(context, answer) if answer.status.item() == Status.NOT_CONVERGED else answer
    return on_some(answer.status == Status.NOT_CONVERGED, solve, context, answer)


def until_done(step: Callable[[Context, State], State], context: Context, state: State) -> State:
    """Apply ``step`` to a named tuple until its field ``done`` holds, and drop finished problems where that pays."""
    while (finished := int((done := state.done).sum())) < len(done):
        if 4 * finished >= len(done) and finished * context.length >= _WORTH_DROPPING:
            return on_some(~done, lambda rest, now: until_done(step, rest, now), context, state)
        state = step_unfinished(lambda now: step(context, now), state) if finished else step(context, state)
    return state
