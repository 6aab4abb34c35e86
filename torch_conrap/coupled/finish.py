"""Running the active set on a program: as a method of its own, and as the finish of all others."""

import numpy as np
import torch
from torch import Tensor

from torch_conrap.backends.cpu.loops import Floats
from torch_conrap.coupled import active, batches, certificate, separable, tolerances
from torch_conrap.coupled.active import rounds
from torch_conrap.coupled.expansion import Corner, Tangent, model_of, terms_of
from torch_conrap.coupled.model import Model, as_array
from torch_conrap.coupled.program import Program
from torch_conrap.errors import Status
from torch_conrap.formulas.certificate import slope_size
from torch_conrap.graph.elementwise import epsilon, finite_or, tiny
from torch_conrap.problem.problem import Answer
from torch_conrap.terms import Linear
from torch_conrap.terms.base import traits_of

# Newton's method doubles the digits with each model. The others are for a start that is far off.
_MODELS = 24
# The status for each outcome.
_STATUSES = np.array([Status.OPTIMAL, Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.NOT_CONVERGED])


def from_scratch(program: Program, answer: Answer) -> Answer:
    """Solve a piecewise quadratic program. Each entry starts on its first kink, or as near to 0 as it can."""
    kinks = [kink.place for _, term in terms_of(program).values() for kink in term._kinks()[:1]]
    return _exactly(program, answer, as_array(kinks[0]) if kinks else np.zeros(1), None)


def from_point(program: Program, answer: Answer) -> Answer:
    """Solve from a point that shows about which bounds and rows bind."""
    multiplier = as_array(answer.multiplier)[:, None]
    if program.is_piecewise_quadratic:
        return _exactly(program, answer, as_array(answer.x), multiplier)
    x = program.entries.keep(program.entries.clamp(finite_or(answer.x, 0.0)))
    return _by_newton(_MODELS, program, answer._replace(x=x), np.nan_to_num(multiplier, posinf=0.0, neginf=0.0))


def _solved(program: Program, model: Model, x: Floats, multiplier: Floats | None) -> active.Result:
    rows = program.ends()[0].shape[-1]
    return active.solve(
        model, x, multiplier, rows, _allowance(model), tolerances.of_conflicts(program.problem.statement)
    )


def _allowance(model: Model) -> int:
    """Return how often the basis may change. Each change takes a pass over the model, so a large one gets fewer."""
    size = model.variables + model.rows
    return max(min(16 * size, 2**26 // size), 2**7)


def _as_answer(program: Program, earlier: Answer, found: active.Result, status: Floats) -> Answer:
    fields = found.x, found.multiplier[:, 0], status[:, None], found.steps[:, None]
    x, multiplier, statuses, steps = (torch.from_numpy(field).to(program.problem.device) for field in fields)
    return Answer(x, multiplier, statuses, earlier.iterations + steps)


def _exactly(program: Program, answer: Answer, x: Floats, multiplier: Floats | None) -> Answer:
    found = _solved(program, model_of(program), x, multiplier)
    answer = _as_answer(program, answer, found, _STATUSES[found.outcome])
    if rounds.HAS_RAY not in found.outcome:
        return answer
    return batches.on_some(answer.status == Status.UNBOUNDED, _if_feasible, program, answer)


def _if_feasible(program: Program, answer: Answer) -> Answer:
    """A ray shows that there is no minimum, but not that there is a point to start it from."""
    bare = separable.with_objective(program, [Linear(0.0)], separable.box_of(program))
    status = from_point(bare, answer._replace(multiplier=torch.zeros_like(answer.multiplier))).status
    return answer._replace(status=status.masked_fill(status == Status.OPTIMAL, Status.UNBOUNDED))


def _by_newton(models: int, program: Program, answer: Answer, multiplier: Floats) -> Answer:
    """Solve the model at each point, until the certificate passes the point at which its model was made."""
    x = _corrected(program, answer.x, answer.multiplier)
    found = _solved(
        program, model_of(program, _tangent(program, x, answer.multiplier, models)), as_array(x), multiplier
    )
    # A tangent allows more than its limit does, so a conflict is one. A ray may still end where a term curves.
    is_final = (found.outcome == rounds.CONFIRMED) | (found.outcome == rounds.INFEASIBLE)
    answer = _as_answer(program, answer, found, np.where(is_final, _STATUSES[found.outcome], Status.NOT_CONVERGED))
    goes_on = (found.outcome == rounds.SOLVED) & (models > 1)
    return batches.on_some(
        torch.from_numpy(goes_on[:, None]).to(x.device),
        lambda rest, now: _by_newton(models - 1, rest, now, found.multiplier[goes_on]),
        program,
        answer,
    )


def _corrected(program: Program, x: Tensor, multiplier: Tensor) -> Tensor:
    """Take a proximal step. It does what a quadratic model cannot: it leaves a steep bound, and finds a user's kink."""
    multiplier = finite_or(multiplier, 0.0)
    point = certificate.Lagrangian(program, x, multiplier)
    scales = point.scales()
    return separable.proximal_point(program, program.by_limit(multiplier), point.shift, x, scales.slope / scales.entry)


def _tangent(program: Program, x: Tensor, multiplier: Tensor, models: int) -> Tangent:
    """Return the expansion at ``x``, which is a rounded number and so may stand for a kink or a bound beside it."""
    entries = program.entries
    reach = 2 * epsilon(x) * x.abs() + 8 * tiny(x)
    left, right = entries.clamp(x - reach), entries.clamp(x + reach)
    right = torch.where(right < entries.ceiling, right, left)
    charged = certificate.charged_entries(program, finite_or(multiplier, 0.0).clamp(min=0.0))
    curvature = charged.objective.second_derivative(right).nan_to_num(0.0).clamp(0.0, tiny(x) ** -0.5)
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
    if program.has_user_term and models < _MODELS - 1:  # after two tries at all digits
        size = size * (tolerances.EXACT_BY_AUTOGRAD / tolerances.EXACT)
    return Tangent(x, right, curvature, corners, entries.keep(size))
