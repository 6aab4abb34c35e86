"""From a program to its quadratic model. Kinks enter exactly, so a piecewise quadratic program needs only one."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_conrap.backends.cpu.loops import Floats
from torch_conrap.coupled.model import Field, Model, Values, as_array
from torch_conrap.coupled.program import Program
from torch_conrap.problem.entries import Entries
from torch_conrap.terms import Term
from torch_conrap.terms.base import traits_of


class Corner(NamedTuple):
    """A kink that a term does not declare."""

    place: Tensor
    jump: Tensor


Corners: TypeAlias = Mapping[str, Sequence[Corner]]  # by the role of the term


class Tangent(NamedTuple):
    """Where smooth terms are expanded. Their slopes are read at ``right``, which is beyond any corner at ``x``."""

    x: Tensor
    right: Tensor
    curvature: Tensor  # of the Lagrangian
    corners: Corners
    fields: Mapping[Field, Tensor] = {}  # any others of the entries


class Usage(NamedTuple):
    """What a limit's rows take of each entry: ``offset``, plus ``rates`` times its pieces. None stands for 1."""

    rates: Floats | None
    offset: Floats | None = None
    offset_size: Floats | None = None


def terms_of(program: Program) -> dict[str, tuple[Entries, Term]]:
    """Return the objective and each nonlinear usage by role, with the entries that know its slopes."""
    usages = {each.role: (each.entries(program.entries), each.usage) for each in program.limits if not each.is_linear}
    return {"objective": (program.entries, program.entries.objective), **usages}


def model_of(
    program: Program, tangent: Tangent | None = None, ends: Sequence[Tensor] = (), *, is_sparse: bool = False
) -> Model:
    """Return the model. One that ``is_sparse`` takes more variables where that saves nonzeros."""
    entries = program.entries
    terms = terms_of(program)
    corners = {} if tangent is None else tangent.corners
    places = [kink.place for _, term in terms.values() for kink in term._kinks()]
    places += [corner.place for own in corners.values() for corner in own]
    edges = _edges(program, places)
    starts = torch.from_numpy(edges[:-1]).to(program.problem.device)
    anchors = _anchors(edges) if places else 0.0
    zero = starts.new_zeros((1, 1))
    right = zero if tangent is None else tangent.right

    def slopes(role: str) -> Floats:
        own, term = terms[role]
        parts = [
            part.derivative(starts)
            if traits_of(part).is_polygonal
            else part.derivative(zero)
            if tangent is None
            else own.slope(part, right).where(entries.floor < entries.ceiling, 0.0)  # with no room it may be infinite
            for part in term._parts()
        ]
        for place, jump in corners.get(role, ()):
            parts.append(jump * ((starts >= place).double() - (right >= place).double()))
        return as_array(entries.keep(reduce(add, parts)))

    curvature = entries.objective.second_derivative(zero) if tangent is None else tangent.curvature
    fields: dict[Field, Values] = {Field.LOWER: edges[:-1], Field.UPPER: edges[1:], Field.OFFSET: slopes("objective")}
    fields |= {Field.CURVATURE: as_array(entries.keep(curvature)), Field.ANCHOR: anchors}
    if tangent is not None:
        fields[Field.CENTRE] = as_array(tangent.x)
        fields |= {field: as_array(entries.keep(value)) for field, value in tangent.fields.items()}

    usages = []
    for limit in program.limits:
        if limit.is_linear:
            usages.append(Usage(None if limit.weights is None else as_array(limit.weights)))
            continue
        x = zero.clamp(starts[0], torch.from_numpy(edges[-1]).to(zero.device)) if tangent is None else tangent.x
        used, rates = as_array(limit.use(entries, x)), slopes(limit.role)
        along = rates * (np.minimum(np.maximum(as_array(x), edges[:-1]), edges[1:]) - anchors)
        usages.append(Usage(rates, used - along.sum(0), None if tangent is None else np.abs(used)))
    model = with_rows(
        program, len(starts), fields, usages, [*map(as_array, ends or program.ends())], is_sparse=is_sparse
    )
    if program.matrix is not None:
        program.matrix.write(model)
    return model


def with_rows(
    program: Program,
    pieces: int,
    fields: dict[Field, Values],
    usages: Sequence[Usage],
    ends: Sequence[Floats],
    *,
    is_sparse: bool,
) -> Model:
    """Return the model of some pieces under the program's rows, which are its first."""
    model = Model(program.count, program.length, pieces, fields)
    low, high = ends
    firsts = []
    for limit, (_, offset, offset_size) in zip(program.limits, usages, strict=True):
        rows = slice(model.rows, model.rows + limit.pattern.count)
        own: dict[Field, Values] = {Field.LOWER: low[:, rows], Field.UPPER: high[:, rows]}
        for field, value in ((Field.OFFSET, offset), (Field.OFFSET_SIZE, offset_size)):
            if value is not None:
                own[field] = as_array(limit.pattern.exact_sum(torch.from_numpy(value).to(program.problem.device)))
        firsts.append(model.add_rows(limit.pattern.count, own))
    if is_sparse and pieces > 1:
        model.link()
    for limit, usage, first in zip(program.limits, usages, firsts, strict=True):
        limit.pattern.write(model, first, usage.rates, is_sparse=is_sparse)
    return model


def _edges(program: Program, places: Sequence[Tensor]) -> Floats:
    """Return the bounds with the kinks between them, in rising order. All are 0 for an entry that takes no part."""
    entries = program.entries
    edges = np.empty((len(places) + 2, program.count, program.length))
    for at, edge in enumerate((entries.floor, *places, entries.ceiling)):
        edges[at] = edge.numpy(force=True)
    if places:
        inner = edges[1:-1]
        np.minimum(np.maximum(inner, edges[0], out=inner), edges[-1], out=inner)
        if len(places) > 1:
            inner.sort(0)
    return edges if entries.present is None else np.where(entries.present.numpy(force=True), edges, 0.0)


def _anchors(edges: Floats) -> Floats:
    """Return the end of each piece that is nearest to 0, and 0 for the nearest piece. No two then cancel."""
    anchors = np.minimum(np.maximum(edges[:-1], 0.0), edges[1:])
    is_home = edges[1:] >= 0
    is_home[-1] = True
    is_home[1:] &= edges[1:-1] < 0
    anchors[is_home] = 0.0
    return anchors
