"""The rule for ``torch.vmap``: the mapped axis becomes one more batch axis."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_conrap.problem.problem import SEGMENTS, Answer, Operand, Statement


def leading(tensor: Tensor, dim: int, rank: int) -> Tensor:
    """Return ``tensor`` with its mapped axis ``dim`` in front of ``rank`` others, so that it broadcasts."""
    tensor = tensor.movedim(dim, 0)
    return tensor.reshape(tensor.shape[0], *[1] * (rank + 1 - tensor.dim()), *tensor.shape[1:])


def solve_mapped(
    solve: Callable[[Statement, Sequence[Operand]], Answer],
    statement: Statement,
    operands: Sequence[Operand],
    dims: Sequence[int | None],
    size: int,
) -> Answer:
    """Solve operands that are mapped along ``dims``. The answer is mapped along its first axis."""
    pairs = list(zip(operands, dims, strict=True))
    if dims[SEGMENTS] is not None:  # one batch shares its ids
        answers = [
            solve(
                statement.afresh(),
                [x.select(dim, at) if isinstance(x, Tensor) and dim is not None else x for x, dim in pairs],
            )
            for at in range(size)
        ]
        return Answer(*map(torch.stack, zip(*answers, strict=True)))
    rank = max(x.dim() - (dim is not None) for x, dim in pairs if isinstance(x, Tensor))
    return solve(
        statement, [leading(x, dim, rank) if isinstance(x, Tensor) and dim is not None else x for x, dim in pairs]
    )
