"""Running the active set on a program: as a method of its own, and as the finish of all others."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_conrap.backends.cpu.loops import Floats
from torch_conrap.coupled import active, batches, certificate, separable, tolerances
from torch_conrap.coupled.active import rounds
from torch_conrap.coupled.checks import UNSOLVED
from torch_conrap.coupled.expansion import Corner, Tangent, model_of, terms_of
from torch_conrap.coupled.model import Field, Model, Values, as_array
from torch_conrap.coupled.program import Program
from torch_conrap.errors import Status
from torch_conrap.formulas.certificate import slope_size
from torch_conrap.graph.elementwise import epsilon, finite_or, tiny
from torch_conrap.problem.problem import Answer
from torch_conrap.terms import Linear
from torch_conrap.terms.base import traits_of

# Near the answer each model doubles the digits. But an entropy that the rows force to 0 gains only a factor of e.
_MODELS = 64
# The status for each outcome.
_STATUSES = np.array([Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.NOT_CONVERGED])


def from_scratch(program: Program, answer: Answer) -> Answer:
    """Solve a piecewise quadratic program. Each entry starts on its first kink, or as near to 0 as it can."""
    model = model_of(program)
    return _exactly(program, model, answer, model.first_kinks(), None)


def from_point(program: Program, answer: Answer) -> Answer:
    """Solve from a point that shows about which bounds and rows bind."""
    if program.is_piecewise_quadratic:
        return _exactly(program, model_of(program), answer, as_array(answer.x), as_array(answer.multiplier)[:, None])
    return _by_newton(program, answer)


def _solved(program: Program, model: Model, x: Values, multiplier: Floats | None) -> active.Result:
    return active.solve(
        model, x, multiplier, program.rows, _allowance(model), tolerances.of_conflicts(program.problem.statement)
    )


def _allowance(model: Model) -> int:
    """Return how often the basis may change. Each change takes a pass over the model, so a large one gets fewer."""
    size = model.variables + model.rows
    return max(min(16 * size, 2**26 // size), 2**7)


def _as_answer(program: Program, earlier: Answer, found: active.Result, status: Floats) -> Answer:
    fields = found.x, found.multiplier[:, 0], status[:, None], found.steps[:, None]
    x, multiplier, statuses, steps = (torch.from_numpy(field).to(program.problem.device) for field in fields)
    return Answer(x, multiplier, statuses, earlier.iterations + steps)


def _exactly(program: Program, model: Model, answer: Answer, x: Values, multiplier: Floats | None) -> Answer:
    found = _solved(program, model, x, multiplier)
    answer = _as_answer(program, answer, found, _STATUSES[found.outcome])
    if rounds.HAS_RAY not in found.outcome.tolist():
        return answer
    return batches.on_some(answer.status == Status.UNBOUNDED, _if_feasible, program, answer)


def _if_feasible(program: Program, answer: Answer) -> Answer:
    """A ray shows that there is no minimum, but not that there is a point to start it from."""
    bare = separable.with_objective(program, [Linear(0.0)], separable.box_of(program))
    status = from_point(bare, answer._replace(multiplier=torch.zeros_like(answer.multiplier))).status
    return answer._replace(status=status.masked_fill(status == Status.OPTIMAL, Status.UNBOUNDED))


class _Newton(NamedTuple):
    """The state of Newton's method, on a program whose objective has lost its ``tilt``."""

    answer: Answer
    tilt: Tensor
    price: Tensor  # what the tilt, the matrix and the linear limits add to each slope
    multiplier: Tensor  # as the active set has left it
    is_kept: Tensor  # the entries whose last move says more than their price does


def _by_newton(program: Program, answer: Answer) -> Answer:
    """Solve the model at each point, until the certificate passes one so close by that the model is exact there."""
    x = program.entries.keep(program.entries.clamp(finite_or(answer.x, 0.0)))
    multiplier = finite_or(answer.multiplier, 0.0)
    program, tilt = separable.untilted(program)
    price = tilt + certificate.shift(program, x, multiplier)
    answer = answer._replace(x=x, multiplier=multiplier)
    state = _Newton(answer, tilt.expand_as(x), price, pad(multiplier.unsqueeze(1), (0, 0, 0, 2)), x != x)
    return _newton_step(0, program, state).answer


def _newton_step(models: int, program: Program, state: _Newton) -> _Newton:
    entries = program.entries
    x, reach, weight = _corrected(program, state)
    # What is too close to its floor to count in any row rests there, with the slope at which it would begin to count.
    threshold = torch.minimum(entries.floor + tolerances.NEGLIGIBLE * reach, entries.ceiling)
    rests = entries.among_present(x < threshold)
    x = torch.where(rests, entries.floor, x)
    tangent = _tangent(program, torch.where(rests, threshold, x), state, models)._replace(x=x)
    stiffest = weight * torch.where(rests, tolerances.MOST_CANCELLATION, 1 / tolerances.NEGLIGIBLE)
    model = model_of(program, tangent._replace(curvature=torch.minimum(tangent.curvature, stiffest)))
    found = _solved(program, model, as_array(x), state.multiplier.numpy(force=True))
    # A tangent allows more than its limit does, so a conflict is one. A ray may still end where a term curves.
    status = np.where(found.outcome == rounds.HAS_RAY, UNSOLVED, _STATUSES[found.outcome])
    answer = _as_answer(program, state.answer, found, status)

    fields = found.slopes_at(as_array(tangent.right), model.pieces), found.multiplier
    slope, multiplier = (torch.from_numpy(field).to(x.device) for field in fields)
    charged = certificate.charged_entries(program, answer.multiplier)
    price = entries.keep(finite_or(slope - charged.slope(charged.objective, tangent.right), 0.0))
    # The move over which the model's slope changes by its own size.
    trusted = torch.fmin(x.abs() + reach, tangent.fields[Field.OFFSET_SIZE] / tangent.curvature)
    move = (answer.x - x).abs()
    is_far_off = ((move > trusted) & ~rests & (answer.x > x)).any(-1, keepdim=True)
    is_steep = move * tangent.curvature > tangent.fields[Field.OFFSET_SIZE] / tolerances.LARGE_MULTIPLIER
    is_steep &= answer.x < x  # near a barrier, Newton's method would only double an entry
    is_kept = (is_far_off | is_steep | rests) & (answer.x > threshold)
    goes_on = (answer.status == Status.OPTIMAL) & (move > tolerances.SLIGHT_MOVE * trusted).any(-1, keepdim=True)
    answer = answer._replace(status=answer.status.masked_fill(goes_on, UNSOLVED))
    state = _Newton(answer, state.tilt, price, multiplier, is_kept)
    if rests.any() and not goes_on.all():
        woken = _corrected(program, state)[0].minimum(threshold)
        state = state._replace(answer=answer._replace(x=torch.where(rests & ~goes_on, woken, answer.x)))
    return batches.on_some(goes_on & (models < _MODELS), partial(_newton_step, models + 1), program, state)


def _corrected(program: Program, state: _Newton) -> tuple[Tensor, Tensor, Tensor]:
    """Take a proximal step. It does what a quadratic model cannot: it leaves a steep bound, and finds a user's kink.

    Also return the move of each entry that would change some row by its size, and the step's weight.
    """
    x, multiplier, _, _ = state.answer
    entries = program.entries
    nearest_end = torch.minimum(*map(torch.abs, program.ends()))
    reach = certificate.reach(program, x, program.sizes(x, program.totals(x)) + nearest_end)
    reach = certificate.positive_or_one(torch.minimum(finite_or(reach, x.abs() + 1), entries.ceiling - entries.floor))
    size = slope_size(entries, x, x.abs(), entries.objective.compliance(x))
    # The price of a free entry with a straight cost is only the rounding of these terms.
    terms = state.tilt.abs() + program.rates(x).transposed(multiplier.abs())
    terms = terms if program.matrix is None else terms + program.matrix.magnitude(x)
    weight = certificate.positive_or_one(torch.where(size > 0, size, terms) + state.price.abs()) / reach
    corrected = separable.proximal_point(program, program.by_limit(multiplier), state.price, x, weight)
    return torch.where(state.is_kept, x, corrected), reach, weight


def _tangent(program: Program, x: Tensor, state: _Newton, models: int) -> Tangent:
    """Return the expansion at ``x``, which is a rounded number and so may stand for a kink or a bound beside it."""
    entries = program.entries
    reach = 2 * epsilon(x) * x.abs() + 8 * tiny(x)
    left, right = entries.clamp(x - reach), entries.clamp(x + reach)
    right = torch.where(right < entries.ceiling, right, left)
    charged = certificate.charged_entries(program, state.answer.multiplier)
    curvature = charged.objective.second_derivative(right).nan_to_num(0.0).clamp(min=0.0)
    corners = {}
    for role, (own, term) in terms_of(program).items():
        smooth = [part for part in term._parts() if not traits_of(part).is_polygonal]
        before, after = (sum([own.slope(part, at) for part in smooth], 0 * x) for at in (left, right))
        bend = sum([finite_or(part.second_derivative(right), 0.0) for part in smooth], 0 * x)
        size = before.abs() + after.abs() + (bend * x).abs()
        is_kink = after - before > epsilon(x) ** 0.5 * size
        if (is_kink := entries.among_present(is_kink & (left > entries.floor))).any():
            corners[role] = [
                Corner(torch.where(is_kink, x, -2 * x.abs() - 1), torch.where(is_kink, after - before, 0.0))
            ]
    size = slope_size(entries, right, x.abs(), 1 / curvature)
    if program.has_user_term and models > 1:  # after two tries at all digits
        size = size * (tolerances.EXACT_BY_AUTOGRAD / tolerances.EXACT)
    return Tangent(x, right, curvature, corners, {Field.OFFSET_SIZE: size, Field.TILT: state.tilt})
