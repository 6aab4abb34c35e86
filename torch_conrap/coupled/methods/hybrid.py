"""Algorithm 1 of Bueno, Haeser and Kolossoski, "On the paper 'Augmented Lagrangian algorithms for solving the
continuous nonlinear resource allocation problem'", with either of their two continuations.
"""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_conrap.coupled import batches
from torch_conrap.coupled.kkt import exact, schur
from torch_conrap.coupled.kkt.system import Pair, System
from torch_conrap.coupled.matrices import dot
from torch_conrap.coupled.methods import gradient_steps
from torch_conrap.coupled.methods.proposal import Proposal
from torch_conrap.coupled.program import Program
from torch_conrap.coupled.tolerances import ROUGH
from torch_conrap.errors import Status
from torch_conrap.formulas import brackets
from torch_conrap.graph.control import iterate
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.coupling import DENSE, FACTORS
from torch_conrap.problem.problem import Answer, Operand, Problem

# The paper's constants. A cheap step must shrink the KKT residual by gamma.
_GAMMA = 0.9
# A step that shrinks the excess by less than theta multiplies the penalty by beta.
_THETA = 0.5
_BETA = 10.0
_STEPS = 60

# Solves a subproblem exactly, from a point close to its answer.
Subsolver = Callable[[Program, Answer], Answer]


class _State(NamedTuple):
    x: Tensor
    multiplier: Tensor
    penalty: Tensor
    excess: Tensor
    residual: Tensor
    steps: Tensor
    done: Tensor


def minimise(solve: Subsolver, program: Program, answer: Answer) -> Proposal:
    """Return a point close to the optimum. An inequality binds if the minimiser over the box breaks it."""
    sense = program.problem.statement.sense
    if sense == "==":
        return _on_budget(solve, program, answer)
    data = _Data(program, solve)
    x = data.over_box(answer.x, torch.zeros_like(data.budget))
    is_slack = (data.excess(x) if sense == "<=" else -data.excess(x)) <= 0
    found = Proposal.rough(x, torch.zeros_like(data.budget), 1)
    return batches.on_some(~is_slack, partial(_on_budget, solve), program, found)


def _on_budget(solve: Subsolver, program: Program, start: Answer | Proposal) -> Proposal:
    data = _Data(program, solve)
    inverse_times = data.inverse_on(program.entries.among_present(torch.ones_like(start.x, dtype=torch.bool)))
    unconstrained = inverse_times(-data.linear)
    response = inverse_times(data.weights)
    slope = dot(data.weights, response)

    def cheap_step(state: _State) -> _State:
        # The unconstrained minimiser of the augmented Lagrangian, by the Sherman-Morrison formula, then clipped.
        excess = (data.excess(unconstrained) - state.multiplier * slope) / (1 + state.penalty * slope)
        x = (unconstrained - (state.multiplier + state.penalty * excess) * response).clamp(data.lower, data.upper)
        residual = data.residual(x)
        stalls = (state.steps >= 1) & ~(residual < _GAMMA * state.residual)
        state = _updated(data, state, x)
        return state._replace(residual=residual, done=stalls | data.is_solved(x, residual) | (state.steps >= _STEPS))

    zero = torch.zeros_like(slope)
    penalty = finite_or(_BETA / slope, 1.0)  # the paper's 1 suits its data; this is the same in any units
    state = iterate(cheap_step, _State(unconstrained, zero, penalty, zero + inf, zero + inf, zero, done=zero > 0))
    state = state._replace(done=data.is_solved(state.x, state.residual))
    state = (_searched if program.coupling.method == "hybrid-search" else _by_augmented_lagrangian)(data, state)
    return Proposal.rough(state.x, state.multiplier, state.steps.long())


class _Data:
    """A flat batch in the paper's terms. An entry that is left out is held at 0."""

    def __init__(self, program: Program, solve: Subsolver) -> None:
        assert program.matrix is not None
        self.program = program
        self.solve = solve
        self.matrix = program.matrix
        self.budget = program.problem.budget()
        self.diagonal, self.linear, self.weights, self.lower, self.upper = (
            program.entries.keep(program.problem.named(name)).expand(program.problem.shape)
            for name in ("objective.curvature", "objective.linear", "usage.linear", "lower", "upper")
        )

    def gradient(self, x: Tensor) -> Tensor:
        return self.matrix.times(x) + self.diagonal * x + self.linear

    def excess(self, x: Tensor) -> Tensor:
        return dot(self.weights, x) - self.budget

    def is_finished(self, x: Tensor) -> Tensor:
        """Tell where ``x`` meets the budget closely enough for the finish, or is lost."""
        return ~(self.excess(x).abs() > ROUGH * (dot(self.weights.abs(), x.abs()) + self.budget.abs()))

    def is_solved(self, x: Tensor, residual: Tensor) -> Tensor:
        size = (self.gradient(x) - self.linear).norm(dim=-1, keepdim=True) + self.linear.norm(dim=-1, keepdim=True)
        return (residual <= ROUGH * size) & self.is_finished(x)

    def residual(self, x: Tensor) -> Tensor:
        """Return the KKT residual of the paper's equations (12) to (14)."""
        at_lower, at_upper = x == self.lower, x == self.upper
        gradient = self.gradient(x)
        free_weights = torch.where(at_lower | at_upper, 0.0, self.weights)
        multiplier = -finite_or(dot(free_weights, gradient) / dot(free_weights, free_weights), 0.0)
        reduced = gradient + multiplier * self.weights
        unexplained = torch.where((at_lower & (reduced > 0)) | (at_upper & (reduced < 0)), 0.0, reduced)
        return torch.cat([unexplained, self.excess(x)], -1).norm(dim=-1, keepdim=True)

    def inverse_on(self, free: Tensor) -> Callable[[Tensor], Tensor]:
        """Return what solves with the matrix's block on the ``free`` entries."""
        zero = torch.zeros_like(self.budget)
        system = System(
            self.program, self.program.jacobian(self.linear), free / self.diagonal.where(free, 1.0), zero > 0
        )
        system = system.regularised(ROUGH**2 * self.matrix.diagonal())
        if not schur.applies(self.program):
            return lambda right: exact.solve(system, Pair(right, zero))[0].entries
        factorisation = schur.Schur(system, zero)
        return lambda right: factorisation.solve(Pair(right, zero)).entries

    def over_box(self, start: Tensor, multiplier: Tensor) -> Tensor:
        """Minimise the Lagrangian over the box."""
        changes: dict[str, Operand] = {"objective.linear": self.linear + multiplier * self.weights, "budget": inf}
        return self._minimiser("<=", changes, start, multiplier[:, :0])

    def with_penalty(self, state: _State) -> Tensor:
        """Minimise the augmented Lagrangian. The excess is an entry of its own, since a large penalty would drown P."""
        problem = self.program.problem
        one = torch.ones_like(state.penalty)
        changes: dict[str, Operand] = {
            "objective.curvature": torch.cat([self.diagonal, state.penalty], -1),
            "objective.linear": torch.cat([self.linear, state.multiplier], -1),
            "usage.linear": torch.cat([self.weights, -one], -1),
        }
        if (name := self.program.coupling.matrix) in (DENSE, FACTORS):
            matrix = problem.named(name).unflatten(-1, (self.program.length, -1))
            changes[name] = pad(matrix, (0, int(name == DENSE), 0, 1)).flatten(1)
        start = torch.cat([state.x, self.excess(state.x)], -1)
        changes |= {"lower": pad(self.lower, (0, 1), value=-inf), "upper": pad(self.upper, (0, 1), value=inf)}
        return self._minimiser("==", changes, start, state.multiplier)[:, :-1]

    def _minimiser(self, sense: str, changes: dict[str, Operand], start: Tensor, multiplier: Tensor) -> Tensor:
        problem = self.program.problem
        own: dict[str, Operand] = {
            "objective.curvature": self.diagonal,
            "lower": self.lower,
            "upper": self.upper,
            "mask": None,
        }
        statement = problem.statement._replace(sense=sense, coupling=self.program.coupling._replace(method="auto"))
        program = Program(Problem(statement, problem.operands | own | changes))
        unsolved = torch.full_like(self.budget, Status.NOT_CONVERGED, dtype=torch.int64)
        found = self.solve(program, Answer(start, multiplier, unsolved, torch.zeros_like(unsolved)))
        return found.x.masked_fill(found.status != Status.OPTIMAL, torch.nan)


def _updated(data: _Data, state: _State, x: Tensor) -> _State:
    """Take the paper's steps 2 and 3."""
    excess = data.excess(x)
    penalty = torch.where(excess.abs() <= _THETA * state.excess.abs(), state.penalty, _BETA * state.penalty)
    multiplier = state.multiplier + state.penalty * excess
    return state._replace(x=x, multiplier=multiplier, penalty=penalty, excess=excess, steps=state.steps + 1)


def _by_augmented_lagrangian(data: _Data, start: _State) -> _State:
    def step(state: _State) -> _State:
        state = _updated(data, state, data.with_penalty(state))
        return state._replace(done=data.is_finished(state.x) | (state.steps >= 2 * _STEPS))

    return iterate(step, start)


class _Search(NamedTuple):
    state: _State
    bracket: brackets.Bracket
    done: Tensor


def _searched(data: _Data, start: _State) -> _State:
    """Find the multiplier in a bracket. Each point is a true minimiser over the box: clipping is not one.

    On a badly conditioned matrix the cheap steps' multiplier is far off, and their slope, which ignores the box, is too
    steep by up to the condition number. Every wild guess then costs a minimisation that changes most bounds.
    So the search starts from a feasible point's own multiplier, and follows the slope on the free set.
    """
    zero = torch.zeros_like(start.multiplier)
    near = gradient_steps.minimise(gradient_steps.STEPS, data.program, Answer(0 * start.x, zero, zero, zero))

    def step(search: _Search) -> _Search:
        state = search.state
        x = data.over_box(state.x, state.multiplier)
        excess = data.excess(x)
        bracket = brackets.tighten(search.bracket, state.multiplier, excess)
        done = data.is_finished(x) | brackets.is_closed(bracket) | (bracket.steps >= _STEPS)
        if not done.all():
            way = data.inverse_on((x > data.lower) & (x < data.upper))(data.weights)
            newton = finite_or(excess / dot(data.weights, way), torch.nan)
            state = state._replace(multiplier=brackets.next_point(bracket, state.multiplier, newton))
        return _Search(state._replace(x=x, steps=state.steps + 1), bracket, done)

    first = start._replace(x=near.x, multiplier=near.multiplier)
    everything = brackets.enclose(zero - inf, zero + inf, zero + inf, zero - inf)
    return iterate(step, _Search(first, everything, done=zero > 0)).state
