"""What messages call a problem of a batch, and its entries: the labels of the caller's data, or else their places."""

from collections.abc import Hashable, Sequence
from math import prod

from torch_conrap.problem.axes import AxisLabels
from torch_conrap.problem.problem import Problem


def labels_along(problem: Problem, axis: Hashable, size: int) -> AxisLabels | None:
    """Return the labels of a caller's axis, which counts from the end, or of the rows of the limit in a role."""
    labels = None if problem.layout is None else dict(problem.layout.legend).get(axis)
    return labels if labels is not None and len(labels) == size else None


def label_at(problem: Problem, axis: Hashable, size: int, at: int) -> Hashable:
    """Return one of those, or its place if there are none."""
    labels = labels_along(problem, axis, size)
    return at if labels is None else labels[at]


def entry_labels(problem: Problem, at: int) -> list[Hashable]:
    """Return an entry's label along each axis of its problem."""
    if problem.layout is None:
        return [at]
    dims = problem.layout.axes.dims
    sizes = [problem.layout.axes.shape[axis] for axis in dims]
    places = [at // prod(sizes[later + 1 :]) % size for later, size in enumerate(sizes)]
    return [label_at(problem, *each) for each in zip(dims, sizes, places, strict=True)]


def entry_name(problem: Problem, at: int) -> str:
    """Return what follows the word "entry"."""
    labels = entry_labels(problem, at)
    return quoted(labels[0]) if len(labels) == 1 else _listed(labels)


def problem_name(problem: Problem, index: Sequence[int]) -> str:
    """Return the name of the problem at an index of ``per_problem_shape``."""
    dims = (-1,) if problem.layout is None else problem.layout.axes.dims
    *places, segment = index
    axes = [axis for axis in range(-len(places) - len(dims), 0) if axis not in dims]
    labels = [label_at(problem, *each) for each in zip(axes, problem.shape, places, strict=False)]
    labels += [] if problem.statement.num_segments is None else [segment]
    return f"problem {_listed(labels)}" if labels else "the problem"


def quoted(label: Hashable) -> str:
    """Return a label as an error shows it."""
    return f"'{label}'" if isinstance(label, str) else str(label)


def _listed(labels: Sequence[Hashable]) -> str:
    return f"[{', '.join(map(quoted, labels))}]"
