"""The passes of the backward rule over a solved batch, for reverse and for forward mode."""

from collections.abc import Collection, Mapping
from math import inf, nan
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.errors import Status
from torch_conrap.formulas import kkt
from torch_conrap.formulas.search import MULTIPLIER_RANGE
from torch_conrap.graph.control import choose
from torch_conrap.graph.elementwise import detached, epsilon, finite_or, tiny
from torch_conrap.problem.entries import Entries
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.statement import BOX
from torch_conrap.terms.base import is_built_in
from torch_conrap.terms.kinks import AcrossKinks

_BUFFER = "gradient of "


class Cotangents(NamedTuple):
    """The gradients of a loss in ``x``, and in the multiplier if it uses that."""

    x: Tensor
    multiplier: Tensor | None


class _WatchedMoments(NamedTuple):
    pull: Tensor
    slope: Tensor
    flat_pull: Tensor
    flat_slope: Tensor
    max_slope: Tensor


class _System:
    """The linearised KKT system of a solved batch."""

    def __init__(self, problem: Problem, answer: Answer) -> None:
        self.reduction = problem.reduction()
        self.binding = (answer.multiplier != 0) | (problem.statement.sense == "==")
        self.entries = with_kinks(problem.entries())
        multiplier = self.reduction.spread(answer.multiplier)
        self.kkt = kkt.Linearisation(self.entries, answer.x, multiplier, may_shift=True)
        self.sense = problem.statement.sense
        self.zero = torch.zeros_like(answer.multiplier)
        self.has_nan_input = answer.status == float(Status.NAN_INPUT)
        self.result_type = problem.statement.dtype

    def velocity_and_nu(self, load: Tensor, demand: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``v`` and ``nu``, and whether the budget binds with no free entry to use it."""
        spread = self.reduction.spread

        def refined(solved: kkt.Balance) -> kkt.Balance:
            shift = solved.shift + solved.step
            return kkt.balance(self.reduction.total(self.kkt.moments(load, spread(shift))), shift, demand, self.binding)

        def fully_refined() -> kkt.Balance:
            # An entry with almost no curvature multiplies the rounding of nu by 1 / h. Two shifts of nu remove that.
            return refined(refined(first))

        summands = self.kkt.moments(load, None)
        if self.entries.is_well_conditioned or isinstance(load, Tensor):
            totals = self.reduction.total(summands)
            first = kkt.balance(totals, self.zero, demand, self.binding)
            solved = first if self.entries.is_well_conditioned else fully_refined()
        else:
            # Only an entry that outweighs all others together, by far, makes the rounding of nu matter.
            *moments, largest = self.reduction.total(_WatchedMoments(*summands, summands.slope))
            totals = kkt.Moments(*moments)
            first = kkt.balance(totals, self.zero, demand, self.binding)
            negligible = 2.0**-4 if load.dtype == self.result_type else 2.0**-24
            solved = choose(totals.slope - largest < negligible * totals.slope, fully_refined, lambda: first)
        is_vertex = self.binding & (totals.slope == 0) & (totals.flat_slope == 0)
        return self.kkt.velocity(load, kkt.Balance(*map(spread, solved))), solved.shift + solved.step, is_vertex

    def needs_vertex_rule(self, names: Collection[str], is_vertex: Tensor) -> bool:
        """Tell whether some operand may move a linear usage against its budget while no entry is free."""
        kinks = self.entries.kinks()
        moves = any(name in kinks or not name.startswith("objective.") for name in names)
        return moves and self.entries.has_linear_usage and not pytorch_state.surely_holds(~is_vertex)

    def vertex_shares(self, is_vertex: Tensor) -> Tensor:
        """Return how ``x`` follows the budget at a vertex, and 0 in any other problem.

        The entries that the least change of the multiplier would set free take it all. That is one side's derivative.
        """
        spread = self.reduction.spread
        up, down = (self._distance_to_release(way) for way in (1.0, -1.0))
        least_up, least_down = (-most for most in self.reduction.maxima([-up, -down]))
        distance = torch.where(spread(least_up <= least_down), up, down)
        least = spread(torch.where(is_vertex, torch.minimum(least_up, least_down), -inf))
        is_released = (distance <= least) & (distance < inf)
        # Entries that are set free together share as free ones do, so flat ones come first.
        compliance = finite_or(detached(self.entries.compliance(self.kkt.x, self.kkt.multiplier)), inf)
        pace = self.kkt.rated(torch.where(is_released, torch.clamp(compliance, tiny(up) ** 0.5, tiny(up) ** -0.5), 0.0))
        total = self.reduction.sum(self.kkt.rated(pace))
        return pace / spread(torch.where(total > 0, total, 1.0))

    def _distance_to_release(self, way: float) -> Tensor:
        """Return how far the multiplier must move before each entry changes its usage in that ``way``."""
        entries = self.entries
        x = self.kkt.x
        rate = entries.weights
        beside = x + way * torch.sign(rate) * (2 * epsilon(x) * torch.abs(x) + 8 * tiny(x))
        price = -entries.objective.derivative(beside) / rate
        lowest, highest = MULTIPLIER_RANGE[self.sense]
        can_move = (beside > entries.floor) & (beside < entries.ceiling) & (price >= lowest) & (price <= highest)
        return torch.where(entries.among_present(can_move), torch.abs(price - self.kkt.multiplier), inf)

    def poison(self, per_entry: Tensor) -> Tensor:
        """Put NaN in the entries of problems with NaN input. Those that take part show it in ``x``."""
        is_bad = self.has_nan_input
        if isinstance(is_bad, Tensor) and pytorch_state.is_plain_eager(is_bad) and is_bad.is_cpu and not is_bad.any():
            return per_entry  # on the CPU, asking is cheaper than a pass
        return torch.where(self.reduction.spread(is_bad) & torch.isnan(self.kkt.x), nan, per_entry)


def pull_back(problem: Problem, answer: Answer, wanted: Collection[str], cotangents: Cotangents) -> dict[str, Tensor]:
    """Return the gradient of each wanted operand, in the broadcast shape."""
    system = _System(problem, answer)
    demand = system.zero if cotangents.multiplier is None else cotangents.multiplier
    velocity, nu, is_vertex = system.velocity_and_nu(cotangents.x, demand)

    def at_vertex() -> Tensor:
        shares = system.vertex_shares(is_vertex)
        return system.reduction.sum(shares * torch.where(shares != 0, cotangents.x, 0.0))

    if system.needs_vertex_rule(wanted, is_vertex):
        nu = choose(is_vertex, at_vertex, lambda: nu)
    nu_per_entry = system.reduction.spread(nu)
    per_entry = {
        _BUFFER + name: system.poison(system.kkt.gradient(name, cotangents.x, velocity, nu_per_entry))
        for name in wanted
        if name != "budget"
    }
    _, stored = system.reduction.total_and_store(None, per_entry)
    gradients = {buffer.removeprefix(_BUFFER): value for buffer, value in stored.items()}
    if "budget" in wanted:
        gradients["budget"] = torch.where(system.has_nan_input, nan, nu)
    return gradients


def push_forward(problem: Problem, answer: Answer, tangents: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the tangents of ``x`` and of the multiplier. This is the transpose of ``pull_back``."""
    system = _System(problem, answer)
    load = carried = used = torch.zeros_like(answer.x)
    for name in problem.statement.differentiable():
        if name not in tangents:
            continue
        if name in BOX:
            carried = carried + torch.where(system.kkt.held_by(name), tangents[name], 0.0)
            continue
        if (pace := system.kkt.carrying_pace(name)) is not None:
            carried = carried + torch.where(pace != 0, pace * tangents[name], 0.0)
        force, usage = system.kkt.sensitivity(name)
        load = load - force * torch.where(system.kkt.free, tangents[name], 0.0)
        if usage is not None:
            used = used + usage * system.entries.keep(tangents[name])
    demand = -system.reduction.sum(used + system.kkt.rated(carried))
    demand = demand + tangents["budget"] if "budget" in tangents else demand
    velocity, nu, is_vertex = system.velocity_and_nu(load, demand)
    if system.needs_vertex_rule(tangents, is_vertex):
        shares = system.vertex_shares(is_vertex)
        velocity = velocity + shares * torch.where(shares != 0, system.reduction.spread(demand), 0.0)
    return system.poison(velocity + carried), torch.where(system.has_nan_input, nan, nu)


def with_kinks(entries: Entries) -> Entries:
    """Return the entries with a sharp bend in place of each kink that a user's term does not declare."""
    if not entries.user_terms():
        return entries
    objective, usage = (term if is_built_in(term.maker()) else AcrossKinks(term) for term in entries.terms())
    return Entries(objective, usage, entries.lower, entries.upper, entries.mask, entries.numbers)
