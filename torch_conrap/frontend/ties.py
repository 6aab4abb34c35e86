"""What a call has besides its budget. Each form of a limit or of ``P`` says what its arguments are, and their axes."""

from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache, partial
from math import prod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.coupled import triangles
from torch_conrap.frontend import arrays, sizes, sparse
from torch_conrap.frontend.argument import ENTRY, PER_ENTRY, PER_PROBLEM, Argument
from torch_conrap.problem.axes import Axes
from torch_conrap.problem.coupling import Caption
from torch_conrap.problem.problem import filled
from torch_conrap.terms import Term

_ENDS = ("at_least", "at_most")
# With more rows than this, making an end takes no time beside the solve, and keeping it would take memory.
_MOST_SHARED_ROWS = 1024
# The ends of any other form have an axis for its rows.
_AXES_OF_ENDS: dict[str, tuple[Hashable, ...]] = {
    "total": PER_PROBLEM,
    "cumulative": PER_ENTRY,
    "rows": (-2,),
    "columns": (-1,),
}


class Tie(NamedTuple):
    """A limit or ``P``. ``given`` has its arguments, by what follows the colon in the names of their operands."""

    role: str
    kind: str  # that of a LimitForm, or "dense", "factors" or "sparse" for P
    given: Mapping[str, object]
    sources: Mapping[str, Sequence[object]]  # of those that were put together
    shape: tuple[int, ...] = ()  # of the matrix that ids or nonzeros stand for
    usage: Term | None = None
    caption: Caption = Caption()

    def axes_of(self, part: str) -> tuple[Hashable, ...]:
        """Return what the axes of an argument run over."""
        if part in _ENDS:
            return _AXES_OF_ENDS.get(self.kind, (self.role,))
        own = {
            "segments": (ENTRY,),
            "matrix": (self.role, ENTRY),
            "dense": (ENTRY, ENTRY),
            "factors": (ENTRY, "factor"),
        }
        return own.get(part, ("nonzero",))

    def title(self) -> str:
        """Return what errors call it."""
        return self.caption.title(self.role)


def of_matrix(matrix: object, *, is_factored: bool) -> Tie:
    """Return the tie of ``P``, or of the factors that make it."""
    if is_factored:
        return Tie("P", "factors", {"factors": matrix}, {})
    matrix, sources = sparse.read("P", matrix)
    if not isinstance(matrix, sparse.Nonzeros):
        return Tie("P", "dense", {"dense": matrix}, {"dense": sources})
    _check_square(matrix.shape)
    rows, columns, values = triangles.symmetric_nonzeros(matrix.coordinates(), matrix.shape[0])
    return Tie("P", "sparse", {"sparse": values, "rows": rows, "columns": columns}, {"sparse": sources}, matrix.shape)


def stated_sizes(tie: Tie) -> dict[Hashable, int]:
    """Return the size of each axis that a tie's arguments show. Refuse a matrix that is too large, before a copy."""
    found: dict[Hashable, int] = {tie.role: tie.shape[0], ENTRY: tie.shape[1]} if tie.shape else {}
    ways = {
        "dense": ("a dense P", "Pass it as a sparse matrix or a LowRank."),
        "factors": ("factors", "Keep fewer of them."),
        "matrix": (f"the dense matrix of {tie.title()}", "Pass it as a sparse matrix."),
    }
    for part, value in tie.given.items():
        shape, axes = arrays.shape_of(value), tie.axes_of(part)
        if part in ways:
            sizes.check_matrix(ways[part][0], shape, ways[part][1])
        if len(shape) >= len(axes):
            found = {**dict(zip(axes, shape[-len(axes) :], strict=True)), **found}
    return found


def fit(tie: Tie, parts: Mapping[str, Argument], axes: Axes, dtype: torch.dtype, device: torch.device) -> None:
    """Check a tie against the entries. Flatten its matrix, and give its ends a value for each row."""
    length = prod([axes.shape[axis] for axis in axes.dims])
    matrix = parts.get(tie.kind) if not tie.shape else None
    shape = tie.shape if matrix is None else matrix.shape()
    if matrix is not None or shape:
        _check_length(tie, shape, length)
    if matrix is not None:
        matrix.apply(triangles.symmetric_part if tie.kind == "dense" else _flattened)
    if tie.role == "P":
        return
    counts = {"total": 1, "cumulative": length, "rows": prod(axes.shape[-2:-1]), "columns": axes.shape[-1]}
    count = counts[tie.kind] if tie.kind in counts else shape[-2]
    for end in [parts[name] for name in _ENDS]:
        if not isinstance(end.value, Tensor):
            is_shared = device.type == "cpu" and pytorch_state.surely_at_most(count, _MOST_SHARED_ROWS)
            end.apply(partial(_shared_end if is_shared else filled, count, dtype, device))
        elif end.value.dim() == 0 or end.value.shape[-1] != count:
            if end.value.dim() and end.value.shape[-1] != 1:
                rows = "rows" if tie.kind in ("matrix", "sparse") else tie.kind
                rule = f"must hold one value for each of the {count} {rows}, along its last axis"
                raise ValueError(f"{end.label} {rule}; got shape {end.shape()}")
            end.apply(lambda value: value.expand(*value.shape[:-1], count))


def _shared_end(count: int, dtype: torch.dtype, device: torch.device, number: float) -> Tensor:
    if pytorch_state.is_plain_eager():
        return _shared(count, dtype, device, number)
    return filled(count, dtype, device, number)


@lru_cache(maxsize=256)
def _shared(count: int, dtype: torch.dtype, device: torch.device, number: float) -> Tensor:
    """Return one tensor to all calls, none of which writes to an operand. Autograd may have to save it."""
    with torch.inference_mode(False):
        return filled(count, dtype, device, number)


def _flattened(matrix: Tensor) -> Tensor:
    return matrix.flatten(-2)


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"P must have shape (..., n, n) or be a LowRank, got shape {shape}")


def _check_length(tie: Tie, shape: tuple[int, ...], length: int) -> None:
    if tie.role != "P":
        if tie.kind == "segments" and shape[-1] != length:
            rule = f"must have one id for each of the {length} entries"
            raise ValueError(f"the segments of {tie.title()} {rule}, got {shape[-1]}")
        if len(shape) < 2 or shape[-1] != length:
            raise ValueError(f"the matrix of {tie.title()} must have shape (..., m, {length}), got {shape}")
        return
    if tie.kind == "dense":
        _check_square(shape)
    if len(shape) < 2:
        raise ValueError(f"factors must have shape (..., n, k), got {shape}")
    if shape[-2] != length:
        label = "factors" if tie.kind == "factors" else "P"
        raise ValueError(f"{label} must have a row for each of the {length} entries, got shape {shape}")
