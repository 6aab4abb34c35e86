"""The ``torch.autograd.Function`` of ``solve_qp``. Its backward pass solves the KKT system on the free set."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.coupled import forward
from torch_conrap.coupled.matrices import Dense, Factored, Matrix
from torch_conrap.coupled.quadratic_program import FreeSystem, QuadraticProgram
from torch_conrap.errors import Status

# Dense problems are solved in chunks of about this many matrix entries, so that memory does not grow with the batch.
_CHUNK_ENTRIES = 2**22


class Batch(NamedTuple):
    """What a flat batch needs besides its differentiable data."""

    sense: str
    method: str
    status: Tensor  # of the checks before the solve
    owners: Sequence[Tensor]  # for each part of the matrix, the row of it that each problem uses


def _chunks(batch: Batch, status: Tensor, data: Sequence[Tensor]) -> Iterator[tuple[Tensor, QuadraticProgram]]:
    """Yield the problems whose ``status`` is optimal, some at a time, with their rows."""
    vectors, parts = data[:5], data[5:]
    rows = (status[:, 0] == Status.OPTIMAL).nonzero()[:, 0]
    for chunk in rows.split(max(1, _CHUNK_ENTRIES // max(1, parts[-1].shape[1:].numel()))) if len(rows) else ():
        is_whole = len(chunk) == len(status)
        own = [
            part if len(part) == 1 or (is_whole and len(part) == len(chunk)) else part[owner[chunk]]
            for part, owner in zip(parts, batch.owners, strict=True)
        ]
        matrix: Matrix = Dense(*own) if len(own) == 1 else Factored(*own)
        yield chunk, QuadraticProgram(matrix, *(vector[chunk] for vector in vectors))


class SolveQP(torch.autograd.Function):
    """Takes the batch, then linear, weights, budget, lower and upper, then the parts of the matrix."""

    @staticmethod
    def forward(batch: Batch, *data: Tensor) -> tuple[Tensor, ...]:
        status, steps = batch.status.clone(), torch.zeros_like(batch.status)
        x, multiplier = torch.full_like(data[0], torch.nan), torch.full_like(data[2], torch.nan)
        multiplier[status == Status.EMPTY] = 0.0
        for rows, program in _chunks(batch, batch.status, data):
            result = forward.minimise(program, batch.sense, batch.method)
            x[rows], multiplier[rows] = (torch.where(result.optimal, field, torch.nan) for field in result[:2])
            status[rows] = torch.where(result.optimal, int(Status.OPTIMAL), int(Status.NOT_CONVERGED))
            steps[rows] = result.steps.long()
        return x, multiplier, status, steps

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.batch = inputs[0]
        ctx.save_for_backward(*output[:3], *inputs[1:])

    @staticmethod
    def backward(ctx: Any, x_cotangent: Tensor, multiplier_cotangent: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
        x, multiplier, status, *data = ctx.saved_tensors
        for tensor in (x, multiplier, *data):
            pytorch_state.require_storage("a tensor saved for the backward pass", tensor)
        wanted, has_nan = ctx.needs_input_grad[1:], status == Status.NAN_INPUT
        places = [torch.arange(len(x), device=x.device)] * 5 + list(ctx.batch.owners)
        pieces: list[list[tuple[Tensor, Tensor]]] = [[] for _ in data]
        for rows, program in _chunks(ctx.batch, status, data):
            cotangents = (x_cotangent[rows], multiplier_cotangent[rows])
            gradients = _pull_back(program, ctx.batch.sense, x[rows], multiplier[rows], *cotangents, any(wanted[5:]))
            for at, gradient in enumerate(gradients):
                pieces[at] = _gathered(pieces[at], places[at][rows][: len(gradient)], gradient, len(data[at]))
        return None, *(
            _assemble(piece, like, place[has_nan[:, 0]]) if want else None
            for piece, like, place, want in zip(pieces, data, places, wanted, strict=True)
        )


def _gathered(
    pieces: list[tuple[Tensor, Tensor]], rows: Tensor, gradient: Tensor, length: int
) -> list[tuple[Tensor, Tensor]]:
    """Add a chunk's gradient to those before it. For a shared input they are summed at once, to hold only one."""
    return [(rows, pieces[0][1] + gradient)] if length == 1 and pieces else [*pieces, (rows, gradient)]


def _assemble(pieces: list[tuple[Tensor, Tensor]], like: Tensor, nan_rows: Tensor) -> Tensor:
    if len(pieces) == 1 and len(pieces[0][0]) == len(like) and not len(nan_rows) and (pieces[0][0].diff() > 0).all():
        return pieces[0][1]
    total = torch.zeros_like(like).index_fill(0, nan_rows, torch.nan)
    return total.index_add(0, *map(torch.cat, zip(*pieces, strict=True))) if pieces else total


def _pull_back(
    program: QuadraticProgram,
    sense: str,
    x: Tensor,
    multiplier: Tensor,
    x_cotangent: Tensor,
    multiplier_cotangent: Tensor,
    of_matrix: bool,
) -> tuple[Tensor, ...]:
    weights = program.weights if sense == "==" else torch.where(multiplier != 0, program.weights, 0.0)
    free = (x > program.lower) & (x < program.upper)
    v, nu = FreeSystem(program.matrix, weights, free).velocity_and_nu(x_cotangent, multiplier_cotangent)
    on_bound = x_cotangent - program.matrix.times(v) - nu * weights
    presses_up = (x == program.upper) & ((x != program.lower) | (program.gradient(x) + multiplier * weights < 0))
    bounds = (torch.where(~free & ~presses_up, on_bound, 0.0), torch.where(presses_up, on_bound, 0.0))
    return -v, -multiplier * v - nu * x, nu, *bounds, *(program.matrix.gradients(v, x) if of_matrix else ())
