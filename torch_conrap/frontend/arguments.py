"""The data of one call, converted to one type and checked for shape."""

from collections.abc import Hashable, Mapping, Sequence
from ctypes import c_float
from functools import reduce
from operator import and_
from typing import Any, cast

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.distributed.meshes import MeshLayout, is_dtensor
from torch_conrap.frontend import arrays, conversion, gaps, placing, sizes, tables
from torch_conrap.frontend.request import Further, Request
from torch_conrap.problem.axes import Axes, AxisLabels, broadcast, broadcast_named
from torch_conrap.problem.coupling import DENSE, FACTORS, has_own_axis, role_of
from torch_conrap.problem.problem import HALVES, Operand
from torch_conrap.problem.reductions import widest_float
from torch_conrap.problem.statement import PER_PROBLEM, operand_names
from torch_conrap.terms import Term
from torch_conrap.terms.base import can_compile
from torch_conrap.terms.captures import probe_captures
from torch_conrap.terms.tables import holds_table
from torch_conrap.terms.traced import traced_if_possible

_MATRICES = (DENSE, FACTORS, ":matrix")
_LIMIT_ARGUMENTS = {"linear": "weights", "sparse": "matrix"}


class Arguments:
    """The operands in the caller's layout. ``values`` has all but the segment ids."""

    values: dict[str, Operand]
    legend: tuple[tuple[Hashable, AxisLabels], ...] = ()

    def __init__(self, request: Request) -> None:
        further = request.further or Further({}, {}, ())
        terms = {"objective": request.objective, "usage": request.usage, **further.terms}
        for role, term in terms.items():
            if not isinstance(term, Term):
                raise TypeError(f"{role} must be a term such as tc.terms.Quadratic(...), got {term!r:.80}")
            sizes.check_summands(further.titles.get(role, role), term)
        terms.update(tables.kept_whole(terms, request))
        self.terms = terms
        self.untraceable = "" if _can_compile(terms) else _trace(terms, request, further)
        self.objective, self.usage = terms["objective"], terms["usage"]
        self.own_names = operand_names(self.objective.parameters(), self.usage.parameters())
        own = request.values(self.objective, self.usage)
        given: dict[str, Any] = dict(zip(self.own_names, own, strict=True))
        for role in further.terms:
            given.update({f"{role}.{name}": value for name, value in terms[role].parameters().items()})
        given.update(further.apart)
        self.names = tuple(given)
        self.is_coupled = request.further is not None
        self._further = further
        self.labels = {name: request.labels.get(name) or _label(name, further.titles) for name in self.names}
        self.per_problem_parameters = [f"{role}.{name}" for role, term in terms.items() for name in term.per_problem]
        self.per_problem = [*PER_PROBLEM, *self.per_problem_parameters]

        warm_start = arrays.whole("warm_start", given.pop("warm_start"))
        self.device = conversion.common_device(self._labelled(given))
        as_given = dict(given)
        mask = given.pop("mask")
        segments = given.pop("segments")
        masks = [mask] * (mask is not None) + self._unmask(given)
        self._convert(given, warm_start.detach() if isinstance(warm_start, Tensor) else warm_start)
        limiting = [x for name, x in as_given.items() if not name.startswith(("objective.", "P:"))]
        limiting += further.mapped.values()
        self.resolution = conversion.resolution(limiting, conversion.working_type(self.dtype))
        placement = self._placement({**as_given, **further.ids}, request.options.get("dim", -1))
        if self.working_dtype == torch.float32:
            self._round([f"{role}.{name}" for role, term in terms.items() for name in term._places()])
        if request.keeps_half and self.dtype in HALVES:
            self.values[self.names[0]] = given[self.names[0]]
        self._add_masks(masks, may_wait=self.is_coupled or request.options.get("on_failure") != "nan")
        self.has_dtensor = any([is_dtensor(value) for value in self.values.values()])  # noqa: C419

        self.ids: Tensor | None = None
        self.axes = self._find_axes(request.options.get("dim", -1), segments, request.options.get("num_segments"))
        if placement is not None:
            self._read_labels(placement, may_raise=request.options.get("on_failure") != "nan")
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
        operands = {
            name: self.axes.arrange(x) if isinstance(x, Tensor) and self._lies_along_entries(name) else x
            for name, x in self.values.items()
        }
        for name, x in self.values.items():
            if holds_table(name):
                operands[name] = tables.arranged(self.axes, cast(Tensor, x))
        return {name: self.ids if name == "segments" else operands.get(name) for name in self.names}

    def _lies_along_entries(self, name: str) -> bool:
        return not has_own_axis(name) or name in self._further.per_entry

    def _labelled(self, values: dict[str, Any]) -> list[tuple[str, Any]]:
        """Return what decides the type and the device, with the caller's name for each."""
        return [
            (self.labels[name], tables.per_entry(name, each))
            for name, value in values.items()
            for each in self._further.mapped.get(name, [value])
        ]

    def _unmask(self, given: dict[str, Any]) -> list[object]:
        """Make plain arrays of array-like values, and return a mask for each that hides some entries."""
        masks: list[object] = []
        for name, value in list(given.items()):
            if holds_table(name):
                given[name], hidden = arrays.unmask(value)
                masks += [] if hidden is None else [~hidden.any(-1)]
            elif name in self.per_problem or has_own_axis(name):
                given[name] = arrays.whole(self.labels[name], value)
            else:
                given[name], hidden = arrays.unmask(value)
                masks += [] if hidden is None else [~hidden]
        return masks

    def _convert(self, given: dict[str, Any], warm_start: object) -> None:
        self._check_matrices(given)
        self.dtype = conversion.result_type(self._labelled(given))
        captured = None
        if not _can_compile(self.terms):
            captured = probe_captures(self.terms.values(), conversion.working_type(self.dtype), self.device)
        self.captures_entries = captured is not None
        if captured is not None:
            self.dtype = conversion.result_type([*self._labelled(given), ("fn", captured)])
        dtype = conversion.working_type(self.dtype)
        # A coupled problem's matrices square the effect of rounding.
        self.working_dtype = dtype = widest_float(self.device) if self.is_coupled else dtype

        given = given if warm_start is None else {**given, "warm_start": warm_start}
        converted = {name: conversion.as_operand(self.labels[name], x, dtype, self.device) for name, x in given.items()}
        if captured is not None:  # the lower bound carries the shape of what a custom term captures
            converted["lower"] = converted["lower"] + torch.zeros_like(captured, dtype=dtype)
        self.values = dict(converted)

    def _check_matrices(self, given: Mapping[str, object]) -> None:
        """Refuse what is too large, before it is copied."""
        shapes = {name: arrays.shape_of(value) for name, value in given.items() if self.is_coupled}
        for name, shape in shapes.items():
            if name == DENSE:
                sizes.check_matrix("a dense P", shape, "Pass it as a sparse matrix or a LowRank.")
            elif name == FACTORS:
                sizes.check_matrix("factors", shape, "Keep fewer of them.")
            elif name.endswith(":matrix"):
                sizes.check_matrix(f"the dense {self.labels[name]}", shape, "Pass it as a sparse matrix.")
        if self._further.is_plan:
            ends = {name: shape[-1:] for name, shape in shapes.items() if name.endswith((":at_least", ":at_most"))}
            lines = [(*shape, 1) if name.startswith(role_of(0)) else shape for name, shape in ends.items()]
            entries = [shape for name, shape in shapes.items() if not (has_own_axis(name) or name in self.per_problem)]
            sizes.check_matrix("a plan", broadcast([*lines, *entries]), "Split it into smaller ones.")

    def _placement(self, given: Mapping[str, object], dim: object) -> placing.Placement | None:
        """Check the labels, if there are any. They say more than shapes that do not broadcast."""
        further = self._further
        if not placing.have_labels(given, further):
            return None
        least = (1, 1) if further.is_plan else (1,)
        axes = Axes(dim, broadcast([least, *[shape for _, shape in self._shapes()]]))
        titles = {name: self.labels.get(name) or _label(name, further.titles) for name in given}
        return placing.Placement(given, titles, self.per_problem, further, axes)

    def _read_labels(self, placement: placing.Placement, *, may_raise: bool) -> None:
        """Refuse gaps, and bring the values per segment into the order of the ids."""
        self.legend = placement.legend
        for part, may_be_masked in placement.with_gaps() if may_raise else ():
            gaps.check(part, self._present() if may_be_masked else None)
        for name, order in () if self.ids is None else placement.orders(self.ids, self.axes.num_segments or 0):
            self.values[name] = cast(Tensor, self.values[name]).index_select(self.axes.dims[0], order)

    def _present(self) -> Tensor | None:
        """Return which entries take part, or None if all do."""
        parameters = [torch.as_tensor(self.values[f"objective.{name}"]) for name in self.objective.parameters()]
        padding = self.objective.maker()(*parameters).is_padding()
        mask = cast(Tensor | None, self.values.get("mask"))
        return mask if padding is None else ~padding if mask is None else mask & ~padding

    def _round(self, names: Sequence[str]) -> None:
        """Round numbers to float32, so that a float32 ``x`` can equal them in a kernel that works in float64."""
        for name in names:
            if isinstance(value := self.values[name], float):
                self.values[name] = _in_float32(value)

    def _add_masks(self, given: Sequence[object], *, may_wait: bool) -> None:
        masks = [conversion.as_mask(mask, self.device, may_wait=may_wait) for mask in given]
        if len(masks) > 1:
            broadcast_named([*self._shapes(), *[("mask", mask.shape) for mask in masks]])
        if masks:
            self.values["mask"] = reduce(and_, masks)

    def _shapes(self) -> list[tuple[str, Sequence[int]]]:
        tensors = {name: x for name, x in self.values.items() if isinstance(x, Tensor)}
        return [
            (self.labels[name], x.shape[:-1] if holds_table(name) else x.shape)
            for name, x in tensors.items()
            if holds_table(name) or (name not in self.per_problem and self._lies_along_entries(name))
        ]

    def _stretched(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the entries' shape, taking its length from ids or a matrix if no other argument has one."""
        matrices = [(name, x.shape) for name, x in self.values.items() if isinstance(x, Tensor) and x.dim() > 1]
        lengths = [own[-2 if name.startswith("P:") else -1] for name, own in matrices if name.endswith(_MATRICES)]
        if not (lengths := [*lengths, *self._further.sizes]) or (shape and shape[-1] != 1):
            return shape
        self._stretch(lengths[:1])
        return (*shape[:-1], lengths[0])

    def _as_plan(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of a transport plan, whose budgets can give its numbers of rows and of columns."""
        budgets = [[self.values[f"{role_of(at)}:{end}"] for end in ("at_least", "at_most")] for at in (0, 1)]
        counts = [[*[x.shape[-1] for x in ends if isinstance(x, Tensor) and x.dim()], 0][0] for ends in budgets]
        if len(shape) < 2 and not all(counts[: 2 - len(shape)]):
            raise ValueError(f"a plan needs two axes, for its rows and its columns, got entries of shape {shape}")
        own = (1, 1, *shape)[-2:]
        if not any([size == 1 and count > 1 for size, count in zip(own, counts, strict=True)]) and len(shape) > 1:  # noqa: C419
            return shape
        whole = [max(count, 1) if size == 1 else size for size, count in zip(own, counts, strict=True)]
        self._stretch(whole)
        return (*shape[:-2], *whole)

    def _stretch_to_ends(self, shape: tuple[int, ...]) -> None:
        """Give the entries the axes that only the ends of a cumulative limit have."""
        ends = [self.labels[name] for name in self._further.per_entry]
        own = broadcast([(1,) * len(shape), *[each for label, each in self._shapes() if label not in ends]])
        if own != shape:
            self._stretch([1 if size == whole else whole for size, whole in zip(own, shape, strict=True)])

    def _stretch(self, shape: Sequence[int]) -> None:
        zeros = torch.zeros(shape, dtype=self.working_dtype, device=self.device)
        self.values["lower"] = cast(float, self.values["lower"]) + zeros

    def _find_axes(self, dim: object, segments: object, given_count: object) -> Axes:
        shape = broadcast_named(self._shapes())
        if segments is None:
            if given_count is not None:
                raise ValueError(f"num_segments needs segments, got num_segments={given_count!r} alone")
            if self._further.per_entry:
                self._stretch_to_ends(shape)
            if self._further.is_plan:
                return Axes(dim, self._as_plan(shape))
            return Axes(dim, self._stretched(shape) if self.is_coupled and dim == -1 else shape)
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
            axes.num_segments = conversion.count_of_segments(self.ids)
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


def _label(name: str, titles: Mapping[str, str]) -> str:
    if not name.startswith("limits["):
        return name.removeprefix("objective.")
    role, own = name[: name.index("]") + 1], name[name.index("]") + 2 :]
    return f"{_LIMIT_ARGUMENTS.get(own, own)} of {titles[role]}"


def _can_compile(terms: Mapping[str, Term]) -> bool:
    return all([can_compile(term.maker()) for term in terms.values()])  # noqa: C419


def _trace(terms: dict[str, Term], request: Request, further: Further) -> str:
    """Trace users' terms in place, and say what stood in the way. A named method takes them as they are."""
    if request.options.get("method", "auto") != "auto":
        return ""
    given = request.values(request.objective, request.usage)
    is_wide = any([isinstance(value, Tensor) and value.dtype == torch.float64 for value in given])  # noqa: C419
    obstacles = []
    for role, term in list(terms.items()):
        terms[role], obstacle = traced_if_possible(term, torch.float64 if is_wide or further.apart else torch.float32)
        obstacles += [obstacle] if obstacle else []
    return obstacles[0] if obstacles else ""
