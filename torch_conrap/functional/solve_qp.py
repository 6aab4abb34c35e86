"""The front door for coupled quadratic objectives."""

from collections.abc import Sequence
from math import inf
from typing import Literal

from torch_conrap.coupled.matrices import LowRank
from torch_conrap.errors import check_choice
from torch_conrap.frontend import ties
from torch_conrap.frontend.limits import Limit
from torch_conrap.frontend.options import OnFailure, Sense, Value
from torch_conrap.frontend.posing import answer_of, pose, without_budget
from torch_conrap.functional.solution import Solution
from torch_conrap.functional.starts import started
from torch_conrap.problem.coupling import DENSE, FACTORS, METHODS, SPARSE
from torch_conrap.terms import Linear, Quadratic, Term
from torch_conrap.terms.sums import Sum

_LABELS = {
    "objective.curvature": "the diagonal of P",
    "objective.parts[0].curvature": "the diagonal of P",
    "objective.parts[0].linear": "linear",
    "usage.linear": "weights",
    DENSE: "P",
    SPARSE: "P",
    FACTORS: "factors",
}


def solve_qp(
    P: Value | LowRank,
    linear: Value,
    budget: Value | None = None,
    *,
    weights: Value = 1.0,
    sense: Sense = "==",
    lower: Value = -inf,
    upper: Value = inf,
    cost: Term | None = None,
    limits: Sequence[Limit] = (),
    mask: Value | None = None,
    method: Literal["auto", "hybrid", "hybrid-search"] = "auto",
    on_failure: OnFailure = "raise",
    warm_start: Solution | None = None,
) -> Solution:
    """Minimise ``x' P x / 2 + linear . x + sum(cost(x))`` subject to ``weights . x == budget``, the box and the limits.

    ``P`` is positive semidefinite, of shape ``(..., n, n)``, sparse or a ``LowRank``; its symmetric part is used.
    ``warm_start`` is an earlier ``Solution``; it changes the time, not the status or the value.

    >>> covariance = torch.tensor([[2.0, 1.0], [1.0, 4.0]])
    >>> tc.solve_qp(covariance, 0.0, 1.0, lower=0.0).x
    tensor([0.7500, 0.2500])
    """
    check_choice("method", method, METHODS)
    if cost is not None and not isinstance(cost, Term):
        raise TypeError(f"cost must be a term such as tc.terms.Absolute(fee, held), got {cost!r:.80}")
    if method != "auto" and (cost is not None or limits):
        raise ValueError(f'method must be "auto" with a cost or limits, got {method!r}')
    if not (warm_start is None or isinstance(warm_start, Solution)):
        raise TypeError(f"warm_start must be the Solution of an earlier call, got {warm_start!r:.80}")
    if budget is None:
        budget, sense = without_budget(weights, None, sense)
    # The diagonal of a LowRank is separable, and so a part of the objective's term.
    diagonal, matrix = (P.diagonal, P.factors) if isinstance(P, LowRank) else (0.0, P)
    objective = Quadratic(diagonal, linear)
    problem = pose(
        objective if cost is None else Sum(objective, cost),
        budget,
        {"mask": mask, "on_failure": on_failure},
        limits=limits,
        ties=[ties.of_matrix(matrix, is_factored=isinstance(P, LowRank))],
        method=method,
        usage=Linear(weights),
        sense=sense,
        lower=lower,
        upper=upper,
        labels=_LABELS,
    )
    if warm_start is not None:
        problem = started(problem, warm_start)
    return Solution(problem, answer_of(problem))
