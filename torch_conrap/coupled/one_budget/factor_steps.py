"""The start for a ``LowRank`` matrix: Newton's method on the few loadings ``t = factors' x``.

With ``t`` fixed the problem is separable, so each step settles any number of bounds at once.
The dual function of ``t`` is concave, and its gradient is ``factors' x(t) - t``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.coupled.matrices import Factored, dot
from torch_conrap.coupled.one_budget.quadratic_program import FreeSystem, QuadraticProgram
from torch_conrap.graph.control import iterate

_STEP_LIMIT, _SEARCH_LIMIT = 200, 40


class _State(NamedTuple):
    loadings: Tensor
    x: Tensor
    steps: Tensor
    done: Tensor


class _Search(NamedTuple):
    x: Tensor
    length: Tensor  # at which x was found
    low: Tensor
    high: Tensor
    steps: Tensor
    done: Tensor


def approach(program: QuadraticProgram, matrix: Factored, guess: Tensor) -> tuple[Tensor, Tensor]:
    """Return a feasible point whose bounds are mostly those of the optimum, and the number of steps taken."""

    def respond(loadings: Tensor) -> Tensor:
        return program.separable(matrix.base, program.linear + matrix.combine(loadings)).x

    def step(state: _State) -> _State:
        # Newton's point is that of the minimiser with the present bounds held.
        x, free = state.x, (state.x > program.lower) & (state.x < program.upper)
        way, _ = FreeSystem(matrix, program.weights, free).velocity_and_nu(
            -program.gradient(x), torch.zeros_like(program.budget)
        )
        direction = matrix.loadings(x + way) - state.loadings
        ascent = dot(direction, matrix.loadings(x) - state.loadings)

        def shorten(search: _Search) -> _Search:
            length = torch.where(
                search.steps == 0, 1.0, torch.where(search.low > 0, search.low + search.high, search.high / 4) / 2
            )
            x = respond(state.loadings + length * direction)
            slope = dot(direction, matrix.loadings(x) - state.loadings - length * direction)
            # Stop near the top of the dual along this line, or at the full step if it still rises there.
            stops = (slope >= -1e-3 * ascent) & ((slope <= 0.5 * ascent) | (search.steps == 0))
            low, high = torch.where(slope > 0, length, search.low), torch.where(slope > 0, search.high, length)
            return _Search(x, length, low, high, search.steps + 1, stops | (search.steps >= _SEARCH_LIMIT))

        zero = torch.zeros_like(ascent)
        found = iterate(shorten, _Search(x, zero, zero, zero + 1, zero, state.done | ~(ascent > 0)))
        same_bounds = torch.where(free, (found.x > program.lower) & (found.x < program.upper), found.x == x).all(
            -1, keepdim=True
        )
        return _State(
            state.loadings + found.length * direction,
            found.x,
            state.steps + 1,
            same_bounds | (state.steps >= _STEP_LIMIT),
        )

    zero, loadings = torch.zeros_like(program.budget), matrix.loadings(guess)
    state = iterate(step, _State(loadings, respond(loadings), zero, zero > 0))
    return state.x, state.steps
