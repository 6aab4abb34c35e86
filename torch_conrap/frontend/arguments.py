"""The data of one call, converted to one type and checked for shape."""

from collections.abc import Hashable, Mapping, Sequence
from ctypes import c_float
from functools import partial, reduce
from operator import and_
from typing import Any

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.distributed.meshes import MeshLayout, is_dtensor
from torch_conrap.frontend import arrays, conversion, placing, sizes, tables, ties
from torch_conrap.frontend.argument import ENTRY, PER_ENTRY, PER_PROBLEM, PER_TABLE, Argument
from torch_conrap.frontend.request import Request
from torch_conrap.problem import statement
from torch_conrap.problem.axes import Axes, AxisLabels, broadcast, broadcast_named
from torch_conrap.problem.coupling import holds_ids
from torch_conrap.problem.entries import unpadded
from torch_conrap.problem.problem import HALVES, Operand
from torch_conrap.problem.reductions import widest_float
from torch_conrap.terms import Term
from torch_conrap.terms.base import can_compile
from torch_conrap.terms.captures import probe_captures
from torch_conrap.terms.tables import holds_table
from torch_conrap.terms.traced import traced_if_possible

_OPTIONS = ("mask", "warm_start", "segments")  # the operands that may be left out
_LIMIT_ARGUMENTS = {"linear": "weights", "sparse": "matrix"}


class Arguments:
    """The operands in the caller's layout, by name."""

    legend: tuple[tuple[Hashable, AxisLabels], ...] = ()

    def __init__(self, request: Request) -> None:
        self._request = request
        options = request.options
        self.terms, self.untraceable = _terms_of(request)
        self.per_problem_parameters = [f"{role}.{name}" for role, own in self.terms.items() for name in own.per_problem]
        self.per_problem = [*statement.PER_PROBLEM, *self.per_problem_parameters]
        self.named = _arguments_of(request, self.terms, self.per_problem)
        self._not_split: list[str] = []
        self._aligned = False

        hidden = self._unmask()
        stated = self._stated_sizes()
        self._convert()
        placement = self._placement()
        self._add_masks(hidden, may_wait=len(request.ties) > 0 or options.get("on_failure") != "nan")
        tensors = [each.value for each in self._given if isinstance(each.value, Tensor) and not holds_ids(each.name)]
        self.has_dtensor = any([is_dtensor(each) for each in tensors])  # noqa: C419
        self.axes = self._find_axes(options.get("dim", -1), options.get("num_segments"), stated)
        if placement is not None:
            self.legend = placement.legend
            if options.get("on_failure") != "nan":
                placement.check_gaps(None if self.has_dtensor else self._present())
            if self.ids is not None:
                placement.order_by_ids(self.ids, self.axes.num_segments or 0)

    @property
    def ids(self) -> Any:
        """The option ``segments``: a tensor, or None."""
        return self.named["segments"].value

    @property
    def _given(self) -> list[Argument]:
        return [each for each in self.named.values() if each.value is not None or each.name not in _OPTIONS]

    def localise(self) -> MeshLayout:
        """Replace DTensors, and plain tensors that stand for whole ones, by this rank's parts."""
        self._align()
        values = {name: each.value for name, each in self.named.items() if name != "segments"}
        mesh = MeshLayout(list(values.values()), self.axes)
        for name, value in mesh.localise(values, self.per_problem).items():
            self.named[name].value = value
        self.named["segments"].value = None if self.ids is None else mesh.localise_ids(self.ids)
        self.axes = Axes(self.axes.dims, broadcast_named(self._shapes()), self.axes.num_segments)
        self._not_split = mesh.not_split
        return mesh

    def surely_shared(self) -> list[str]:
        """Return the names of the values that cannot be shards, though their size along the axis is 1."""
        return [*self._not_split, *[each.name for each in self._given if len(each.shape()) < -self.axes.dims[-1]]]

    def arranged(self) -> dict[str, Operand]:
        """Return the operands of a ``Problem``. It can be asked once."""
        self._align()
        for each in self._given:
            if each.axes == PER_TABLE:
                each.apply(partial(tables.arranged, self.axes))
            elif isinstance(each.value, Tensor) and each.axes in (PER_ENTRY, PER_PROBLEM):
                each.apply(self.axes.arrange)
        for tie in self._request.ties:
            parts = {part: self.named[f"{tie.role}:{part}"] for part in tie.given}
            ties.fit(tie, parts, self.axes, self.working_dtype, self.device)
        if self._request.ties:
            batches = [(f"{each.label}, with a batch of", each.shape()[:-1]) for each in self._given]
            broadcast_named([(label, shape) for label, shape in batches if shape])
        return {name: each.value for name, each in self.named.items()}

    def _unmask(self) -> list[object]:
        """Make plain arrays of array-like values, and return a mask for each that hides some entries."""
        masks: list[object] = []
        for each in self._given:
            if each.is_per_entry() and not each.is_end():
                plain, hidden = arrays.unmask(each.value)
                if hidden is not None:
                    each.value = plain
                    masks += [] if each.name == "mask" else [~(hidden.any(-1) if each.axes == PER_TABLE else hidden)]
            each.apply(partial(arrays.whole, each.label))
        return masks

    def _stated_sizes(self) -> dict[int, int]:
        """Return the sizes that ties give the axes of the entries. Refuse a plan that is too large, before a copy."""
        found: dict[Hashable, int] = {}
        for tie in self._request.ties:
            found = {**ties.stated_sizes(tie), **found}
        if self._is_plan():
            entries = [each.shape() for each in self._given if each.is_per_entry()]
            lines = (found.get(-2, 1), found.get(-1, 1))
            sizes.check_matrix("a plan", broadcast([lines, *entries]), "Split it into smaller ones.")
            return {axis: found[axis] for axis in (-2, -1) if found.get(axis, 0) != 0}
        return {-1: found[ENTRY]} if ENTRY in found and self._request.options.get("dim", -1) == -1 else {}

    def _is_plan(self) -> bool:
        return any([tie.kind == "rows" for tie in self._request.ties])  # noqa: C419

    def _convert(self) -> None:
        """Find the device and the types, and bring all but the mask and the ids there."""
        reals = [each for each in self._given if not (each.name == "mask" or holds_ids(each.name))]
        data = [each for each in reals if each.name != "warm_start"]
        self.device = conversion.common_device(_deciding([*data, self.named["mask"], self.named["segments"]]))
        self.dtype = conversion.result_type(_deciding(data))
        captured = None
        if not _can_compile(self.terms):
            captured = probe_captures(self.terms.values(), conversion.working_type(self.dtype), self.device)
        self.captures_entries = captured is not None
        if captured is not None:
            self.dtype = conversion.result_type([*_deciding(data), ("fn", captured)])
        dtype = conversion.working_type(self.dtype)
        self.resolution = _resolution([each for each in data if not each.name.startswith(("objective.", "P:"))], dtype)
        self.matrix_rounding = _resolution([each for each in data if each.name.startswith("P:")], dtype)
        # A coupled problem's matrices square the effect of rounding.
        self.working_dtype = dtype = widest_float(self.device) if self._request.ties else dtype

        places = [f"{role}.{name}" for role, term in self.terms.items() for name in term._places()]
        for at, each in enumerate(reals):
            is_kept = at == 0 and self._request.keeps_half and self.dtype in HALVES
            conversion.convert(each, self.dtype if is_kept else dtype, self.device)
            if isinstance(each.value, Tensor) and each.name == "warm_start":
                each.apply(torch.detach)
            # So that a float32 x can equal such a number in a kernel that works in float64.
            if isinstance(each.value, float) and dtype == torch.float32 and each.name in places:
                each.apply(_in_float32)
        for each in self._given:
            if holds_ids(each.name):
                conversion.convert(each, None, self.device)
        if captured is not None:  # the lower bound carries the shape of what a custom term captures
            self.named["lower"].apply(lambda lower: lower + torch.zeros_like(captured, dtype=dtype))

    def _placement(self) -> placing.Placement | None:
        """Check the labels, if there are any. They say more than shapes that do not broadcast."""
        arguments = [each for each in self._given if each.name != "warm_start"]
        if not placing.have_labels(arguments):
            return None
        shape = broadcast([(1, 1) if self._is_plan() else (1,), *[shape for _, shape in self._shapes()]])
        axes = Axes(self._request.options.get("dim", -1), shape)
        return placing.Placement(arguments, axes, has_segments=self.ids is not None)

    def _present(self) -> Tensor | None:
        """Return which entries take part, or None if all do."""
        objective = self.terms["objective"]
        parameters = [torch.as_tensor(self.named[f"objective.{name}"].value) for name in objective.parameters()]
        return unpadded(objective.maker()(*parameters), self.named["mask"].value)

    def _add_masks(self, hidden: Sequence[object], *, may_wait: bool) -> None:
        mask = self.named["mask"]
        as_mask = partial(conversion.as_mask, device=self.device, may_wait=may_wait)
        if mask.given is not None:
            mask.apply(as_mask)
        if hidden:
            masks = [as_mask(each) for each in hidden]
            broadcast_named([*self._shapes(), *[("mask", each.shape) for each in masks]])
            mask.value = reduce(and_, masks if mask.value is None else [mask.value, *masks])

    def _shapes(self, *, with_ends: bool = True) -> list[tuple[str, Sequence[int]]]:
        """Return the shapes of the tensors that broadcast against ``x``."""
        return [
            (each.label, each.shape())
            for each in self.named.values()
            if isinstance(each.value, Tensor) and each.is_per_entry()
            if with_ends or not each.is_end()
        ]

    def _find_axes(self, dim: object, given_count: object, stated: Mapping[int, int]) -> Axes:
        shape = broadcast_named(self._shapes())
        if self.ids is None:
            if given_count is not None:
                raise ValueError(f"num_segments needs segments, got num_segments={given_count!r} alone")
            return Axes(dim, self._stretched(shape, stated) if self._request.ties else shape)
        count = conversion.as_count(given_count)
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

    def _stretched(self, shape: tuple[int, ...], stated: Mapping[int, int]) -> tuple[int, ...]:
        """Return the entries' shape with the sizes that only ties have. The lower bound then carries those."""
        if self._is_plan() and not all([axis in stated for axis in range(-2, -len(shape))]):  # noqa: C419
            raise ValueError(f"a plan needs two axes, for its rows and its columns, got entries of shape {shape}")
        shape = broadcast([shape, *[(size, *[1] * (-axis - 1)) for axis, size in stated.items()]])
        own = broadcast([(1,) * len(shape), *[each for _, each in self._shapes(with_ends=False)]])
        if own != shape:
            lacking = [1 if size == whole else whole for size, whole in zip(own, shape, strict=True)]
            dtype, device = self.working_dtype, self.device
            self.named["lower"].apply(lambda lower: lower + torch.zeros(lacking, dtype=dtype, device=device))
        return shape

    def _align(self) -> None:
        """Give the per-problem values the axes of the entries."""
        if not self._aligned:
            self._aligned = True
            for each in self._given:
                if each.axes == PER_PROBLEM and isinstance(each.value, Tensor):
                    each.apply(partial(self.axes.per_problem, each.label))


def _arguments_of(request: Request, terms: Mapping[str, Term], per_problem: Sequence[str]) -> dict[str, Argument]:
    found = {}
    for name, value in request.given(terms).items():
        axes = PER_TABLE if holds_table(name) else PER_PROBLEM if name in per_problem else PER_ENTRY
        found[name] = Argument(name, name.removeprefix("objective."), value, (ENTRY,) if name == "segments" else axes)
    for tie in request.ties:
        for part in tie.given:
            each = found[f"{tie.role}:{part}"]
            each.axes, each.sources = tie.axes_of(part), tie.sources.get(part, ())
        if tie.role in terms:
            names = [f".{name}" for name in terms[tie.role].parameters()] + [f":{part}" for part in tie.given]
            for name in names:
                found[tie.role + name].label = f"{_LIMIT_ARGUMENTS.get(name[1:], name[1:])} of {tie.title()}"
    for name, label in request.labels.items():
        if name in found:
            found[name].label = label
    return found


def _deciding(arguments: Sequence[Argument]) -> list[tuple[str, object]]:
    """Return what decides the type and the device, with the caller's name for each."""
    return [(each.label, tables.per_entry(each.name, x)) for each in arguments for x in each.sources or [each.value]]


def _resolution(arguments: Sequence[Argument], dtype: torch.dtype) -> float:
    return conversion.resolution([x for each in arguments for x in each.sources or [each.given]], dtype)


@pytorch_state.constant_when_compiling
def _in_float32(number: float) -> float:
    return c_float(number).value


def _can_compile(terms: Mapping[str, Term]) -> bool:
    return all([can_compile(term.maker()) for term in terms.values()])  # noqa: C419


def _terms_of(request: Request) -> tuple[dict[str, Term], str]:
    """Return the terms with users' own traced, and what stood in the way. A named method takes them as they are."""
    titles = {tie.role: tie.title() for tie in request.ties}
    for role, term in request.terms.items():
        if not isinstance(term, Term):
            raise TypeError(f"{role} must be a term such as tc.terms.Quadratic(...), got {term!r:.80}")
        sizes.check_summands(titles.get(role, role), term)
    terms = tables.kept_whole(request)
    if _can_compile(terms) or request.options.get("method", "auto") != "auto":
        return terms, ""
    given = request.given(terms).values()
    is_wide = any([isinstance(value, Tensor) and value.dtype == torch.float64 for value in given])  # noqa: C419
    obstacles = []
    for role, term in list(terms.items()):
        terms[role], obstacle = traced_if_possible(term, torch.float64 if is_wide or request.ties else torch.float32)
        obstacles += [obstacle] if obstacle else []
    return terms, obstacles[0] if obstacles else ""
