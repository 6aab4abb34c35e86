"""The forward pass over whole numbers: the search on any backend, then ties and failures."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.backends import dispatch, explanations, tasks
from torch_conrap.backends.protocol import Attempt, Backend
from torch_conrap.errors import ERRORS, Status
from torch_conrap.formulas import whole_numbers
from torch_conrap.graph.elementwise import nan_like
from torch_conrap.methods.naming import WholeNumbers
from torch_conrap.problem.knapsacks import linear_knapsack
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.reductions import Reduction

# From this length on, the search is left to the entries that are about to gain or lose a unit, if they are few.
_SIFTED_LENGTH = 2**15
_FEW = 1 / 4


class _Found(NamedTuple):
    x: Tensor
    multiplier: Tensor
    status: Tensor
    iterations: Tensor
    total: Tensor
    size: Tensor  # of the largest entry


@torch.no_grad()
def run(problem: Problem, method: WholeNumbers) -> Attempt:
    """Solve a batch whose ``warm_start`` is its continuous multiplier. Of tied steps, the first entry's come first."""
    statement = problem.statement._replace(method=None, on_failure="nan")
    device = problem.device
    plain = Problem(statement, problem.operands)
    backend = dispatch.backend_for(statement, device) if statement.num_segments is None else dispatch.TENSORS
    if backend is not dispatch.BACKENDS["numba"]:  # which alone reads float32 and computes in float64
        plain = plain.in_float64()
    # In float32, a number could lose its fraction.
    budget = torch.as_tensor(plain.operands["budget"], dtype=torch.float64, device=plain.device)
    is_skipped = plain.named("warm_start").isnan()
    largest = 2 / torch.finfo(statement.dtype).eps - 1
    asked = {"==": budget.abs(), "<=": -budget, ">=": budget}[statement.sense]
    check_counts(torch.where(is_skipped, 0.0, asked), largest, "the total")

    is_row = statement.num_segments is None and statement.group is None
    # A term that is not traced may have captured a tensor of entries.
    may_sift = is_row and plain.shape[-1] >= _SIFTED_LENGTH and statement.can_compile()
    found = (_among_the_nearest(backend, plain, largest) if may_sift else None) or _searched(backend, plain)
    status = found.status.masked_fill(budget != budget.floor(), Status.INFEASIBLE).masked_fill(is_skipped, 0)
    is_solved = (status == Status.OPTIMAL) & ~is_skipped
    check_counts(torch.where(is_solved, found.total.abs(), 0.0), largest, "the total")
    check_counts(torch.where(is_solved, found.size, 0.0), min(method.largest, largest), "an entry")

    worst = int(status.max()) if status.numel() else 0
    if worst and problem.statement.on_failure != "nan":
        raise _explained(problem, status)
    fields = found.x.to(device, statement.dtype), found.multiplier.to(device, statement.dtype), status, found.iterations
    shapes = (problem.shape, *[problem.per_problem_shape] * 3)
    return Attempt(
        Answer(*(field.to(device).expand(shape).contiguous() for field, shape in zip(fields, shapes, strict=True))),
        worst,
    )


def from_scratch(problem: Problem, method: WholeNumbers) -> Attempt:
    """Do the same for a batch whose failures are only flagged, and whose continuous answer is not yet known."""
    soft = dispatch.run(Problem(problem.statement._replace(method=None), problem.operands)).answer
    x, multiplier, status, steps = run(problem.restated({"warm_start": start_from(soft)}), method).answer
    status = torch.where(soft.status == Status.OPTIMAL, status, soft.status)
    return Attempt(Answer(x, multiplier, status, soft.iterations + steps), int(status.max()))


def start_from(soft: Answer) -> Tensor:
    """Return the ``warm_start`` that a continuous answer gives."""
    multiplier = soft.multiplier.detach()
    return torch.where(soft.status == int(Status.OPTIMAL), multiplier.nan_to_num(), nan_like(multiplier))


def _searched(backend: Backend, problem: Problem) -> _Found:
    found = backend.evaluate(tasks.Task(whole_numbers.solve, problem.statement), problem, {})
    x = found["x"].expand(problem.shape)
    status = found["status"].long()
    size = found["size"]
    lack = torch.where((status == Status.OPTIMAL) & ~problem.named("warm_start").isnan(), found["lack"], 0.0)
    if lack.any():
        room = found["room"].expand(problem.shape)
        lower = problem.operands["lower"]
        may_be_negative = not (isinstance(lower, float) and lower >= 0)
        if may_be_negative:  # entries rise to 0 first, which keeps the answer small
            negative = torch.minimum(room, -x).clamp(min=0.0).double()
            rise = torch.minimum(lack, problem.reduction().sum(negative))
            risen = _first_of(negative, rise, problem)
            x, room, lack = x + risen, room - risen, lack - rise
        x = _first_of(room, lack, problem).add_(x)
        size = problem.reduction().max(x.abs() if may_be_negative else x)
    return _Found(x, found["multiplier"], status, found["iterations"].long(), found["total"], size)


def _among_the_nearest(backend: Backend, problem: Problem, largest: float) -> _Found | None:
    """Hold the entries that no multiplier within some reach would move. Return None if the answer is not within it."""
    first = backend.evaluate(tasks.Task(whole_numbers.sifted, problem.statement), problem, {})
    x = first["x"].expand(problem.shape).contiguous()
    length = problem.shape[-1]
    near = (x if x.numel() == length else x.view(-1, length).sum(0)).isnan().flatten().nonzero()[:, 0]
    if not 1 < len(near) < _FEW * length or first["total"].abs().max() > largest:
        return None

    held = first["total"] - x[..., near].nansum(-1, keepdim=True, dtype=torch.float64)
    parts = {name: x[..., near] for name, x in problem.operands.items() if isinstance(x, Tensor) and x.shape[-1] > 1}
    found = _searched(backend, problem.restated({**parts, "budget": problem.budget() - held}).in_float64())
    distance = (found.multiplier - first["start"]).abs() + 1e-12 * first["start"].abs()
    if not ((distance < 0.99 * first["reach"]) & (found.status == Status.OPTIMAL)).all():
        return None
    x[..., near] = found.x.to(x.dtype)
    size = torch.maximum(found.size, first["max_size"])
    return found._replace(x=x, iterations=found.iterations + 1, total=found.total + held, size=size)


def _first_of(room: Tensor, lack: Tensor, problem: Problem) -> Tensor:
    """Return how much of its ``room`` each entry fills, if the first ones make up the ``lack``."""
    reduction = problem.reduction()
    lack = lack.double()
    # A running sum of floats raises on CUDA in deterministic mode, so this one is of integers, where those can hold it.
    if type(reduction) is Reduction and float(lack.max()) * problem.shape[-1] < torch.iinfo(torch.int64).max:
        units = lack.long()
        filled = room.long().clamp_(max=units).cumsum_(-1).clamp_(max=units)
        return filled.diff(prepend=torch.zeros_like(units)).double()
    room = torch.minimum(room.double(), reduction.spread(lack))
    return dispatch.run(linear_knapsack(problem, reduction.positions(room), lack, 0.0, room, None)).answer.x.round()


def check_counts(counts: Tensor, largest: float, what: str) -> None:
    """Raise if a count is too large for every whole number up to it to be a float."""
    if counts.numel() and (count := float(counts.max())) > largest:
        way = "Count in larger units" if largest > 2**52 else "Use float64"
        raise ValueError(f"the result's type counts exactly up to {largest:.0f}, but {what} is {count:.6g}. {way}.")


def _explained(problem: Problem, status: Tensor) -> Exception:
    index, code = explanations.first_failure(status)
    if code != Status.INFEASIBLE:
        return explanations.explain(problem, status)
    given = problem.operands["budget"]
    budget = given if isinstance(given, float) else float(problem.budget()[index])
    amount = budget
    fault = "that is not whole.\nRound the budget"
    if budget % 1 == 0:
        amount = int(budget)
        fault = "its bounds allow none at a finite cost.\nWiden them"
    reason = f"asks for whole numbers with sum(x) {problem.statement.sense} {amount}, but {fault}"
    return ERRORS[code](explanations.message(problem, index, reason))
