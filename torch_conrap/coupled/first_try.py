"""Handing a program with a few rows to one kernel, which spares the general method's many small operations."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.backends import dispatch, tasks
from torch_conrap.coupled import patterns
from torch_conrap.coupled.program import Program
from torch_conrap.formulas import few_rows
from torch_conrap.problem.problem import Operand
from torch_conrap.terms.base import is_built_in

# A kernel's size grows with the cube of its rows. Linear rows are padded to one of these counts, so that few compile.
_COUNTS = (0, 2, 4, 6, 8, 12, 16)
_KERNELS = dispatch.BACKENDS["numba"]


class Tried(NamedTuple):
    """A response, which is optimal if its ``miss`` is small."""

    x: Tensor
    multiplier: Tensor
    miss: Tensor
    sweeps: Tensor


def applies(program: Program) -> bool:
    """Tell whether the kernel takes a program. A user's term needs the checks that each one-budget solve makes."""
    statement = program.problem.statement
    makers = [statement.objective, *[limit.usage.maker() for limit in program.limits]]
    return (
        sum(limit.pattern.count for limit in program.limits) <= _COUNTS[-1]
        and all(map(is_built_in, makers))
        and dispatch.backend_for(statement, program.problem.device) is _KERNELS
    )


class FirstTry:
    """Minimises a program's separable part under all its limits."""

    def __init__(self, program: Program, tolerance: float) -> None:
        self.problem, one = program.problem, program.problem.tensor(1.0).expand(1, 1)
        rows: list[tuple[str, Tensor, Tensor, Tensor]] = []
        for limit in program.limits:
            coefficients = patterns.Rows(limit.pattern, limit.weights).dense(one).unbind(-2)
            ends = (end.expand(program.count, limit.pattern.count).split(1, -1) for end in (limit.low, limit.high))
            rows += zip(["" if limit.is_linear else limit.role] * len(coefficients), coefficients, *ends, strict=False)
        self.count, linear = len(rows), sum(not role for role, *_ in rows)
        rows += [("", rows[-1][1], -inf * one, inf * one)] * (min(n for n in _COUNTS if n >= linear) - linear)
        self.task = tasks.Task(few_rows.solve, self.problem.statement, tuple(role for role, *_ in rows))
        self.inputs: dict[str, Operand] = {"tolerance": tolerance}
        for k, (_, row, low, high) in enumerate(rows):
            self.inputs |= {f"row[{k}]": row, f"low[{k}]": low, f"high[{k}]": high, f"start[{k}]": 0 * one}

    def minimise(self, start: Tensor, stiffness: Tensor | None = None, tilt: Tensor | None = None) -> Tried:
        """Search from the multipliers ``start``. The objective gains ``Quadratic(stiffness, tilt)`` if given."""
        starts = {f"start[{k}]": each for k, each in enumerate(start.T.contiguous().unsqueeze(-1))}
        found = _KERNELS.evaluate(
            self.task, self.problem, self.inputs | starts | {"stiffness": stiffness, "tilt": tilt}
        )
        multiplier = torch.cat([found[f"multiplier[{k}]"] for k in range(self.count)], -1)
        return Tried(found["x"], multiplier, found["miss"], found["iterations"])
