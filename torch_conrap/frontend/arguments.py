"""The data of one call, converted to one type and checked for shape."""

from collections.abc import Sequence
from ctypes import c_float
from functools import reduce
from operator import and_
from typing import Any

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.distributed.meshes import MeshLayout, is_dtensor
from torch_conrap.frontend import arrays, conversion
from torch_conrap.frontend.request import Request
from torch_conrap.problem.axes import Axes, broadcast_named
from torch_conrap.problem.problem import HALVES, Operand
from torch_conrap.problem.statement import PER_PROBLEM, operand_names
from torch_conrap.terms import Term
from torch_conrap.terms.base import can_compile
from torch_conrap.terms.captures import probe_captures
from torch_conrap.terms.traced import traced_if_possible


class Arguments:
    """The operands in the caller's layout. ``values`` has all but the segment ids."""

    values: dict[str, Operand]

    def __init__(self, request: Request) -> None:
        for role, term in (("objective", request.objective), ("usage", request.usage)):
            if not isinstance(term, Term):
                raise TypeError(f"{role} must be a term such as tc.terms.Quadratic(...), got {term!r:.80}")
        request, self.untraceable = _with_traced_terms(request)
        self.objective, self.usage = request.objective, request.usage
        terms = {"objective": self.objective, "usage": self.usage}
        self.names = operand_names(self.objective.parameters(), self.usage.parameters())
        self.labels = {name: request.labels.get(name) or name.removeprefix("objective.") for name in self.names}
        self.per_problem_parameters = [f"{role}.{name}" for role, term in terms.items() for name in term.per_problem]
        self.per_problem = [*PER_PROBLEM, *self.per_problem_parameters]

        given: dict[str, Any] = dict(zip(self.names, request.values(), strict=True))
        warm_start = arrays.whole("warm_start", given.pop("warm_start"))
        self.device = conversion.common_device(self._labelled(given))
        mask, segments = given.pop("mask"), given.pop("segments")
        masks = [mask] * (mask is not None) + self._unmask(given)
        self._convert(given, warm_start.detach() if isinstance(warm_start, Tensor) else warm_start)
        if self.working_dtype == torch.float32:
            self._round([f"{role}.{name}" for role, term in terms.items() for name in term._places()])
        if request.keeps_half and self.dtype in HALVES:
            self.values[self.names[0]] = given[self.names[0]]
        self._add_masks(masks)
        self.has_dtensor = any([is_dtensor(value) for value in self.values.values()])  # noqa: C419

        self.ids: Tensor | None = None
        self.axes = self._find_axes(request.options.get("dim", -1), segments, request.options.get("num_segments"))
        self._aligned = False
        self._not_split: list[str] = []

    def localise(self) -> MeshLayout:
        """Replace DTensors, and plain tensors that stand for whole ones, by this rank's parts."""
        self._align()
        mesh = MeshLayout(list(self.values.values()), self.axes)
        self.values = mesh.localise(self.values, self.per_problem)
        self.ids = None if self.ids is None else mesh.localise_ids(self.ids)
        self.axes = Axes(self.axes.dims, broadcast_named(self._shapes()), self.axes.num_segments)
        self._not_split = mesh.not_split
        return mesh

    def surely_shared(self) -> list[str]:
        """Return the names of the values that cannot be shards, though their size along the axis is 1."""
        unsplit = [name for name, x in self.values.items() if isinstance(x, Tensor) and x.dim() < -self.axes.dims[-1]]
        return [*unsplit, *self._not_split]

    def arranged(self) -> dict[str, Operand]:
        """Return the operands of a ``Problem``."""
        self._align()
        operands = {name: self.axes.arrange(x) if isinstance(x, Tensor) else x for name, x in self.values.items()}
        return {name: self.ids if name == "segments" else operands.get(name) for name in self.names}

    def _labelled(self, values: dict[str, Any]) -> list[tuple[str, Any]]:
        return [(self.labels[name], value) for name, value in values.items()]

    def _unmask(self, given: dict[str, Any]) -> list[object]:
        """Make plain arrays of array-like values, and return a mask for each that hides some entries."""
        masks: list[object] = []
        for name, value in list(given.items()):
            if name in self.per_problem:
                given[name] = arrays.whole(self.labels[name], value)
            else:
                given[name], hidden = arrays.unmask(value)
                masks += [] if hidden is None else [~hidden]
        return masks

    def _convert(self, given: dict[str, Any], warm_start: object) -> None:
        self.dtype, captured = conversion.result_type(self._labelled(given)), None
        if not (can_compile(self.objective.maker()) and can_compile(self.usage.maker())):
            captured = probe_captures((self.objective, self.usage), conversion.working_type(self.dtype), self.device)
        self.captures_entries = captured is not None
        if captured is not None:
            self.dtype = conversion.result_type([*self._labelled(given), ("fn", captured)])
        self.working_dtype = dtype = conversion.working_type(self.dtype)
        self.resolution = conversion.resolution(
            [x for name, x in given.items() if not name.startswith("objective.")], dtype
        )

        given = given if warm_start is None else {**given, "warm_start": warm_start}
        converted = {name: conversion.as_operand(self.labels[name], x, dtype, self.device) for name, x in given.items()}
        if captured is not None:  # the lower bound carries the shape of what a custom term captures
            converted["lower"] = converted["lower"] + torch.zeros_like(captured, dtype=dtype)
        self.values = dict(converted)

    def _round(self, names: Sequence[str]) -> None:
        """Round numbers to float32, so that a float32 ``x`` can equal them in a kernel that works in float64."""
        for name in names:
            if isinstance(value := self.values[name], float):
                self.values[name] = _in_float32(value)

    def _add_masks(self, given: Sequence[object]) -> None:
        masks = [conversion.as_mask(mask, self.device) for mask in given]
        if len(masks) > 1:
            broadcast_named([*self._shapes(), *[("mask", mask.shape) for mask in masks]])
        if masks:
            self.values["mask"] = reduce(and_, masks)

    def _shapes(self) -> list[tuple[str, Sequence[int]]]:
        tensors = {name: x for name, x in self.values.items() if isinstance(x, Tensor)}
        return [(self.labels[name], x.shape) for name, x in tensors.items() if name not in self.per_problem]

    def _find_axes(self, dim: object, segments: object, given_count: object) -> Axes:
        shape = broadcast_named(self._shapes())
        if segments is None:
            if given_count is not None:
                raise ValueError(f"num_segments needs segments, got num_segments={given_count!r} alone")
            return Axes(dim, shape)
        self.ids, count = conversion.as_segments(segments, given_count, self.device)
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
            for name in self.per_problem:
                if isinstance(value := self.values.get(name), Tensor):
                    self.values[name] = self.axes.per_problem(self.labels[name], value)


@pytorch_state.constant_when_compiling
def _in_float32(number: float) -> float:
    return c_float(number).value


def _with_traced_terms(request: Request) -> tuple[Request, str]:
    """Trace users' terms, and say what stood in the way. A named method runs on tensors, and takes them as they are."""
    are_built_in = can_compile(request.objective.maker()) and can_compile(request.usage.maker())
    if are_built_in or request.options.get("method", "auto") != "auto":
        return request, ""
    types = [value.dtype for value in request.values() if isinstance(value, Tensor)]
    dtype = torch.float64 if torch.float64 in types else torch.float32
    (objective, one), (usage, other) = (traced_if_possible(term, dtype) for term in (request.objective, request.usage))
    return request._replace(objective=objective, usage=usage), one or other
