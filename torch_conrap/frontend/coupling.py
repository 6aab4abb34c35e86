"""From a call with limits or a matrix to a valid problem."""

from collections.abc import Mapping, Sequence, Sized
from math import inf
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_conrap.frontend import conversion, posing
from torch_conrap.frontend.arguments import Arguments
from torch_conrap.frontend.limits import Limit, as_limits
from torch_conrap.frontend.options import Sense
from torch_conrap.frontend.request import Further, Request
from torch_conrap.problem.axes import broadcast_named
from torch_conrap.problem.coupling import DENSE, FACTORS, Coupling, LimitForm, role_of
from torch_conrap.problem.problem import Operand, Problem
from torch_conrap.terms import Linear, Term

_ENDS = ("at_least", "at_most")


class Ties(NamedTuple):
    """What a call has besides its budget."""

    limits: Any = ()
    matrix: tuple[str, object] | None = None  # DENSE or FACTORS, and the value
    method: str = "auto"
    is_plan: bool = False  # whether the two limits are on the rows and on the columns of the last two axes


def pose(
    objective: Term,
    budget: object,
    options: Mapping[str, Any],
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
    usage, further = Linear(1.0) if usage is None else usage, _further(limits, ties)
    request = Request(objective, usage, lower, upper, budget, sense, options, labels or {}, True, False, further)
    arguments = Arguments(request)
    if arguments.has_dtensor:
        raise ValueError("limits and solve_qp do not take DTensors; pass their full_tensor()")
    problem = posing.arranged(request, arguments)

    operands, forms = dict(problem.operands), []
    for at, limit in enumerate(limits):
        role, term = role_of(at), arguments.terms[role_of(at)]
        kind = "segments" if limit.segments is not None else "total" if limit.matrix is None else "matrix"
        forms.append(
            LimitForm(("rows", "columns")[at] if ties.is_plan else kind, term.maker(), tuple(term.parameters()))
        )
        operands.update(_limit_operands(role, limit, forms[-1].kind, arguments, problem))
    name, rounding = "" if ties.matrix is None else ties.matrix[0], conversion.working_epsilon(arguments.dtype)
    if name:
        operands[name] = _matrix_operand(name, problem.named(name), problem.shape[-1])
    matrix_rounding = rounding if ties.matrix is None else max(rounding, conversion.epsilon_of(ties.matrix[1]))
    coupling = Coupling(tuple(forms), name, ties.method, rounding, matrix_rounding)

    batches = [
        (arguments.labels.get(name, name), x.shape[:-1])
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


def _check_options(options: Mapping[str, Any]) -> None:
    ways = {
        "segments": "Give each problem a row of the batch, or state the groups as a Limit",
        "group": "Gather the entries on one rank",
    }
    for name, way in ways.items():
        if options.get(name) is not None:
            raise ValueError(f"limits cannot be combined with the option {name}. {way}.")
    if options.get("method", "auto") != "auto":
        raise ValueError(f'method must be "auto" with limits, got {options["method"]!r}')


def _further(limits: Sequence[Limit], ties: Ties) -> Further:
    terms: dict[str, Term] = {}
    apart: dict[str, object] = {}
    sizes: list[int] = []
    for at, limit in enumerate(limits):
        role = role_of(at)
        terms[role] = Linear(limit.weights) if limit.usage is None else limit.usage
        apart[f"{role}:at_least"], apart[f"{role}:at_most"] = limit.at_least, limit.at_most
        if limit.matrix is not None:
            apart[f"{role}:matrix"] = limit.matrix
        if isinstance(limit.segments, Tensor):
            sizes += limit.segments.shape[:1]
        elif isinstance(limit.segments, Sized):
            sizes.append(len(limit.segments))
    if ties.matrix is not None:
        apart[ties.matrix[0]] = ties.matrix[1]
    return Further(terms, apart, sizes, ties.is_plan)


def _limit_operands(role: str, limit: Limit, kind: str, arguments: Arguments, problem: Problem) -> dict[str, Operand]:
    """Return a limit's ends with a value for each row, and its matrix or its ids."""
    length, ends = problem.shape[-1], {f"{role}:{end}": problem.named(f"{role}:{end}") for end in _ENDS}
    if kind == "total":
        axes, given = arguments.axes, problem.operands
        return {
            name: axes.arrange(axes.per_problem(arguments.labels[name], end))
            if isinstance(given[name], Tensor)
            else end
            for name, end in ends.items()
        }
    operands: dict[str, Operand] = {}
    if kind == "segments":
        ids, count = conversion.as_segments(limit.segments, limit.num_segments, problem.device)
        assert count is not None  # a Limit counts its groups when it is made
        if ids.shape[0] != length:
            raise ValueError(
                f"the segments of {role} must have one id for each of the {length} entries, got {ids.shape[0]}"
            )
        operands[f"{role}:segments"], rows = ids, "segments"
    elif kind == "matrix":
        matrix = problem.named(f"{role}:matrix")
        if matrix.dim() < 2 or matrix.shape[-1] != length:
            raise ValueError(f"the matrix of {role} must have shape (..., m, {length}), got {tuple(matrix.shape)}")
        operands[f"{role}:matrix"], count, rows = matrix.flatten(-2), matrix.shape[-2], "rows"
    else:
        count, rows = arguments.axes.shape[-2 if kind == "rows" else -1], kind
    for name, end in ends.items():
        if end.dim() and end.shape[-1] != 1 and end.shape[-1] != count:
            rule = f"must hold one value for each of the {count} {rows}, along its last axis"
            raise ValueError(f"{arguments.labels[name]} {rule}; got shape {tuple(end.shape)}")
        operands[name] = end.expand(*end.shape[:-1], count)
    return operands


def _matrix_operand(name: str, matrix: Tensor, length: int) -> Tensor:
    if name == DENSE and (matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]):
        raise ValueError(f"P must have shape (..., n, n) or be a LowRank, got shape {tuple(matrix.shape)}")
    if matrix.dim() < 2:
        raise ValueError(f"factors must have shape (..., n, k), got {tuple(matrix.shape)}")
    if matrix.shape[-2] != length:
        label = "factors" if name == FACTORS else "P"
        raise ValueError(f"{label} must have a row for each of the {length} entries, got shape {tuple(matrix.shape)}")
    return (torch.lerp(matrix, matrix.mT, 0.5) if name == DENSE else matrix).flatten(-2)
