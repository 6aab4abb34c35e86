"""Plans and nested rows in whole numbers. With whole bounds and ends, these are flows in a network.

    round inwards -> shortest paths, or the method for nested rows on whole-number solves -> certificate

``warm_start`` holds the continuous multipliers, and for a plan it may go on with the continuous ``x``.
It is NaN for a problem that is to be skipped.
"""

from math import prod

import torch

from torch_conrap.backends import whole_numbers
from torch_conrap.coupled import batches
from torch_conrap.coupled.checks import UNSOLVED
from torch_conrap.coupled.methods import multipliers, nested
from torch_conrap.coupled.program import Program, largest
from torch_conrap.errors import Status
from torch_conrap.formulas.whole_numbers import FAR
from torch_conrap.methods.naming import WholeNumbers
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.whole import certificate, explanations, plans
from torch_conrap.whole.rounding import rounded


@torch.no_grad()
def answer_of(problem: Problem, method: WholeNumbers) -> Answer:
    """Solve a batch, and flag what fails. ``x`` is 0 there, and where a problem is skipped."""
    if not prod(problem.shape):
        return Answer(*[field.zero_() for field in problem.empty_answer()])
    program = rounded(batches.flat(problem, None), WholeNumbers(FAR))
    explanations.check_form(program)
    answer = _start(program)
    low, high = program.ends()
    is_empty = program.entries.among_present(program.entries.floor > program.entries.ceiling).any(-1, keepdim=True)
    is_empty = is_empty | (low.ceil() > high.floor()).any(-1, keepdim=True)
    answer.status.masked_fill_(is_empty & (answer.status == UNSOLVED), Status.INFEASIBLE)
    is_open = answer.status == UNSOLVED
    whole_numbers.check_counts(torch.where(is_open, largest(torch.maximum(low, -high)), 0.0), FAR - 1, "a total")

    solve = plans.minimise if program.is_plan else _by_whole_solves
    x, multiplier, status, steps = batches.on_some(is_open, solve, program, answer)
    if not (is_solved := is_open & (status == Status.OPTIMAL)).all():
        x, multiplier = torch.where(is_solved, x, 0.0), torch.where(is_solved, multiplier, 0.0)
    least, most = x.aminmax()
    whole_numbers.check_counts(torch.maximum(most, -least), min(method.largest, FAR - 1), "an entry")
    real = problem.statement.dtype
    fields = x.to(real), program.with_budget_slot(multiplier).to(real), status, steps
    return Answer(*[field.reshape(*problem.shape[:-1], -1).to(problem.device) for field in fields])


def _start(program: Program) -> Answer:
    entries = program.entries
    given = program.problem.named("warm_start").expand(program.count, -1)
    slots = 1 + sum(limit.pattern.count for limit in program.stated[1:])
    multiplier = program.without_budget_slot(given[:, :slots])
    x = given[:, slots:].round() if given.shape[-1] > slots else given.new_zeros((1, 1))
    x = entries.keep(entries.clamp(x)).expand(program.count, program.length)
    status = torch.where(given[:, :1].isnan(), int(Status.OPTIMAL), UNSOLVED)
    return Answer(x, multiplier, status, torch.zeros_like(status))


def _by_whole_solves(program: Program, answer: Answer) -> Answer:
    found = nested.minimise(program) if program.outer else multipliers.alone(program)(answer.multiplier, 0.0)
    status = answer.status.masked_fill(found.is_infeasible, Status.INFEASIBLE)
    return certificate.judged(program, Answer(found.x, found.multiplier, status, found.steps))
