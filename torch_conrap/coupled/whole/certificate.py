"""What accepts an answer in whole numbers: with the multipliers charged, no entry gains by a step up or down.

Around a cycle of unit moves the charges cancel, so no such cycle lowers the cost. For these rows that is optimality.
"""

import torch
from torch import Tensor

from torch_conrap.coupled import tolerances
from torch_conrap.coupled.program import Program, largest
from torch_conrap.errors import Status
from torch_conrap.formulas import whole_numbers
from torch_conrap.formulas.certificate import end_in_force
from torch_conrap.problem.problem import Answer


def judged(program: Program, answer: Answer) -> Answer:
    """Return the answer, as optimal where it passes. A row first loses any multiplier for an end that it is not at."""
    totals = program.totals(answer.x)
    low, high = program.ends()
    multiplier = answer.multiplier * torch.where(answer.multiplier > 0, totals == high, totals == low)
    tolerance = tolerances.EXACT_BY_AUTOGRAD if program.has_user_term else tolerances.EXACT
    status = answer.status.masked_fill(residual(program, answer.x, multiplier) <= tolerance, Status.OPTIMAL)
    return answer._replace(multiplier=multiplier + 0.0, status=status)


def residual(program: Program, x: Tensor, multiplier: Tensor) -> Tensor:
    """Return the most that a step gains, relative to its cost and charges, or 1 if a row misses its end."""
    low, high = program.ends()
    totals = program.totals(x)
    missed = totals - end_in_force(totals, low.ceil(), high.floor(), multiplier)
    jacobian = program.jacobian(x)
    # Prices are passed from one outer row to the next, so each has the rounding of the largest.
    passed_on = [own.abs() for limit, own in program.by_limit(multiplier) if limit is not program.inner]
    size = jacobian.transposed(multiplier.abs()) + largest(torch.cat([torch.zeros_like(x[..., :1]), *passed_on], -1))
    gains = whole_numbers.gain_of_a_step(program.entries, x, jacobian.transposed(multiplier), size)
    return torch.maximum(largest(gains), largest(missed.abs().clamp(max=1.0))).clamp(min=0.0)
