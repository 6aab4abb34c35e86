"""What accepts an answer in whole numbers: with the multipliers charged, no entry gains by a step up or down.

Around a cycle of unit moves the charges cancel, so no such cycle lowers the cost. For these rows that is optimality.
"""

import torch
from torch import Tensor

from torch_conrap.backends import dispatch
from torch_conrap.backends.tasks import Task
from torch_conrap.coupled import separable, tolerances
from torch_conrap.coupled.program import Program, largest
from torch_conrap.errors import Status
from torch_conrap.formulas.certificate import end_in_force
from torch_conrap.formulas.whole_numbers import best_step
from torch_conrap.problem.problem import Answer, Problem


def judged(program: Program, answer: Answer) -> Answer:
    """Return the answer, as optimal where it passes. A row first loses any multiplier for an end that it is not at."""
    totals = program.totals(answer.x)
    low, high = program.ends()
    multiplier = answer.multiplier * torch.where(answer.multiplier > 0, totals == high, totals == low)
    tolerance = tolerances.EXACT_BY_AUTOGRAD if program.has_user_term else tolerances.EXACT
    passes = _residual(program, answer.x, multiplier, totals, may_use_kernel=True) <= tolerance
    status = answer.status.masked_fill(passes, Status.OPTIMAL)
    return answer._replace(multiplier=multiplier + 0.0, status=status)


def residual(program: Program, x: Tensor, multiplier: Tensor) -> Tensor:
    """Return the most that a step gains, relative to its cost and charges, or 1 if a row misses its end."""
    return _residual(program, x, multiplier, program.totals(x), may_use_kernel=False)


def _residual(program: Program, x: Tensor, multiplier: Tensor, totals: Tensor, *, may_use_kernel: bool) -> Tensor:
    low, high = program.ends()
    missed = totals - end_in_force(totals, low.ceil(), high.floor(), multiplier)
    # Prices are passed from one outer row to the next, so each has the rounding of them all.
    outer = [own.abs() for limit, own in program.by_limit(multiplier) if limit is not program.inner]
    sizes = torch.cat([torch.zeros_like(x[..., :1]), *outer], -1)
    size = largest(sizes) * (sizes > 0).sum(-1, keepdim=True).sqrt()
    own = separable.problem_of(program, [program.problem.term_as_given("objective")])
    own = Problem(own.statement._replace(method=None), own.operands | {"x": x})
    is_compiled = may_use_kernel and dispatch.backend_for(own.statement, own.device) is dispatch.BACKENDS["numba"]
    inputs = {"price": program.jacobian(x).transposed(multiplier), "size": size}
    found = dispatch.BACKENDS["numba" if is_compiled else "torch"].evaluate(Task(best_step, own.statement), own, inputs)
    return torch.maximum(found["gain"], largest(missed.abs().clamp(max=1.0))).clamp(min=0.0)
