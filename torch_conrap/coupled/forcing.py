"""Rows with an end that the box only just allows, such as a cap of 0. They hold their entries on a bound.

An objective that is steep there would get close only as the multiplier runs off, so the box is narrowed beforehand.
"""

from collections.abc import Callable

import torch

from torch_conrap.coupled.lagrangian import Lagrangian
from torch_conrap.coupled.patterns import Partition
from torch_conrap.coupled.program import Program
from torch_conrap.graph.elementwise import epsilon, finite_or, tiny
from torch_conrap.problem.problem import Answer


def around(minimise: Callable[[Program, Answer], Answer], program: Program, answer: Answer) -> Answer:
    """Call ``minimise`` on the narrowed problem, and give each forcing row the least multiplier that explains it."""
    entries = program.entries
    for at, limit in enumerate(program.limits):
        pattern = limit.pattern
        if not (at and limit.is_linear and isinstance(pattern, Partition)):
            continue
        least, most = limit.range(entries)
        sign = (
            torch.where((limit.high == least) & (least < most), 1.0, 0.0)
            - ((limit.low == most) & (least < most)).double()
        )
        if not sign.any():
            continue
        push = pattern.spread(sign) * (1.0 if limit.weights is None else limit.weights)
        box = {
            "lower": torch.where(push < 0, entries.ceiling, entries.floor),
            "upper": torch.where(push > 0, entries.floor, entries.ceiling),
        }
        answer = around(minimise, Program(program.problem.restated(box)), answer)

        x, lagrangian = answer.x, Lagrangian(program, answer.x, answer.multiplier)
        inside = entries.clamp(x + push.sign() * (epsilon(x) * x.abs() + tiny(x)))
        needed = finite_or(-lagrangian.entries.gradient(inside, lagrangian.shift(x)) / push, 0.0)
        more = sign * pattern.max(entries.keep(torch.where(entries.floor < entries.ceiling, needed, 0.0))).clamp(
            min=0.0
        )
        parts = [own + more if each is limit else own for each, own in lagrangian.limits]
        return answer._replace(multiplier=torch.cat(parts, -1))
    return minimise(program, answer)
