"""The data of one call, converted to one type and checked for shape."""

from collections.abc import Mapping
from functools import reduce
from operator import and_
from typing import Any

import torch
from torch import Tensor

from torch_conrap.distributed.meshes import MeshLayout, is_dtensor
from torch_conrap.frontend import arrays, conversion
from torch_conrap.problem.axes import Axes, broadcast_named
from torch_conrap.problem.problem import Operand, operand_names
from torch_conrap.terms import Term
from torch_conrap.terms.base import is_built_in
from torch_conrap.terms.captures import probe_captures


class Arguments:
    """The operands in the caller's layout. ``values`` runs from the first parameter to the warm start."""

    def __init__(
        self,
        objective: Term,
        usage: Term,
        limits: tuple[Any, Any, Any],
        options: Mapping[str, Any],
        renamed: Mapping[str, str],
    ) -> None:
        for role, term in (("objective", objective), ("usage", usage)):
            if not isinstance(term, Term):
                raise TypeError(f"{role} must be a term such as tc.terms.Quadratic(...), got {term!r:.80}")
        self.objective, self.usage = objective, usage
        own, used = objective.parameters(), usage.parameters()
        self.names = operand_names(own, used)
        self.labels = tuple([renamed.get(name) or name.removeprefix("objective.") for name in self.names])
        lower_at, mask_at = len(own) + len(used), len(own) + len(used) + 2
        self.per_problem = [mask_at + 1, mask_at + 2]  # the budget and the warm start
        self.per_problem += [objective.names.index(name) for name in objective.per_problem]
        self.per_problem += [len(own) + usage.names.index(name) for name in usage.per_problem]

        given = [*own.values(), *used.values(), limits[0], limits[1], None, limits[2]]
        mask, warm_start, segments = options.get("mask"), options.get("warm_start"), options.get("segments")
        warm_start, shown = arrays.whole("warm_start", warm_start), []
        for at, label in enumerate(self.labels):
            given[at], hidden = (
                (arrays.whole(label, given[at]), None) if at in self.per_problem else arrays.unmask(given[at])
            )
            shown += [] if hidden is None else [~hidden]
        self.device = conversion.common_device((*self.labels, "mask", "segments"), [*given, mask, segments])
        self.dtype = conversion.result_type(self.labels, given)
        captured = None
        if not (is_built_in(objective.maker()) and is_built_in(usage.maker())):
            captured = probe_captures((objective, usage), conversion.working_type(self.dtype), self.device)
        self.captures_entries = captured is not None
        if captured is not None:
            self.dtype = conversion.result_type((*self.labels, "fn"), [*given, captured])
        self.working_dtype = dtype = conversion.working_type(self.dtype)
        self.resolution = conversion.resolution(given[len(own) :], dtype)

        self.values: list[Operand] = [
            None if at == mask_at else conversion.as_operand(self.labels[at], value, dtype, self.device)
            for at, value in enumerate(given)
        ]
        if mask is not None:
            self.values[mask_at] = conversion.as_mask(mask, self.device)
        if isinstance(warm_start, Tensor):
            warm_start = warm_start.detach()
        self.values.append(
            None if warm_start is None else conversion.as_operand("warm_start", warm_start, dtype, self.device)
        )
        if captured is not None:  # the lower bound carries the shape of what a custom term captures
            self.values[lower_at] = self.values[lower_at] + torch.zeros_like(captured, dtype=dtype)  # type: ignore[operator]
        if shown:  # what a masked array hides is masked out
            broadcast_named(self._shapes(), self.labels)
            masks = [conversion.as_mask(each, self.device) for each in (shown if mask is None else [mask, *shown])]
            self.values[mask_at] = reduce(and_, masks)
        self.has_dtensor = any([is_dtensor(value) for value in self.values if isinstance(value, Tensor)])  # noqa: C419

        self.ids: Tensor | None = None
        self.axes = self._find_axes(options.get("dim", -1), segments, options.get("num_segments"))
        self._aligned = False
        self._not_split: list[int] = []

    def localise(self) -> MeshLayout:
        """Replace DTensors, and plain tensors that stand for whole ones, by this rank's parts."""
        self._align()
        mesh = MeshLayout(self.values, self.axes)
        self.values = mesh.localise(self.values, self.per_problem)
        self.ids = None if self.ids is None else mesh.localise_ids(self.ids)
        self.axes = Axes(self.axes.dims, broadcast_named(self._shapes(), self.labels), self.axes.num_segments)
        self._not_split = mesh.not_split
        return mesh

    def per_problem_parameters(self) -> list[int]:
        """Return the positions of the terms' parameters that hold a value per problem."""
        return self.per_problem[2:]

    def surely_shared(self) -> list[int]:
        """Return the positions of the values that cannot be shards, though their size along the axis is 1."""
        unsplit = [at for at, x in enumerate(self.values) if isinstance(x, Tensor) and x.dim() < -self.axes.dims[-1]]
        return [*unsplit, *self._not_split]

    def arranged(self) -> list[Operand]:
        """Return the operands of a ``Problem``."""
        self._align()
        return [*[self.axes.arrange(x) if isinstance(x, Tensor) else x for x in self.values], self.ids]

    def _shapes(self) -> dict[int, Any]:
        return {at: x.shape for at, x in enumerate(self.values) if isinstance(x, Tensor) and at not in self.per_problem}

    def _find_axes(self, dim: Any, segments: Any, count: Any) -> Axes:
        shape = broadcast_named(self._shapes(), self.labels)
        if segments is None:
            if count is not None:
                raise ValueError(f"num_segments needs segments, got num_segments={count!r} alone")
            return Axes(dim, shape)
        self.ids, count = conversion.as_segments(segments, count, self.device)
        length = self.ids.shape[0]
        axes = Axes(dim, shape or (length,), count)
        if len(axes.dims) > 1:
            raise ValueError(f"dim must be a single axis with segments, got {dim!r}")
        if axes.shape[axes.dims[0]] != length:
            raise ValueError(
                f"segments must have one id for each of the {axes.shape[axes.dims[0]]} entries along dim, got {length}"
            )
        if count is None:
            axes.num_segments = max(int(self.ids.max()) + 1, 0) if length else 0
        return axes

    def _align(self) -> None:
        """Give the per-problem values the axes of the entries."""
        if not self._aligned:
            self._aligned = True
            for at in self.per_problem:
                if isinstance(value := self.values[at], Tensor):
                    self.values[at] = self.axes.per_problem((*self.labels, "warm_start")[at], value)
