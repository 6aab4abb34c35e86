"""The forward pass over whole numbers: the search on any backend, then ties and failures."""

import torch
from torch import Tensor

from torch_conrap.backends import dispatch, explanations, tasks
from torch_conrap.backends.protocol import Attempt
from torch_conrap.errors import ERRORS, Status
from torch_conrap.formulas import whole_numbers
from torch_conrap.methods.naming import WholeNumbers
from torch_conrap.problem.knapsacks import linear_knapsack
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.reductions import Reduction


@torch.no_grad()
def run(problem: Problem, method: WholeNumbers) -> Attempt:
    """Solve a batch whose ``warm_start`` is its continuous multiplier. Of tied steps, the first entry's come first."""
    statement, device = problem.statement._replace(method=None, on_failure="nan"), problem.device
    plain = Problem(statement, problem.operands)
    backend = dispatch.backend_for(statement, device) if statement.num_segments is None else dispatch.TENSORS
    if backend is not dispatch.BACKENDS["numba"]:  # which alone reads float32 and computes in float64
        plain = plain.in_float64()
    found = backend.evaluate(tasks.Task(whole_numbers.solve, plain.statement), plain, {})
    x, status, reduction = found["x"].expand(plain.shape), found["status"].long(), plain.reduction()

    # In float32, a number could lose its fraction.
    budget = torch.as_tensor(plain.operands["budget"], dtype=torch.float64, device=plain.device)
    is_skipped = plain.named("warm_start").isnan()
    status = status.masked_fill(budget != budget.floor(), Status.INFEASIBLE).masked_fill(is_skipped, Status.OPTIMAL)
    # The least total that the budget asks for, or else the one that was found.
    asked = {"==": budget.abs(), "<=": -budget, ">=": budget}[statement.sense]
    total = torch.maximum(asked, torch.where(status == Status.OPTIMAL, found["total"].abs(), 0.0))
    _check_counts(total.masked_fill(is_skipped, 0.0), 2 / torch.finfo(statement.dtype).eps - 1, "the total")
    is_solved = (status == Status.OPTIMAL) & ~is_skipped
    size, lack = found["size"], torch.where(is_solved, found["lack"], 0.0)
    if lack.any():
        x = x + _first_of(found["room"].expand(plain.shape), lack, plain)
        size = reduction.max(x.abs())
    _check_counts(torch.where(is_solved, size, 0.0), method.largest, "an entry")

    worst = int(status.max()) if status.numel() else 0
    if worst and problem.statement.on_failure != "nan":
        raise _explained(problem, status)
    fields = (
        x.to(device, statement.dtype),
        found["multiplier"].to(device, statement.dtype),
        status,
        found["iterations"].long(),
    )
    shapes = (problem.shape, *[problem.per_problem_shape] * 3)
    return Attempt(
        Answer(*(field.to(device).expand(shape).contiguous() for field, shape in zip(fields, shapes, strict=True))),
        worst,
    )


def _first_of(room: Tensor, lack: Tensor, problem: Problem) -> Tensor:
    """Return how much of its ``room`` each entry fills, if the first ones make up the ``lack``."""
    reduction, lack = problem.reduction(), lack.double()
    room = torch.fmin(room.double(), reduction.spread(lack))
    if type(reduction) is Reduction:
        return (lack - room.cumsum(-1)).clamp_(max=0.0).add_(room).clamp_(min=0.0)
    return dispatch.run(linear_knapsack(problem, reduction.positions(room), lack, 0.0, room, None)).answer.x.round()


def _check_counts(counts: Tensor, largest: float, what: str) -> None:
    if counts.numel() and (count := float(counts.max())) > largest:
        way = "Count in larger units" if largest > 2**52 else "Use float64"
        raise ValueError(f"the result's type counts exactly up to {largest:.0f}, but {what} is {count:.6g}. {way}.")


def _explained(problem: Problem, status: Tensor) -> Exception:
    index, code = explanations.first_failure(status)
    if code != Status.INFEASIBLE:
        return explanations.explain(problem, status)
    given = problem.operands["budget"]
    budget = given if isinstance(given, float) else float(problem.budget()[index])
    amount, fault = budget, "that is not whole.\nRound the budget"
    if budget % 1 == 0:
        amount, fault = int(budget), "its bounds allow none at a finite cost.\nWiden them"
    reason = f"asks for whole numbers with sum(x) {problem.statement.sense} {amount}, but {fault}"
    shown = index if problem.statement.num_segments is not None else index[:-1]
    return ERRORS[code](explanations.message(problem.statement, shown, reason))
