"""The backward rule in differentiable tensor operations, for reverse and for forward mode."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.errors import Status
from torch_conrap.formulas import kkt
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import BUDGET, MASK, Answer, Problem
from torch_conrap.terms.base import is_built_in
from torch_conrap.terms.kinks import AcrossKinks


class System:
    """The linearised KKT system of a solved batch."""

    def __init__(self, problem: Problem, answer: Answer) -> None:
        self.reduction = problem.reduction()
        self.names = problem.statement.names[: MASK + len(problem.operands)]
        self.binding = (answer.multiplier != 0) | (problem.statement.sense == "==")
        self.entries = _with_kinks(problem.entries())
        self.kkt = kkt.Linearisation(self.entries, answer.x, self.reduction.spread(answer.multiplier))
        self.zero = torch.zeros_like(answer.multiplier)
        self.has_nan_input = answer.status == int(Status.NAN_INPUT)

    def solve(self, load: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``v`` and ``nu``."""
        spread = self.reduction.spread
        solved = kkt.balance(self.reduction.total(self.kkt.moments(load, None)), self.zero, demand, self.binding)
        for _ in range(0 if self.entries.is_mild else kkt.REFINEMENTS):
            shift = solved.shift + solved.step
            moments = self.reduction.total(self.kkt.moments(load, spread(shift)))
            solved = kkt.balance(moments, shift, demand, self.binding)
        return self.kkt.velocity(load, kkt.Balance(*map(spread, solved))), solved.shift + solved.step

    def poison(self, per_entry: Tensor) -> Tensor:
        """Put NaN in the entries of problems with NaN input."""
        if (
            pytorch_state.is_plain_eager(self.has_nan_input)
            and self.has_nan_input.is_cpu
            and not self.has_nan_input.any()
        ):
            return per_entry  # on the CPU, asking is cheaper than a pass
        return torch.where(self.entries.among_present(self.reduction.spread(self.has_nan_input)), torch.nan, per_entry)


def pull_back(
    problem: Problem, answer: Answer, wanted: Sequence[bool], x_cotangent: Tensor, multiplier_cotangent: Tensor | None
) -> list[Tensor | None]:
    """Return the gradient of each wanted operand, in the broadcast shape."""
    system = System(problem, answer)
    velocity, nu = system.solve(x_cotangent, system.zero if multiplier_cotangent is None else multiplier_cotangent)
    nu_per_entry = system.reduction.spread(nu)
    gradients: list[Tensor | None] = [None] * len(wanted)
    for index, name in enumerate(system.names):
        if wanted[index]:
            gradients[index] = system.poison(system.kkt.gradient(name, x_cotangent, velocity, nu_per_entry))
    if wanted[BUDGET]:
        gradients[BUDGET] = torch.where(system.has_nan_input, torch.nan, nu)
    return gradients


def push_forward(problem: Problem, answer: Answer, tangents: Sequence[Tensor | None]) -> tuple[Tensor, Tensor]:
    """Return the tangents of ``x`` and of the multiplier. This is the transpose of ``pull_back``."""
    system = System(problem, answer)
    load = carried = used = torch.zeros_like(answer.x)
    for name, tangent in zip(system.names, tangents, strict=False):
        if tangent is None:
            continue
        if name in ("lower", "upper"):
            carried = carried + torch.where(system.kkt.held_by(name), tangent, 0.0)
            continue
        force, usage = system.kkt.sensitivity(name)
        load = load - force * torch.where(system.kkt.free, tangent, 0.0)
        if usage is not None:
            used = used + usage * system.entries.keep(tangent)
    demand = -system.reduction.sum(used + system.kkt.rated(carried))
    budget_tangent = tangents[BUDGET]
    velocity, nu = system.solve(load, demand if budget_tangent is None else demand + budget_tangent)
    return system.poison(velocity + carried), torch.where(system.has_nan_input, torch.nan, nu)


def _with_kinks(entries: Entries) -> Entries:
    objective, usage = (term if is_built_in(term.maker()) else AcrossKinks(term) for term in entries.terms())
    if objective is entries.objective and usage is entries.usage:
        return entries
    return Entries(objective, usage, entries.lower, entries.upper, entries.mask, entries.constants)
