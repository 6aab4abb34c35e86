"""A multiplier beyond float32 is stored as infinity or as the least float. The backward rule needs its value."""

from collections.abc import Collection, Mapping
from ctypes import c_float

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.formulas import gradients
from torch_conrap.formulas.gradients import Cotangents, with_kinks
from torch_conrap.formulas.kkt import Linearisation
from torch_conrap.problem import captured_tensors
from torch_conrap.problem.problem import Answer, Problem, widened
from torch_conrap.problem.statement import BOX

_SINGLE = torch.finfo(torch.float32)
# A curvature is about the multiplier over x, so leave x half of the exponents that count as neither flat nor steep.
_CURVATURE_MARGIN = (_SINGLE.tiny * _SINGLE.eps) ** -0.5


def is_needed(problem: Problem, multiplier: Tensor, *, is_widened: bool) -> bool:
    """Tell whether float32 may lack the range for the gradients of a problem with one budget.

    A CPU kernel ``is_widened`` by itself, which is enough unless the usage calls for the multiplier.
    """
    statement = problem.statement
    weights = problem.operands.get("usage.linear")
    has_unit_weights = type(weights) is float and weights == 1 and len(statement.parameters("usage")) == 1
    if statement.dtype != torch.float32:
        return False
    # The multiplier of an activation has the size of its scores.
    if has_unit_weights and (is_widened or problem.entries().objective_traits.score):
        return False
    may_wait = multiplier.is_cpu or statement.on_failure != "nan"
    if may_wait and pytorch_state.is_plain_eager(multiplier):
        return bool(is_out_of_range(multiplier, _CURVATURE_MARGIN).any())
    return True


def pull_back(problem: Problem, answer: Answer, wanted: Collection[str], cotangents: Cotangents) -> dict[str, Tensor]:
    """Do as ``gradients.pull_back``, in float64."""
    wide = Cotangents(widened(cotangents.x), None if cotangents.multiplier is None else widened(cotangents.multiplier))
    with captured_tensors.following(problem):
        found = gradients.pull_back(*_restored(problem, answer), wanted, wide)
    return {name: value.float().to(problem.device) for name, value in found.items()}


def push_forward(problem: Problem, answer: Answer, tangents: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Do as ``gradients.push_forward``, in float64."""
    wide = {name: widened(tangent) for name, tangent in tangents.items()}
    with captured_tensors.following(problem):
        x, multiplier = gradients.push_forward(*_restored(problem, answer), wide)
    return x.float().to(problem.device), multiplier.float().to(problem.device)


def _restored(problem: Problem, answer: Answer) -> tuple[Problem, Answer]:
    """Return both in float64, with each lost multiplier found again from the slopes on the free set."""
    rounded = {name: c_float(x).value for name in BOX if isinstance(x := problem.operands[name], float)}
    problem = problem.restated(rounded).in_float64()  # as x was rounded, so that x == bound still holds
    x, stored = widened(answer.x), widened(answer.multiplier)
    entries = with_kinks(problem.entries())
    reduction = problem.reduction()
    free = Linearisation(entries, x.detach(), reduction.spread(torch.sign(stored.detach()))).free
    safe = entries.transformed(lambda value: torch.where(free, value, 0.5), None)
    cost, rate = (torch.where(free, term.derivative(torch.where(free, x, 0.5)), 0.0) for term in safe.terms())
    pull, slope = reduction.sums([-cost * rate, rate * rate])
    found = pull / torch.where(slope > 0, slope, 1.0)
    # At the least possible usage the multiplier is truly infinite, and the slopes hold only rounding.
    is_lost = is_out_of_range(stored) & is_out_of_range(found, margin=2.0)
    return problem, Answer(x, torch.where(is_lost, found, stored), widened(answer.status), answer.iterations)


def is_out_of_range(multiplier: Tensor, margin: float = 1.0) -> Tensor:
    """Tell where float32 cannot hold a multiplier, or one that is ``margin`` times further out."""
    size = torch.abs(multiplier)
    return (size >= _SINGLE.max / margin) | ((size > 0) & (size <= _SINGLE.tiny * margin))
