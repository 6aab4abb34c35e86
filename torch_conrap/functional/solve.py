"""The front door."""

from collections.abc import Sequence
from math import inf
from typing import Unpack

from torch_conrap.frontend.conversion import is_number
from torch_conrap.frontend.limits import Limit
from torch_conrap.frontend.options import Options, Sense, Value
from torch_conrap.frontend.posing import answer_of, pose, without_budget
from torch_conrap.functional.solution import Solution
from torch_conrap.functional.starts import started
from torch_conrap.terms import Linear, Term

WEIGHTS_LABEL = {"usage.linear": "weights"}


def solve(
    objective: Term,
    budget: Value | None = None,
    *,
    weights: Value = 1.0,
    usage: Term | None = None,
    sense: Sense = "==",
    lower: Value = -inf,
    upper: Value = inf,
    limits: Sequence[Limit] = (),
    warm_start: Solution | Value | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Minimise ``sum(objective(x))`` subject to ``sum(weights * x) == budget`` and ``lower <= x <= upper``.

    ``sense`` may also be ``"<="`` or ``">="``. A term given as ``usage`` replaces ``weights * x``, and needs ``"<="``.
    ``limits`` must hold as well as the budget, which may then be left out.
    ``warm_start`` is an earlier ``Solution`` or its ``multiplier``; it changes the time, not the status or the value.

    >>> cost = tc.terms.Quadratic(torch.tensor([8.0, 1.0, 1.0]), linear=[0, -2, -2])
    >>> solution = tc.solve(cost, 4, weights=[1, 1, 2], lower=[0.5, 0.5, 0], upper=[2, 3, 1])
    >>> solution.x, solution.multiplier
    (tensor([0.5000, 1.5000, 1.0000]), tensor(0.5000))
    """
    if budget is None:
        budget, sense = without_budget(weights, usage, sense)
    labels = None
    if usage is None:
        usage = Linear(weights)
        labels = WEIGHTS_LABEL
    elif not (is_number(weights) and weights == 1):
        raise ValueError(f"weights must be left out when usage is given, got weights={weights!r:.80}")
    problem = pose(
        objective,
        budget,
        {**options, "warm_start": None if isinstance(warm_start, Solution) else warm_start},
        limits=limits,
        usage=usage,
        sense=sense,
        lower=lower,
        upper=upper,
        labels=labels,
    )
    if isinstance(warm_start, Solution):
        problem = started(problem, warm_start)
    return Solution(problem, answer_of(problem))
