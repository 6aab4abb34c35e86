"""The front door for coupled quadratic objectives."""

from math import inf, prod
from typing import Any, Literal

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.backends import explanations
from torch_conrap.coupled.autograd import Batch, SolveQP
from torch_conrap.coupled.forward import METHODS
from torch_conrap.coupled.matrices import Dense, Factored, LowRank, Matrix
from torch_conrap.errors import InvalidProblemError, Status, check_choice
from torch_conrap.formulas import certificate
from torch_conrap.frontend import arrays, conversion
from torch_conrap.frontend.options import OnFailure, Sense, Value
from torch_conrap.frontend.posing import pose
from torch_conrap.functional.solution import Solution
from torch_conrap.integration import functions, saving
from torch_conrap.problem.axes import broadcast_named
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.reductions import widest_float
from torch_conrap.terms import Linear, Quadratic, Term

_LABELS = {"objective.curvature": "the diagonal of P", "usage.linear": "weights"}


def solve_qp(
    P: Value | LowRank,
    linear: Value,
    budget: Value,
    *,
    weights: Value = 1.0,
    sense: Sense = "==",
    lower: Value = -inf,
    upper: Value = inf,
    method: Literal["auto", "hybrid", "hybrid-search"] = "auto",
    on_failure: OnFailure = "raise",
) -> Solution:
    """Minimise ``x' P x / 2 + linear . x`` subject to ``weights . x == budget`` and ``lower <= x <= upper``.

    ``P`` is positive definite, of shape ``(..., n, n)`` or a ``LowRank``; its symmetric part is used.

    >>> covariance = torch.tensor([[2.0, 1.0], [1.0, 4.0]])
    >>> tc.solve_qp(covariance, 0.0, 1.0, lower=0.0).x
    tensor([0.7500, 0.2500])
    """
    others = {"linear": linear, "budget": budget, "weights": weights, "lower": lower, "upper": upper}
    if torch.compiler.is_compiling():
        from torch_conrap.integration.graph_break import run_eagerly

        return run_eagerly(solve_qp, P, **others, sense=sense, method=method, on_failure=on_failure)
    check_choice("method", method, METHODS)
    if pytorch_state.is_jit_tracing():
        raise NotImplementedError("torch.jit.trace cannot record solve_qp, whose steps depend on the data")
    matrix, dtype = _read_matrix(P, others)
    present = _present(matrix, others)
    if present is not None:
        matrix = matrix.restricted(present)
    diagonal = matrix.diagonal().detach()
    # The separable problem on the diagonal shares every shape, bound and budget with this one.
    options = {"on_failure": on_failure}
    problem = pose(
        Quadratic(diagonal, linear),
        budget,
        options,
        usage=Linear(weights),
        sense=sense,
        lower=lower,
        upper=upper,
        labels=_LABELS,
    )
    # A budget may miss the box's range by the rounding of the caller's type, though the work is done in the widest.
    resolution = max(problem.statement.resolution, torch.finfo(conversion.working_type(dtype)).eps)
    layout = problem.layout and problem.layout._replace(dtype=dtype)
    problem = Problem(problem.statement._replace(resolution=resolution), problem.operands, layout)
    if problem.shape[-1] != diagonal.shape[-1]:
        raise ValueError(f"P must have a row for each of the {problem.shape[-1]} entries, got {diagonal.shape[-1]}")

    with torch.no_grad():
        status = _check(problem, matrix)
    answer = _flat_answer(problem, matrix, status, method)
    if on_failure == "raise" and (answer.status >= Status.INFEASIBLE).any():
        raise explanations.explain(problem, answer.status)
    return _CoupledSolution(problem, answer, matrix)


def _read_matrix(P: Any, others: dict[str, Any]) -> tuple[Matrix, torch.dtype]:
    """Return the matrix in the widest type, and the type of the result."""
    given = {"diagonal": P.diagonal, "factors": P.factors} if isinstance(P, LowRank) else {"P": P}
    given = {label: arrays.whole(label, value) for label, value in given.items()}
    labelled = [*given.items(), *[(label, arrays.unmask(value)[0]) for label, value in others.items()]]
    dtype, device = conversion.result_type(labelled), conversion.common_device(labelled)
    wide = widest_float(device)
    parts = [conversion.as_operand(label, value, wide, device) for label, value in given.items()]
    *base, last = (
        part if isinstance(part, Tensor) else torch.full((), part, dtype=wide, device=device) for part in parts
    )
    if not base:
        if last.dim() < 2 or last.shape[-1] != last.shape[-2]:
            raise ValueError(f"P must have shape (..., n, n) or be a LowRank, got shape {tuple(last.shape)}")
        return Dense(torch.lerp(last, last.mT, 0.5)), dtype
    if last.dim() < 2:
        raise ValueError(f"factors must have shape (..., n, k), got {tuple(last.shape)}")
    rows = broadcast_named([("diagonal", base[0].shape), ("the rows of factors", last.shape[:-1])])
    if rows[-1] != last.shape[-2]:
        raise ValueError(
            f"factors must have a row for each of the {rows[-1]} diagonal entries, got shape {tuple(last.shape)}"
        )
    return Factored(base[0].expand(*base[0].shape[:-1], rows[-1]), last), dtype


def _present(matrix: Matrix, others: dict[str, Any]) -> Tensor | None:
    """Return which entries take part, or None if all do."""
    diagonal, linear = matrix.diagonal().detach(), others["linear"]
    usage, box = Linear(others["weights"]), {name: others[name] for name in ("lower", "upper")}
    problem = pose(Quadratic(diagonal, linear), 0.0, {}, usage=usage, labels=_LABELS, **box)
    present = problem.entries().present
    if present is None or problem.shape[-1] != diagonal.shape[-1] or present.all():
        return None
    return present.expand(*present.shape[:-1], problem.shape[-1])


def _check(problem: Problem, matrix: Matrix) -> Tensor:
    """Return each problem's status before the solve, and raise for a matrix that is not positive definite."""
    constants = {name: x.detach() if isinstance(x, Tensor) else x for name, x in problem.operands.items()}
    status = functions.answer_of(Problem(problem.statement._replace(on_failure="nan"), constants)).status
    # A row that holds NaN or an infinity has no finite sum.
    linear = problem.entries().keep(problem.named("objective.linear"))
    finite = (matrix.times(matrix.diagonal().new_ones(problem.shape[-1])) + linear).isfinite()
    status = torch.where(finite.all(-1, keepdim=True), status, int(Status.NAN_INPUT))
    indefinite = ~matrix.is_positive_definite().unsqueeze(-1) & (status != Status.NAN_INPUT)
    if problem.statement.on_failure == "raise" and indefinite.any():
        index = indefinite.nonzero()[0, :-1].tolist()
        if isinstance(matrix, Dense):
            rule, least = (
                "P must be positive definite, but its least eigenvalue",
                torch.linalg.eigvalsh(matrix.matrix)[..., 0],
            )
        else:
            rule, least = "the diagonal of a LowRank must be positive, but its least entry", matrix.base.amin(-1)
        value = float(least.expand(problem.shape[:-1])[tuple(index)])
        raise InvalidProblemError(
            explanations.message(problem.statement, index, f"is invalid: {rule} is {value:.3g}.\nAdd to its diagonal")
        )
    return torch.where(indefinite, int(Status.INVALID), status)


def _flat_answer(problem: Problem, matrix: Matrix, status: Tensor, method: str) -> Answer:
    """Flatten the batch, and solve it."""
    batch, count = problem.shape[:-1], prod(problem.shape[:-1])
    shapes = {"objective.linear": problem.shape, "usage.linear": problem.shape, "budget": problem.per_problem_shape}
    shapes |= {"lower": problem.shape, "upper": problem.shape}
    # An entry that is left out is held at 0.
    values = {
        name: problem.named(name) if name == "budget" else problem.entries().keep(problem.named(name))
        for name in shapes
    }
    vectors = [values[name].expand(shape).reshape(count, shape[-1]) for name, shape in shapes.items()]
    parts, owners = [], []
    for part, rank in zip(matrix.parts, (2,) if isinstance(matrix, Dense) else (1, 2), strict=True):
        own = part.shape[:-rank]
        parts.append(part.reshape(prod(own), *part.shape[-rank:]))
        owners.append(torch.arange(prod(own), device=part.device).view(own).expand(batch).flatten())
    with torch.autocast(problem.device.type, enabled=False):
        x, *rest = saving.apply_exactly(
            SolveQP.apply, Batch(problem.statement.sense, method, status.reshape(count, 1), owners), *vectors, *parts
        )
    return Answer(
        problem.entries().keep(x.view(problem.shape)), *(field.view(problem.per_problem_shape) for field in rest)
    )


class _CoupledSolution(Solution):
    def __init__(self, problem: Problem, answer: Answer, matrix: Matrix) -> None:
        super().__init__(problem, answer)
        self._matrix = matrix

    def _cost(self, objective: Term, x: Tensor) -> Tensor:
        return x * (0.5 * self._matrix.times(x) + objective.parameters()["linear"])

    def _residual(self) -> Tensor:
        problem, answer = self._problem, self._answer
        linear, price = problem.named("objective.linear"), answer.multiplier * problem.named("usage.linear")
        gradient = self._matrix.times(answer.x) + linear + price
        size = self._matrix.magnitude(answer.x) + linear.abs() + price.abs()
        return certificate.residual(problem, answer, problem.entries(), problem.reduction(), (gradient, gradient), size)
