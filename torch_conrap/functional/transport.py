"""Budgets on the rows and on the columns of a matrix at once."""

from math import inf

from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.errors import Status
from torch_conrap.frontend import arrays
from torch_conrap.frontend.options import OnFailure, Sense, Value
from torch_conrap.frontend.plans import as_multipliers, pose
from torch_conrap.frontend.posing import answer_of, minimiser
from torch_conrap.functional.integers import WholeSolution, as_relaxation, whole_answer
from torch_conrap.functional.solution import Solution
from torch_conrap.functional.starts import started
from torch_conrap.problem import plans
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.terms import Term
from torch_conrap.terms.scored import SparseTopK, Tempered


def solve_transport(
    objective: Term,
    row_budget: Value,
    column_budget: Value,
    *,
    row_sense: Sense = "==",
    column_sense: Sense = "==",
    lower: Value = 0.0,
    upper: Value = inf,
    mask: Value | None = None,
    on_failure: OnFailure = "raise",
    warm_start: Solution | tuple[Value, Value] | None = None,
    integer: bool = False,
) -> Solution:
    """Minimise ``sum(objective(x))`` over the last two axes, with a budget for each row and for each column.

    ``limit_multipliers`` is ``(rows, columns)``, and ``warm_start`` takes such a pair or an earlier ``Solution``.
    With ``integer`` it is the minimiser over whole numbers, and has the gradient of the other.

    >>> cost = torch.tensor([[0.0, 2.0], [1.0, 0.0]])
    >>> tc.solve_transport(tc.terms.Quadratic(1.0, cost), [3, 1], [2, 2]).x
    tensor([[2., 1.],
            [0., 1.]])
    """
    integer = arrays.as_flag("integer", integer)
    options = {"mask": mask, "on_failure": on_failure}
    senses = (row_sense, column_sense)
    plan = pose(objective, (row_budget, column_budget), senses, options, lower=lower, upper=upper, labels={})
    problem = plans.problem_of(plan)
    if isinstance(warm_start, Solution):
        problem = started(problem, warm_start)
    elif warm_start is not None:
        problem = problem.restated({"warm_start": as_multipliers(plan, warm_start)})
    problem = as_relaxation(problem) if integer else problem
    answer = answer_of(problem)
    if integer:
        answer = whole_answer(problem, answer, near=answer.x)
        return WholeSolution(problem, answer, plans.centred(plan, answer))
    return Solution(problem, plans.centred(plan, answer))


def soft_assignment(
    scores: Value,
    row_budget: Value = 1.0,
    column_budget: Value | None = None,
    *,
    temperature: Value = 1.0,
    sparse: bool = False,
    hard: bool = False,
    cap: Value = inf,
    column_sense: Sense = "==",
    mask: Value | None = None,
    on_failure: OnFailure = "raise",
) -> Tensor:
    """Return the limit of Sinkhorn's iteration on ``exp(scores / temperature)``, with entries of at most ``cap``.

    With ``sparse`` it is the plan nearest to ``scores / temperature``. By default the columns share the rows' total
    equally, so a square matrix becomes doubly stochastic. With ``hard`` it is the plan in whole numbers with the
    greatest total score, and has the gradient of the soft one.

    >>> tc.soft_assignment(torch.tensor([[2.0, 0.0], [0.0, 0.0]]))
    tensor([[0.7311, 0.2689],
            [0.2689, 0.7311]])
    """
    hard = arrays.as_flag("hard", hard)
    objective = (SparseTopK if arrays.as_flag("sparse", sparse) else Tempered)(scores, temperature)
    budgets = row_budget, 0.0 if column_budget is None else column_budget
    options = {"mask": mask, "on_failure": on_failure}
    plan = pose(objective, budgets, ("==", column_sense), options, lower=0.0, upper=cap, labels={"upper": "cap"})
    plan = plans.shared_equally(plan) if column_budget is None else plan
    problem = plans.problem_of(plan)
    if not hard:
        return minimiser(problem)
    soft, problem = (answer_of(problem), problem) if column_budget is not None else _in_whole_shares(plan, problem)
    return problem.restore(whole_answer(plans.with_greatest_score(problem), soft).x)


def _in_whole_shares(plan: plans.Plan, problem: Problem) -> tuple[Answer, Problem]:
    """Return the soft answer, and the problem in which a column gets the floor or the ceiling of its share."""
    soft = answer_of(Problem(problem.statement.changed(on_failure="nan"), problem.operands))
    if not pytorch_state.surely_holds(soft.status < int(Status.INFEASIBLE)):
        # A mask or a cap can rule out equal shares, and still allow whole ones. This solve also raises what is left.
        widened = plans.with_whole_shares(problem, plan, soft.status == int(Status.INFEASIBLE))
        soft = answer_of(widened.restated({"warm_start": soft.multiplier.detach()}))
    return soft, plans.with_whole_shares(problem, plan)
