"""Algorithm 1 of Bueno, Haeser and Kolossoski, "On the paper 'Augmented Lagrangian algorithms for solving the
continuous nonlinear resource allocation problem'", with either of their two fallbacks.
"""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled.matrices import Factored, dot
from torch_conrap.coupled.one_budget import factor_steps
from torch_conrap.coupled.one_budget.active_set import descend
from torch_conrap.coupled.one_budget.quadratic_program import QuadraticProgram
from torch_conrap.formulas import brackets
from torch_conrap.graph.control import choose, iterate
from torch_conrap.graph.elementwise import finite_or

_GAMMA = 0.9  # the cheap step must shrink the KKT residual by this factor
_THETA, _BETA = 0.5, 10.0  # a step that shrinks the excess by less than theta multiplies the penalty by beta
_TOLERANCE, _STEP_LIMIT = 1e-9, 60  # where to hand over to the exact finish


class _State(NamedTuple):
    x: Tensor
    multiplier: Tensor
    penalty: Tensor
    excess: Tensor
    residual: Tensor
    steps: Tensor
    done: Tensor


def approach(program: QuadraticProgram, *, search: bool) -> tuple[Tensor, Tensor]:
    """Return a feasible point close to the optimum, and the number of steps taken."""
    inverse_times = program.matrix.block_solver(torch.ones_like(program.linear, dtype=torch.bool))
    unconstrained, response = inverse_times(torch.stack([-program.linear, program.weights], -1)).unbind(-1)
    slope = dot(program.weights, response)

    def cheap_step(state: _State) -> _State:
        # The unconstrained minimiser of the augmented Lagrangian, by the Sherman-Morrison formula, then clipped.
        excess = (_excess(program, unconstrained) - state.multiplier * slope) / (1 + state.penalty * slope)
        x = (unconstrained - (state.multiplier + state.penalty * excess) * response).clamp(program.lower, program.upper)
        residual = _least_squares_residual(program, x)
        stalls = (state.steps >= 1) & ~(residual < _GAMMA * state.residual)
        state = _update(program, state, x)
        return state._replace(
            residual=residual, done=stalls | _is_solved(program, x, residual) | (state.steps >= _STEP_LIMIT)
        )

    zero = torch.zeros_like(slope)
    # The paper's penalty of 1 suits its data; this is the same in the units of any problem.
    state = iterate(
        cheap_step, _State(unconstrained, zero, finite_or(10 / slope, 1.0), zero + inf, zero + inf, zero, zero > 0)
    )
    state = state._replace(done=_is_solved(program, state.x, state.residual))
    state = _search_multiplier(program, state) if search else _augmented_lagrangian(program, state)

    # A short gradient step presses the held entries against their bounds while the budget is restored.
    metric = program.linear.shape[-1] * program.matrix.diagonal()
    return program.project(state.x - program.gradient(state.x) / metric, metric), state.steps


def _excess(program: QuadraticProgram, x: Tensor) -> Tensor:
    return dot(program.weights, x) - program.budget


def _meets_budget(program: QuadraticProgram, x: Tensor) -> Tensor:
    return _excess(program, x).abs() <= _TOLERANCE * (dot(program.weights.abs(), x.abs()) + program.budget.abs())


def _is_solved(program: QuadraticProgram, x: Tensor, residual: Tensor) -> Tensor:
    size = program.matrix.times(x).norm(dim=-1, keepdim=True) + program.linear.norm(dim=-1, keepdim=True)
    return (residual <= _TOLERANCE * size) & _meets_budget(program, x)


def _least_squares_residual(program: QuadraticProgram, x: Tensor) -> Tensor:
    """Return the KKT residual of the paper's equations (12) to (14)."""
    at_lower, at_upper, gradient = x == program.lower, x == program.upper, program.gradient(x)
    free_weights = torch.where(at_lower | at_upper, 0.0, program.weights)
    reduced = gradient - finite_or(dot(free_weights, gradient) / dot(free_weights, free_weights), 0.0) * program.weights
    unexplained = torch.where((at_lower & (reduced > 0)) | (at_upper & (reduced < 0)), 0.0, reduced)
    return torch.cat([unexplained, _excess(program, x)], -1).norm(dim=-1, keepdim=True)


def _update(program: QuadraticProgram, state: _State, x: Tensor) -> _State:
    """Take the paper's steps 2 and 3."""
    excess = _excess(program, x)
    penalty = torch.where(excess.abs() <= _THETA * state.excess.abs(), state.penalty, _BETA * state.penalty)
    return state._replace(
        x=x, multiplier=state.multiplier + state.penalty * excess, penalty=penalty, excess=excess, steps=state.steps + 1
    )


def _minimise(program: QuadraticProgram, start: Tensor) -> Tensor:
    if isinstance(program.matrix, Factored):
        start, _ = factor_steps.approach(program, program.matrix, start)
    return descend(program, start).x


def _augmented_lagrangian(program: QuadraticProgram, start: _State) -> _State:
    def step(state: _State) -> _State:
        # The excess is made an entry of its own. Added to P, a large penalty would drown it in rounding.
        one = torch.ones_like(state.penalty)
        extras = (
            (program.linear, state.multiplier),
            (program.weights, -one),
            (program.lower, -inf * one),
            (program.upper, inf * one),
        )
        linear, weights, lower, upper = (torch.cat(pair, -1) for pair in extras)
        penalised = QuadraticProgram(
            program.matrix.bordered(state.penalty), linear, weights, program.budget, lower, upper
        )
        x = _minimise(penalised, torch.cat([state.x, _excess(program, state.x)], -1))[:, :-1]
        state = _update(program, state, x)
        return state._replace(done=_meets_budget(program, x) | (state.steps >= 2 * _STEP_LIMIT))

    return iterate(step, start)


class _Search(NamedTuple):
    state: _State
    bracket: brackets.Bracket
    done: Tensor


def _search_multiplier(program: QuadraticProgram, start: _State) -> _State:
    """Find the multiplier in a bracket. Each point is a true minimiser over the box: clipping is not one.

    On a badly conditioned matrix the cheap steps' multiplier is far off, and their slope, which ignores the box, is too
    steep by up to the condition number. Every wild guess then costs a minimisation that changes most bounds.
    So the search starts from a feasible point's own multiplier, and follows the slope on the free set.
    """
    x, _ = program.by_gradient_steps()
    fitted = program.steepest_descent(
        program.gradient(x), program.matrix.diagonal(), x == program.lower, x == program.upper
    )
    start = choose(start.done, lambda: start, lambda: start._replace(x=x, multiplier=fitted.multiplier))

    def step(search: _Search) -> _Search:
        state = search.state
        x = _minimise(
            program.without_budget()._replace(linear=program.linear + state.multiplier * program.weights), state.x
        )
        excess = _excess(program, x)
        bracket = brackets.tighten(search.bracket, state.multiplier, excess)
        free = (x > program.lower) & (x < program.upper)
        slope = dot(program.weights, program.matrix.block_solver(free)(program.weights.unsqueeze(-1)).squeeze(-1))
        following = brackets.next_point(bracket, state.multiplier, finite_or(excess / slope, torch.nan))
        state = state._replace(x=x, multiplier=following, steps=state.steps + 1)
        return _Search(
            state, bracket, _meets_budget(program, x) | brackets.is_closed(bracket) | (bracket.steps >= _STEP_LIMIT)
        )

    far = torch.full_like(start.multiplier, inf)
    return iterate(step, _Search(start, brackets.enclose(-far, far, far, -far), start.done)).state
