"""A limit as a caller states it."""

from collections.abc import Hashable, Mapping, Sequence
from math import inf
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_conrap.frontend import arrays, conversion, labels, sparse
from torch_conrap.frontend.labelled import axes_of
from torch_conrap.frontend.labels import Labels
from torch_conrap.frontend.options import Value
from torch_conrap.frontend.ties import Tie
from torch_conrap.problem.coupling import Caption, role_of
from torch_conrap.terms import Linear, Term

End: TypeAlias = Value | Mapping[Any, Value]

_INSTEAD_OF_CUMULATIVE = {
    "matrix": "State the partial sums as rows of the matrix",
    "segments": "Give each group a row of the batch, or a cumulative Limit with weights of 0 outside it",
    "usage": "Pass a linear usage as weights, and give any other a Limit for each partial sum",
}


class Limit:
    """``at_least <= sum(weights * x) <= at_most``, for the ``limits`` of ``solve``, ``solve_qp`` and the projections.

    With ``segments`` it holds in each group of entries, and the id -1 is in no group. A ``matrix`` of shape
    ``(..., m, n)``, or a sparse one, limits ``matrix @ x``. A convex term as ``usage`` caps ``sum(usage(x))``.
    The ends have a last axis for the groups or the matrix's rows, and otherwise the shape of a budget.
    With ``cumulative=True`` it holds for every partial sum along ``dim``, and the ends broadcast like ``x``.
    ``segments`` may be labels, and an end then a mapping from label to value. Errors and summaries use the ``name``.

    >>> sectors = tc.Limit(segments=["tech", "tech", "oil", None], at_most={"tech": 0.6}, name="sectors")
    >>> tc.project_simplex(torch.tensor([0.6, 0.5, 0.1, 0.0]), limits=[sectors])
    tensor([0.3500, 0.2500, 0.2500, 0.1500])
    """

    # For the limits that were pickled without them.
    cumulative = False
    name: str | None = None

    def __init__(
        self,
        weights: Value = 1.0,
        *,
        at_least: End = -inf,
        at_most: End = inf,
        matrix: Value | None = None,
        usage: Term | None = None,
        segments: Value | Labels | None = None,
        num_segments: int | None = None,
        cumulative: bool = False,
        name: str | None = None,
    ) -> None:
        if not (name is None or isinstance(name, str)):
            raise TypeError(f"name must be a string, got {name!r:.80}")
        if not isinstance(cumulative, bool):
            raise TypeError(f"cumulative must be True or False, got {cumulative!r:.80}")
        for kind, value in (("matrix", matrix), ("segments", segments), ("usage", usage)):
            if cumulative and value is not None:
                raise ValueError(f"a cumulative Limit takes only weights, got {kind}. {_INSTEAD_OF_CUMULATIVE[kind]}.")
        has_weights = not (conversion.is_number(weights) and weights == 1)
        given = {"weights": has_weights, "matrix": matrix is not None, "usage": usage is not None}
        if len(names := [name for name, is_given in given.items() if is_given]) > 1:
            raise ValueError(f"a Limit takes one of weights, matrix and usage, got {' and '.join(names)}")
        if usage is not None and not isinstance(usage, Term):
            raise TypeError(f"usage must be a term such as tc.terms.Absolute(...), got {usage!r:.80}")
        if (
            usage is not None
            and type(usage) is not Linear
            and not (conversion.is_number(at_least) and at_least == -inf)
        ):
            raise ValueError(
                f"at_least must be left out with a nonlinear usage, or the problem is not convex; got {at_least!r:.80}"
            )
        if matrix is not None and segments is not None:
            raise ValueError("a Limit takes a matrix or segments, got both; the rows of a matrix can be any groups")
        if segments is None and num_segments is not None:
            raise ValueError(f"num_segments needs segments, got num_segments={num_segments!r} alone")
        labelled = None if segments is None else labels.labels_of(segments, (at_least, at_most), num_segments)
        title = Caption(name).title("a Limit")
        self.weights = weights
        self.at_least = labels.by_label("at_least", at_least, labelled, title)
        self.at_most = labels.by_label("at_most", at_most, labelled, title)
        self.matrix = matrix
        self.usage = usage
        self.segments = segments if labelled is None else labelled
        self.num_segments = num_segments
        self.cumulative = cumulative
        self.name = name
        if labelled is not None:
            self.num_segments = len(labelled.groups)
            if num_segments is not None and num_segments != self.num_segments:
                raise ValueError(
                    f"num_segments must be the number of labels, {self.num_segments}, got {num_segments!r}"
                )
        elif segments is not None and num_segments is None:
            self.num_segments = _count_of(segments)

    @property
    def groups(self) -> list[Hashable] | None:
        """The label or the id of each group, in the order of the multipliers. None without ``segments``."""
        if isinstance(self.segments, Labels):
            return list(self.segments.groups)
        return None if self.num_segments is None else list(range(self.num_segments))

    def __repr__(self) -> str:
        defaults = vars(Limit())
        changed = {
            name: x for name, x in vars(self).items() if type(x) is not type(defaults[name]) or x != defaults[name]
        }
        return f"Limit({', '.join(f'{name}={value!r}' for name, value in changed.items())})"


def ties_of(limits: object) -> list[Tie]:
    """Return the argument ``limits`` as it is now: its values may have been changed or learned since it was made."""
    return [_tie_of(limit, role_of(at)) for at, limit in enumerate(as_limits(limits))]


def _tie_of(limit: Limit, role: str) -> Tie:
    usage = Linear(limit.weights) if limit.usage is None else limit.usage
    given: dict[str, object] = {"at_least": limit.at_least, "at_most": limit.at_most}
    sources: dict[str, Sequence[object]] = {}
    segments = limit.segments
    caption = Caption(limit.name, segments.texts if isinstance(segments, Labels) else ())
    if isinstance(segments, Labels):
        for name, end in list(given.items()):
            given[name] = labels.per_group(name, end, segments, caption.title(role))
            if isinstance(end, Mapping):
                sources[name] = [*end.values(), end]  # the mapping may have a type of its own
        if axes_of(segments.given):
            sources["segments"] = [segments.given]
        segments = segments.ids
    if segments is not None:
        assert limit.num_segments is not None  # a Limit counts its groups when it is made
        shape = conversion.as_count(limit.num_segments), *arrays.shape_of(segments)
        return Tie(role, "segments", {**given, "segments": segments}, sources, shape, usage, caption)
    if limit.matrix is None:
        return Tie(role, "cumulative" if limit.cumulative else "total", given, sources, (), usage, caption)
    matrix, sources["matrix"] = sparse.read(f"the matrix of {caption.title(role)}", limit.matrix)
    if not isinstance(matrix, sparse.Nonzeros):
        return Tie(role, "matrix", {**given, "matrix": matrix}, sources, (), usage, caption)
    given.update({"sparse": matrix.values, "rows": matrix.rows, "columns": matrix.columns})
    return Tie(role, "sparse", given, {}, matrix.shape, usage, caption)


def as_limits(limits: object) -> Sequence[Limit]:
    """Return the argument ``limits``, if it is valid."""
    if limits is None:
        return ()
    if not isinstance(limits, (list, tuple)) or not all([isinstance(each, Limit) for each in limits]):  # noqa: C419
        raise TypeError(f"limits must be a list of tc.Limit, got {limits!r:.80}")
    return limits


def _count_of(segments: Any) -> int:
    """Count the groups at once, so that a compiler that meets the limit later needs no data for it."""
    if isinstance(segments, (list, tuple, range)) and all([type(each) is int for each in segments]):  # noqa: C419
        return conversion.count_of_segments(segments)
    segments = arrays.whole("segments", segments)
    is_array = not torch.compiler.is_compiling() and isinstance(segments, np.ndarray)
    if is_array and segments.ndim == 1 and segments.dtype.kind == "i":
        return conversion.count_of_segments([int(segments.max(initial=-1))])
    device = segments.device if isinstance(segments, Tensor) else torch.device("cpu")
    return conversion.count_of_segments(conversion.as_ids(segments, device))
