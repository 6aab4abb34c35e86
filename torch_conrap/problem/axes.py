"""Shapes: which axes make one problem, and the way between the caller's layout and one with that axis last."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import dropwhile, product
from operator import index
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


def broadcast(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """Return the shape that compatible ``shapes`` broadcast to. It costs a tenth of ``torch.broadcast_shapes``."""
    result = tuple(shapes[0])
    for shape in shapes[1:]:
        longer, shorter = (result, tuple(shape)) if len(result) >= len(shape) else (tuple(shape), result)
        extra = len(longer) - len(shorter)
        result = (*longer[:extra], *[b if a == 1 else a for a, b in zip(longer[extra:], shorter, strict=True)])
    return result


def broadcast_named(shapes: Sequence[tuple[str, Sequence[int]]]) -> tuple[int, ...]:
    """Return the shape that labelled shapes broadcast to, or say that they do not."""
    result = broadcast([shape for _, shape in shapes]) if shapes else ()
    if len(shapes) > 1 and not all(_broadcasts(shape, result) for _, shape in shapes):
        listing = ", ".join(f"{label} {tuple(shape)}" for label, shape in shapes)
        raise ValueError(f"the arguments must broadcast together, got shapes {listing}")
    return result


def unrepeated(tensor: Tensor) -> Tensor:
    """Return a view with size 1 along the axes that are only expanded."""
    return tensor[tuple([slice(None if stride else 1) for stride in tensor.stride()])]


def _broadcasts(a: Sequence[int], b: Sequence[int]) -> bool:
    return all(a[axis] == b[axis] or a[axis] == 1 or b[axis] == 1 for axis in range(-min(len(a), len(b)), 0))


class Axes:
    """The axes ``dim`` of entries with a given ``shape``. They count from the end, as broadcasting does."""

    __slots__ = ("dims", "num_segments", "shape")

    def __init__(self, dim: object, shape: tuple[int, ...], num_segments: int | None = None) -> None:
        self.shape = shape
        self.num_segments = num_segments
        self.dims = (-1,) if type(dim) is int and dim == -1 and shape else _from_the_end(dim, shape)

    def per_problem(self, label: str, value: Tensor) -> Tensor:
        """Return a per-problem argument with the axes of a problem in place, or explain what its shape should be."""
        shape = self.shape
        count = self.num_segments
        kept = tuple(
            (1 if count is None else count) if axis in self.dims else shape[axis] for axis in range(-len(shape), 0)
        )
        batch = tuple(shape[axis] for axis in range(-len(shape), 0) if axis not in self.dims)
        given = tuple(value.shape)
        if count is None and given == batch:
            return value.reshape(kept)
        along = [given[axis] == 1 or given[axis] == kept[axis] for axis in self.dims if -axis <= len(given)]
        if all(along) and _broadcasts(given, kept):
            return value
        # Any batch axis may have size 1, and leading axes of size 1 may be left off.
        options = dict.fromkeys(
            tuple(dropwhile(lambda size: size == 1, sizes)) for sizes in product(*[(size, 1) for size in kept])
        )
        fits = [*([batch] if count is None else []), kept, *options, (1,)]
        if self.dims == (-1,) and _broadcasts((*given, 1), kept):
            fits.append((*given, 1))
        listing = " or ".join(map(str, dict.fromkeys(filter(None, fits))))
        raise ValueError(
            f"{label} must hold one value per problem, got shape {given}. For entries of shape {shape}, "
            f"pass a number or shape {listing}{'' if count is None else ', with one per segment along dim'}. "
            f"More axes in front of {kept} pose more problems."
        )

    def has_batch_axes(self, shape: Sequence[int]) -> bool:
        """Tell whether a per-problem argument has the batch's axes alone, and none that stands for ``dim``."""
        batch = tuple(self.shape[axis] for axis in range(-len(self.shape), 0) if axis not in self.dims)
        return tuple(shape) == batch or any(shape[axis] != 1 for axis in self.dims if -axis <= len(shape))

    def arrange(self, value: Tensor) -> Tensor:
        """Return ``value`` with the axes of a problem merged into the last one."""
        dims = self.dims
        if value.dim() < -dims[0]:
            value = value.reshape((1,) * (-dims[0] - value.dim()) + tuple(value.shape))
        if len(dims) == 1:
            return value if dims[0] == -1 else value.movedim(dims[0], -1)
        value = value.movedim(dims, tuple(range(-len(dims), 0)))
        if any(size != 1 for size in value.shape[-len(dims) :]):
            value = value.expand(*value.shape[: -len(dims)], *[self.shape[axis] for axis in dims])
        return value.flatten(-len(dims))

    def restore(self, x: Tensor) -> Tensor:
        """Undo ``arrange`` on a value per entry."""
        dims = self.dims
        if len(dims) == 1:
            return x if dims[0] == -1 else x.movedim(-1, dims[0]).contiguous()
        x = x.unflatten(-1, [self.shape[axis] for axis in dims])
        return x.movedim(tuple(range(-len(dims), 0)), dims).contiguous()

    def restore_per_problem(self, value: Tensor) -> Tensor:
        """Return a value per problem in the batch shape, or with its segments along ``dim``."""
        return value.squeeze(-1) if self.num_segments is None else value.movedim(-1, self.dims[0])


class Mesh(Protocol):
    """What makes distributed tensors of one rank's results."""

    def wrap(self, x: Tensor) -> Tensor: ...

    def wrap_per_problem(self, value: Tensor) -> Tensor: ...

    def failing_together(self, call: Callable[[], Result]) -> Result: ...


class AxisLabels(Protocol):
    """The labels along one axis of a caller's data: an index of pandas, or an array."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Any]: ...

    def __getitem__(self, at: int, /) -> Any: ...

    def tolist(self) -> Any: ...


class Layout(NamedTuple):
    """The way back from a problem's results to the caller's axes, type and labels."""

    axes: Axes
    dtype: torch.dtype
    mesh: Mesh | None = None
    legend: tuple[tuple[Hashable, AxisLabels], ...] = ()  # for each axis, or role of a limit, that has labels

    def restore(self, x: Tensor) -> Tensor:
        """Return a value per entry as the caller expects it."""
        x = self.axes.restore(x if x.dtype == self.dtype else x.to(self.dtype))
        return x if self.mesh is None else self.mesh.wrap(x)

    def restore_per_problem(self, value: Tensor) -> Tensor:
        """Return a value per problem as the caller expects it."""
        if value.dtype != self.dtype and value.is_floating_point():
            value = value.to(self.dtype)
        value = self.axes.restore_per_problem(value)
        return value if self.mesh is None else self.mesh.wrap_per_problem(value)


def _from_the_end(dim: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    given = dim if isinstance(dim, (tuple, list)) else (dim,)
    if not given or any(isinstance(axis, bool) or not hasattr(axis, "__index__") for axis in given):
        raise TypeError(f"dim must be an integer or a non-empty tuple of integers, got {dim!r}")
    rank = len(shape)
    if rank == 0:
        raise ValueError("a problem needs an axis of entries, got only scalars; pass a tensor of shape (..., n)")
    if not all(-rank <= axis < rank for axis in given):
        raise ValueError(f"dim must lie between {-rank} and {rank - 1} for entries of shape {shape}, got {dim!r}")
    dims = sorted([index(axis) % rank - rank for axis in given])
    if len(set(dims)) < len(dims):
        raise ValueError(f"dim must not repeat an axis, got {dim!r}")
    return tuple(dims)
