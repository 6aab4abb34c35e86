"""A budget with disjoint groups that have its weights, in three solves of the one-budget solver.

An entry sees the budget's multiplier plus that of its group. That sum lies between the multipliers at which the group
alone meets its two ends, so the responses there bound the entry in one last solve for the budget.
"""

from math import inf

import torch

from torch_conrap.coupled import separable
from torch_conrap.coupled.patterns import Partition
from torch_conrap.coupled.program import Program
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Answer


def applies(program: Program) -> bool:
    """Tell whether a program has this form."""
    if program.matrix is not None or not program.has_budget or len(program.stated) != 2:
        return False
    budget, groups = program.stated
    if not (budget.is_linear and groups.is_linear and isinstance(groups.pattern, Partition) and groups.pattern.count):
        return False
    weights = [1.0 if limit.weights is None else limit.weights for limit in program.stated]
    return bool(torch.as_tensor(weights[0] == weights[1]).all())


def minimise(program: Program, answer: Answer) -> Answer:
    """Solve. A problem in which anything fails is left as it is in ``answer``, for the general method to explain."""
    (budget, groups), entries, objective = program.stated, program.entries, [program.problem.term_as_given("objective")]
    pattern, (least, most) = groups.pattern, groups.range(entries)
    low, high = (end.expand(program.count, -1) for end in (groups.low, groups.high))
    # An end that the box implies needs no solve, and may lie where the objective is infinite.
    is_needed = torch.stack([low > least, high < most])
    sides = [side for side, is_any in enumerate(is_needed.flatten(1).any(1).tolist()) if is_any]
    lower, upper, multipliers, is_solved = entries.floor, entries.ceiling, [], answer.status == Status.NOT_CONVERGED
    if sides:
        ends = torch.where(is_needed, torch.stack([low, high]), torch.nan)[sides]
        problem = separable.problem_of(program, objective, groups.as_given())
        found = separable.OneLimit(program, groups).on_end(problem, "==", ends.nan_to_num(0.0), None)
        for at, side in enumerate(sides):
            needed, status = is_needed[side], found.status[at, :, : pattern.count]
            is_solved = is_solved & (~needed | (status == Status.OPTIMAL)).all(-1, keepdim=True)
            multipliers.append((side, needed, found.multiplier[at, :, : pattern.count]))
            counts, push = pattern.spread(needed), (2 * side - 1) * (1.0 if groups.weights is None else groups.weights)
            lower = torch.where(counts & (push < 0), found.x[at], lower)
            upper = torch.where(counts & (push > 0), found.x[at], upper)

    last = separable.OneLimit(program, budget).minimise(objective, lower=torch.minimum(lower, upper), upper=upper)
    own = torch.zeros_like(low)
    for side, needed, multiplier in multipliers:
        rest = multiplier - last.multiplier
        own = torch.where(needed & (rest > 0 if side else rest < 0), rest, own)
    multiplier = program.in_own_order(torch.cat([last.multiplier, own], -1))
    is_solved = is_solved & (last.status == Status.OPTIMAL) & (multiplier.abs() < inf).all(-1, keepdim=True)
    solved = Answer(last.x, multiplier, last.status, answer.iterations + 3)
    return Answer(*(torch.where(is_solved, new, old) for new, old in zip(solved, answer, strict=True)))
