"""Restating a program where its multipliers would otherwise run off."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from torch_conrap.coupled.certificate import Lagrangian
from torch_conrap.coupled.patterns import Partition
from torch_conrap.coupled.plans.presolve import balanced
from torch_conrap.coupled.program import Constraint, Program
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.problem import Answer

Restore: TypeAlias = Callable[[Answer], Answer]


def presolve(program: Program) -> tuple[Program, list[Restore]]:
    """Return the program that is to be solved, and the steps from its answer back to the given one's."""
    steps: list[Restore] = []
    if program.is_plan and program.outer:
        program, offsets = balanced(program)
        if offsets is not None:
            steps.append(lambda answer: answer._replace(multiplier=answer.multiplier + offsets))
    elif program.is_piecewise_quadratic or not (program.outer or program.matrix is not None):
        return program, steps
    while forcing := _forcing_rows(program):
        limit, sign = forcing
        entries = program.entries
        push = limit.pattern.spread(sign) * (1.0 if limit.weights is None else limit.weights)
        steps.append(partial(_with_price, program, limit, sign, push))
        lower = torch.where(push < 0, entries.ceiling, entries.floor)
        upper = torch.where(push > 0, entries.floor, entries.ceiling)
        program = program.restated({"lower": lower, "upper": upper})
    return program, steps[::-1]


def _forcing_rows(program: Program) -> tuple[Constraint, Tensor] | None:
    """Return a limit with ends that the box only just allows, such as a cap of 0, and the sign of each such end.

    A steep objective gets there only as the multiplier runs off, so their entries are held on their bounds.
    """
    for limit in program.limits:
        if limit.is_linear and isinstance(limit.pattern, Partition) and limit.pattern.count:
            least, most = limit.range(program.entries)
            sign = ((limit.high == least).double() - (limit.low == most).double()) * (least < most)
            if sign.any():
                return limit, sign
    return None


def _with_price(program: Program, limit: Constraint, sign: Tensor, push: Tensor, answer: Answer) -> Answer:
    """Give each forcing row the least multiplier that explains the bounds."""
    assert isinstance(limit.pattern, Partition)
    point = Lagrangian(program, answer.x, answer.multiplier)
    needed = finite_or(-torch.where(push > 0, point.slope_above, point.slope_below) / push, 0.0)
    more = sign * limit.pattern.max(program.entries.keep(needed)).clamp(min=0.0)
    parts = [own + more if each is limit else own for each, own in program.by_limit(answer.multiplier)]
    return answer._replace(multiplier=torch.cat(parts, -1))
