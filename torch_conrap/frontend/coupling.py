"""From a call with limits or a matrix to a valid problem."""

from collections.abc import Mapping, Sequence, Sized
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_conrap.coupled.matrices import Coordinates, Dense, Sparse
from torch_conrap.coupled.triangles import is_triangular
from torch_conrap.frontend import conversion, posing, sparse
from torch_conrap.frontend.arguments import Arguments
from torch_conrap.frontend.labels import Column, Labels
from torch_conrap.frontend.limits import Limit, as_limits, caption_of, end_of, ids_of
from torch_conrap.frontend.options import Sense
from torch_conrap.frontend.request import Further, Request
from torch_conrap.problem.axes import broadcast_named
from torch_conrap.problem.coupling import DENSE, FACTORS, SPARSE, Coupling, LimitForm, role_of
from torch_conrap.problem.problem import Operand, Problem
from torch_conrap.terms import Linear, Term
from torch_conrap.terms.tables import holds_table

_ENDS = ("at_least", "at_most")


class Ties(NamedTuple):
    """What a call has besides its budget."""

    limits: object = ()
    matrix: tuple[str, object] | None = None  # DENSE or FACTORS, and the value
    method: str = "auto"
    is_plan: bool = False  # whether the two limits are on the rows and on the columns of the last two axes


def pose(
    objective: Term,
    budget: object,
    options: Mapping[str, object],
    ties: Ties,
    *,
    usage: Term | None = None,
    sense: str = "==",
    lower: object = -inf,
    upper: object = inf,
    labels: Mapping[str, str] | None = None,
) -> Problem:
    """Validate a call as ``posing.pose`` does."""
    limits = as_limits(ties.limits)
    if not limits and ties.matrix is None:
        return posing.pose(
            objective, budget, options, usage=usage, sense=sense, lower=lower, upper=upper, labels=labels
        )
    _check_options(options)
    usage = Linear(1.0) if usage is None else usage
    matrices: dict[str, object] = {
        role_of(at): limit.matrix for at, limit in enumerate(limits) if limit.matrix is not None
    }
    matrices |= {"P": ties.matrix[1]} if ties.matrix is not None and ties.matrix[0] == DENSE else {}
    captions = tuple([caption_of(limit) for limit in limits])
    titles = {role_of(at): caption.title(role_of(at)) for at, caption in enumerate(captions)}
    found = {
        role: sparse.nonzeros_of("P" if role == "P" else f"the matrix of {titles[role]}", x)
        for role, x in matrices.items()
    }
    nonzeros = {role: each for role, each in found.items() if each is not None}
    further = _further(limits, ties, nonzeros, titles)
    request = Request(objective, usage, lower, upper, budget, sense, options, labels or {}, True, False, further)
    arguments = Arguments(request)
    if arguments.has_dtensor:
        raise ValueError("limits and solve_qp do not take DTensors; pass their full_tensor()")
    problem = posing.arranged(request, arguments)

    operands = dict(problem.operands)
    forms = []
    for at, limit in enumerate(limits):
        role = role_of(at)
        kind = "segments" if limit.segments is not None else "total" if limit.matrix is None else "matrix"
        kind = ("rows", "columns")[at] if ties.is_plan else "cumulative" if limit.cumulative else kind
        own = _limit_operands(role, limit, kind, nonzeros.get(role), arguments, problem)
        term = arguments.terms[role]
        forms.append(LimitForm("sparse" if f"{role}:sparse" in own else kind, term.maker(), tuple(term.parameters())))
        operands.update(own)
    name = ""
    rounding = matrix_rounding = conversion.working_epsilon(arguments.dtype)
    if ties.matrix is not None:
        own = _matrix_operands(ties.matrix[0], nonzeros.get("P"), problem)
        name = SPARSE if SPARSE in own else ties.matrix[0]
        operands.update(own)
        matrix_rounding = max(
            rounding, conversion.epsilon_of(further.apart[SPARSE if "P" in nonzeros else ties.matrix[0]])
        )
    has_captions = any([caption.name is not None or len(caption.groups) > 0 for caption in captions])  # noqa: C419
    coupling = Coupling(tuple(forms), name, ties.method, rounding, matrix_rounding, captions if has_captions else ())

    batches = [
        (arguments.labels.get(name, name), x.shape[: -2 if holds_table(name) else -1])
        for name, x in operands.items()
        if isinstance(x, Tensor) and x.dim() > 1
    ]
    broadcast_named([(f"{label}, with a batch of", shape) for label, shape in batches])
    names = (*arguments.own_names, *coupling.names())
    statement = problem.statement.changed(
        names=names, labels=problem.statement.labels[: names.index("budget") + 1], coupling=coupling
    )
    return Problem(statement, {name: operands[name] for name in names}, problem.layout)


def without_budget(weights: object, usage: Term | None, sense: str) -> tuple[float, Sense]:
    """Return the budget and the sense that stand for no budget at all."""
    if sense != "==" or usage is not None or not (conversion.is_number(weights) and weights == 1):
        given = f"sense={sense!r}" if sense != "==" else "weights" if usage is None else "a usage"
        raise ValueError(f"weights, usage and sense describe the budget, but got {given} and no budget")
    return inf, "<="


def _check_options(options: Mapping[str, object]) -> None:
    ways = {
        "segments": "Give each problem a row of the batch, or state the groups as a Limit",
        "group": "Gather the entries on one rank",
    }
    for name, way in ways.items():
        if options.get(name) is not None:
            raise ValueError(f"limits cannot be combined with the option {name}. {way}.")
    if options.get("method", "auto") != "auto":
        raise ValueError(f'method must be "auto" with limits, got {options["method"]!r}')


def _further(
    limits: Sequence[Limit], ties: Ties, nonzeros: Mapping[str, sparse.Nonzeros], titles: Mapping[str, str]
) -> Further:
    terms: dict[str, Term] = {}
    apart: dict[str, object] = {}
    sizes: list[int] = []
    segments: dict[str, object] = {}
    mapped: dict[str, list[object]] = {}
    for at, limit in enumerate(limits):
        role = role_of(at)
        terms[role] = Linear(limit.weights) if limit.usage is None else limit.usage
        apart.update({f"{role}:{end}": end_of(limit, end, titles[role]) for end in _ENDS})
        for end, given in zip(_ENDS, (limit.at_least, limit.at_most), strict=True):
            if isinstance(given, Mapping):
                mapped[f"{role}:{end}"] = list(given.values())
            if isinstance(given, Column) and not torch.compiler.is_compiling():
                mapped[f"{role}:{end}"].append(np.zeros((), np.int64))
        if limit.matrix is not None and role not in nonzeros:
            apart[f"{role}:matrix"] = limit.matrix
        if (ids := ids_of(limit)) is not None:
            segments[f"{role}:segments"] = limit.segments.given if isinstance(limit.segments, Labels) else ids
        if isinstance(ids, Tensor):
            sizes += ids.shape[:1]
        elif isinstance(ids, Sized):
            sizes.append(len(ids))
    if ties.matrix is not None and "P" not in nonzeros:
        apart[ties.matrix[0]] = ties.matrix[1]
    for role, matrix in nonzeros.items():
        apart[f"{role}:sparse"] = matrix.values
        sizes.append(matrix.shape[1])
    per_entry = [f"{role_of(at)}:{end}" for at, limit in enumerate(limits) if limit.cumulative for end in _ENDS]
    return Further(terms, apart, sizes, ties.is_plan, segments, per_entry, titles, mapped)


def _limit_operands(
    role: str, limit: Limit, kind: str, nonzeros: sparse.Nonzeros | None, arguments: Arguments, problem: Problem
) -> dict[str, Operand]:
    """Return a limit's ends with a value for each row, and its matrix or its ids."""
    length = problem.shape[-1]
    title = caption_of(limit).title(role)
    ends = {f"{role}:{end}": problem.named(f"{role}:{end}") for end in _ENDS}
    if kind == "total":
        axes = arguments.axes
        return {
            name: axes.arrange(axes.per_problem(arguments.labels[name], end))
            if isinstance(problem.operands[name], Tensor)
            else end
            for name, end in ends.items()
        }
    operands: dict[str, Operand] = {}
    if kind == "segments":
        ids, count = conversion.as_segments(ids_of(limit), limit.num_segments, problem.device)
        assert count is not None  # a Limit counts its groups when it is made
        if ids.shape[0] != length:
            raise ValueError(
                f"the segments of {title} must have one id for each of the {length} entries, got {ids.shape[0]}"
            )
        operands[f"{role}:segments"] = ids
    elif kind == "matrix":
        shape = tuple(problem.named(f"{role}:matrix").shape) if nonzeros is None else nonzeros.shape
        if len(shape) < 2 or shape[-1] != length:
            raise ValueError(f"the matrix of {title} must have shape (..., m, {length}), got {shape}")
        count = shape[-2]
        if nonzeros is None:
            operands[f"{role}:matrix"] = problem.named(f"{role}:matrix").flatten(-2)
        elif nonzeros.is_nearly_full():
            operands[f"{role}:matrix"] = nonzeros.dense(problem.named(f"{role}:sparse")).flatten()
        else:
            operands[f"{role}:sparse"] = problem.named(f"{role}:sparse")
            operands[f"{role}:rows"] = nonzeros.rows.to(problem.device)
            operands[f"{role}:columns"] = nonzeros.columns.to(problem.device)
    elif kind == "cumulative":
        count = length
    else:
        count = arguments.axes.shape[-2 if kind == "rows" else -1]
    for name, end in ends.items():
        if end.dim() and end.shape[-1] != 1 and end.shape[-1] != count:
            rows = "rows" if kind == "matrix" else kind
            rule = f"must hold one value for each of the {count} {rows}, along its last axis"
            raise ValueError(f"{arguments.labels[name]} {rule}; got shape {tuple(end.shape)}")
        operands[name] = end.expand(*end.shape[:-1], count)
    return operands


def _matrix_operands(name: str, nonzeros: sparse.Nonzeros | None, problem: Problem) -> dict[str, Operand]:
    """Return the factors, or the symmetric part of ``P``. A triangular one stays so, for the solver to refuse."""
    length = problem.shape[-1]
    shape = tuple(problem.named(name).shape) if nonzeros is None else nonzeros.shape
    if name == DENSE and (len(shape) < 2 or shape[-1] != shape[-2]):
        raise ValueError(f"P must have shape (..., n, n) or be a LowRank, got shape {shape}")
    if len(shape) < 2:
        raise ValueError(f"factors must have shape (..., n, k), got {shape}")
    if shape[-2] != length:
        label = "factors" if name == FACTORS else "P"
        raise ValueError(f"{label} must have a row for each of the {length} entries, got shape {shape}")
    if nonzeros is None or nonzeros.is_nearly_full():
        matrix = problem.named(name) if nonzeros is None else nonzeros.dense(problem.named(SPARSE))
        if name == DENSE:
            share = 0.5 * (~is_triangular(Dense(matrix))).to(matrix.dtype)
            matrix = torch.lerp(matrix, matrix.mT, share.unsqueeze(-1))
        return {name: matrix.flatten(-2)}
    rows, columns = nonzeros.rows.to(problem.device), nonzeros.columns.to(problem.device)
    values = problem.named(SPARSE)
    mirrored = torch.where(is_triangular(Sparse(Coordinates(rows, columns, values), length)), 0.0, values / 2)
    both = torch.cat([values - mirrored, mirrored])
    return {SPARSE: both, "P:rows": torch.cat([rows, columns]), "P:columns": torch.cat([columns, rows])}
