"""Handing a program with a few rows to one kernel, which spares the general method's many small operations."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.backends import dispatch, tasks
from torch_conrap.coupled.patterns import Rows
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


class RowKernel:
    """Minimises a program's separable part under all its limits. Each search starts where the last one ended."""

    def __init__(self, program: Program, multiplier: Tensor, tolerance: float) -> None:
        self.problem, one = program.problem, program.problem.tensor(1.0).expand(1, 1)
        rows: list[tuple[str, Tensor, Operand, Operand]] = []
        for limit in program.limits:
            coefficients = Rows(limit.pattern, limit.weights).dense(one).unbind(-2)
            low, high = (_columns(end.expand(program.count, limit.pattern.count)) for end in (limit.low, limit.high))
            rows += [("" if limit.is_linear else limit.role, *row) for row in zip(coefficients, low, high, strict=True)]
        self.count, linear = len(rows), sum(not role for role, *_ in rows)
        padding = min(count for count in _COUNTS if count >= linear) - linear
        rows += [("", rows[-1][1], -inf * one, inf * one)] * padding
        self.task = tasks.Task(few_rows.solve, self.problem.statement, tuple(role for role, *_ in rows))
        self.inputs: dict[str, Operand] = {"tolerance": tolerance}
        self.multipliers = {
            f"multiplier[{k}]": each for k, each in enumerate([*_columns(multiplier), *[0 * one] * padding])
        }
        for k, (_, row, least, most) in enumerate(rows):
            self.inputs |= {f"row[{k}]": row, f"low[{k}]": least, f"high[{k}]": most}

    def minimise(self, stiffness: Tensor | None = None, tilt: Tensor | None = None) -> Tried:
        """Search. The objective gains ``Quadratic(stiffness, tilt)`` if those are given."""
        inputs = self.inputs | self.multipliers | {"stiffness": stiffness, "tilt": tilt}
        found = _KERNELS.evaluate(self.task, self.problem, inputs)
        self.multipliers = {name: found[f"last {name}"] for name in self.multipliers}
        return Tried(found["x"], found["miss"], found["iterations"])

    def multiplier(self) -> Tensor:
        """Return the multipliers at which the last search ended."""
        return torch.cat([*self.multipliers.values()][: self.count], -1)


def _columns(value: Tensor) -> tuple[Tensor, ...]:
    """Return each column so that the kernel can read it in place."""
    return (value if value.stride(0) == 0 else value.T.contiguous().T).unsqueeze(-1).unbind(-2)
