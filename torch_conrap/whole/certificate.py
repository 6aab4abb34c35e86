"""What accepts an answer in whole numbers: with the multipliers charged, no entry gains by a step up or down.

Around a cycle of unit moves the charges cancel, so no such cycle lowers the cost. For these rows that is optimality.
"""

import torch
from torch import Tensor

from torch_conrap.backends import dispatch
from torch_conrap.backends.tasks import Task
from torch_conrap.coupled import separable, tolerances
from torch_conrap.coupled.patterns import Lines
from torch_conrap.coupled.program import Program, largest
from torch_conrap.errors import Status
from torch_conrap.formulas.certificate import end_in_force
from torch_conrap.formulas.whole_numbers import best_step, step_cost
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.whole import prices


def judged(program: Program, answer: Answer) -> Answer:
    """Return the answer, as optimal where it passes. Its slack rows lose their multipliers."""
    totals = program.totals(answer.x)
    multiplier = at_ends(program, totals, answer.multiplier)
    tolerance = tolerances.EXACT_BY_AUTOGRAD if program.has_user_term else tolerances.EXACT
    passes = _residual(program, answer.x, multiplier, totals, may_use_kernel=True) <= tolerance
    status = answer.status.masked_fill(passes, Status.OPTIMAL)
    return answer._replace(multiplier=multiplier, status=status)


def judged_by_levels(program: Program, answer: Answer) -> Answer:
    """Do the same for a multiplier in levels. They are added exactly, so only the first one's size excuses a gain."""
    entries = program.entries
    x = answer.x
    levels = prices.levels_of(program, answer.multiplier)
    rise, fall = (prices.charged(program, step_cost(entries, start), levels) for start in (x, x - 1))
    gains = torch.maximum(torch.where(x < entries.ceiling, -rise, 0.0), torch.where(x > entries.floor, fall, 0.0))
    totals = program.totals(x)
    multiplier = prices.exact_sum(levels)
    gain = largest(torch.cat([entries.keep(gains), (multiplier - at_ends(program, totals, multiplier)).abs()], -1))
    size = largest(levels[0].abs()) * multiplier.shape[-1] ** 0.5 + finite_or(prices.least_cost(program, x), 0.0)
    holds = (totals == totals.clamp(*program.ends())).all(-1, keepdim=True)
    return answer._replace(status=answer.status.masked_fill(holds & (gain <= tolerances.EXACT * size), Status.OPTIMAL))


def at_ends(program: Program, totals: Tensor, multiplier: Tensor) -> Tensor:
    """Return the multipliers, without any for an end that its row is not at."""
    low, high = program.ends()
    return torch.where(torch.where(multiplier > 0, totals == high, totals == low), multiplier + 0.0, 0.0)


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
    problem = _charged(program, x, multiplier, size)
    is_compiled = may_use_kernel and dispatch.backend_for(problem.statement, x.device) is dispatch.BACKENDS["numba"]
    backend = dispatch.BACKENDS["numba" if is_compiled else "torch"]
    gains = backend.evaluate(Task(best_step, problem.statement), problem, {})["gain"]
    gain = largest(gains.squeeze(-1)) if program.is_plan else gains
    return torch.maximum(gain, largest(missed.abs().clamp(max=1.0))).clamp(min=0.0)


def _charged(program: Program, x: Tensor, multiplier: Tensor, size: Tensor) -> Problem:
    """Return the objective on its box, with the inputs of ``best_step``."""
    own = separable.problem_of(program, [program.problem.term_as_given("objective")], changes={"x": x, "size": size})
    statement = own.statement._replace(method=None)
    if not isinstance(lines := program.inner.pattern, Lines):
        price = program.jacobian(x).transposed(multiplier)
        return Problem(statement, own.operands | {"price": price, "multiplier": torch.zeros_like(size)})
    # With a problem for each line, no price is made for each entry.
    prices = dict(program.by_limit(multiplier))
    charges = {"multiplier": prices[program.inner].unsqueeze(-1), "price": prices[program.outer[0]].unsqueeze(-2)}
    return Problem(statement, separable.by_line(own, lines) | charges)
