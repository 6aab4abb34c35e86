"""Handing a problem with a few rows to one kernel, which spares the general method's many small operations."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from math import inf
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_conrap.backends import dispatch, tasks
from torch_conrap.coupled.program import BUDGET, has_budget
from torch_conrap.formulas.few_rows import backward, forward
from torch_conrap.formulas.few_rows.rows import Block
from torch_conrap.problem.coupling import role_of
from torch_conrap.problem.problem import Answer, Operand, Problem
from torch_conrap.problem.statement import Statement
from torch_conrap.terms import Linear
from torch_conrap.terms.base import is_built_in

# A kernel's size grows with the cube of its rows.
_MOST_ROWS = 18
_KERNELS = dispatch.BACKENDS["numba"]


class _Stated(NamedTuple):
    role: str
    kind: str
    rows: range  # among all that were stated, of which the budget is the first


class _Layout(NamedTuple):
    """The kernel's rows. Partitions come first, where they make the elimination cheap."""

    blocks: tuple[Block, ...]
    limits: tuple[tuple[_Stated, ...], ...]  # those in each block
    # Where each of the kernel's rows is among the stated ones, and the other way round. The place after the last
    # stands for a row that is only padding, and for a budget that was not given.
    from_stated: Tensor
    to_stated: Tensor
    from_both_ends: Tensor  # as `from_stated`, for all lower ends followed by all upper ones


class RowKernel:
    """Runs the formulas for a few rows on a batch of any shape. Multipliers are in the order of an ``Answer``."""

    def __init__(self, problem: Problem, layout: _Layout) -> None:
        self.problem, self.layout = problem, layout
        self.is_linear = not any(block.role for block in layout.blocks)
        self.inputs: dict[str, Operand] = {}
        starts = accumulate((block.size for block in layout.blocks), initial=0)
        for at, (block, limits, start) in enumerate(zip(layout.blocks, layout.limits, starts, strict=False)):
            rows = [row for limit in limits for row in ([1.0] if block.role else _coefficients(problem, limit))]
            if block.is_partition:
                self.inputs[f"ids[{at}]"] = _ids(problem, limits[0])
            else:
                rows += rows[-1:] * (block.size - len(rows))
            self.inputs.update({f"row[{k}]": row for k, row in enumerate(rows, start)})
        budget, sense = problem.operands["budget"], problem.statement.sense
        low, high = (
            [x for name, x in problem.operands.items() if name.endswith(end)] for end in ("at_least", "at_most")
        )
        low, high = [-inf if sense == "<=" else budget, *low, -inf], [inf if sense == ">=" else budget, *high, inf]
        self.inputs["end#"] = _stacked(self._joined([*low, *high]), layout.from_both_ends)

    @staticmethod
    def of(problem: Problem) -> "RowKernel | None":
        """Return the kernel, if it takes the problem."""
        counts = tuple([problem.named(name).shape[-1] for name in problem.operands if name.endswith(":at_most")])
        layout = _layout(problem.statement, problem.device, counts, has_budget(problem))
        return None if layout is None else RowKernel(problem, layout)

    def minimise(
        self, start: Tensor, tolerance: float, stiffness: Tensor | None = None, tilt: Tensor | None = None
    ) -> tuple[Answer, Tensor]:
        """Search from the first few multipliers. Return the answer where it is plain, and the largest relative miss.

        The objective gains ``Quadratic(stiffness, tilt)`` if those are given.
        """
        inputs = {"tolerance": tolerance, "stiffness": stiffness, "tilt": tilt}
        found = self._run(forward.solve, self.layout.blocks, start, inputs)
        multiplier = found["multiplier#"].index_select(0, self.layout.to_stated).transpose(0, -1)[0]
        return Answer(found["x"], multiplier, found["status"], found["iterations"]), found["miss"]

    def pull_back(self, answer: Answer, wanted: tuple[str, ...], load: Tensor, tolerance: float) -> dict[str, Tensor]:
        """Return the gradients of parameters of the objective, and a ``status`` that is 0 where they are sound."""
        inputs: dict[str, Operand] = {"x": answer.x, "status": answer.status, "cotangent": load, "tolerance": tolerance}
        return dict(self._run(backward.pull_back, (self.layout.blocks, wanted), answer.multiplier, inputs))

    def _run(
        self, formula: Callable[[Any, Any], Any], setting: Hashable, multiplier: Tensor, inputs: Mapping[str, Operand]
    ) -> Mapping[str, Tensor]:
        padded = torch.nn.functional.pad(multiplier, (0, len(self.layout.to_stated) + 1 - multiplier.shape[-1]))
        inputs = {**self.inputs, **inputs, "multiplier#": _stacked(padded, self.layout.from_stated)}
        return _KERNELS.evaluate(tasks.Task(formula, self.problem.statement, setting), self.problem, inputs)

    def _joined(self, parts: Sequence[Operand]) -> Tensor:
        """Join values along their last axis. The result has the whole batch, or is shared by it."""
        tensors = [part if isinstance(part, Tensor) else _number(part) for part in parts]
        if any([each.dim() > 1 for each in tensors]):  # noqa: C419
            is_shared = all([each.numel() == each.shape[-1] for each in tensors])  # noqa: C419
            tensors = [each.flatten() if is_shared else each.expand(*self.problem.shape[:-1], -1) for each in tensors]
        return torch.cat(tensors, -1)


@lru_cache(maxsize=256)
def _number(value: float) -> Tensor:
    return torch.tensor([value], dtype=torch.float64, device="cpu")


def _stacked(value: Tensor, places: Tensor) -> Tensor:
    """Return some places of the last axis as a stack."""
    return value.unsqueeze(0).transpose(0, -1).index_select(0, places)


@lru_cache(maxsize=1024)
def _layout(statement: Statement, device: torch.device, counts: tuple[int, ...], has_budget: bool) -> _Layout | None:
    """Arrange the rows. They are padded to even numbers, so that fewer kernels are compiled."""
    assert statement.coupling is not None
    starts = list(accumulate(counts, initial=1))
    stated = [_Stated(BUDGET, "total", range(has_budget))] + [
        _Stated(role_of(at), limit.kind, range(*starts[at : at + 2]))
        for at, limit in enumerate(statement.coupling.limits)
    ]
    partitions, dense, curved = [], [], []
    for limit in (limit for limit in stated if limit.rows):
        role = "" if statement.maker(limit.role) is Linear else limit.role
        if limit.kind not in ("total", "matrix"):
            partitions.append((Block(_padded(len(limit.rows)), True, role), (limit,)))
        elif role:
            curved.append((Block(1, False, role), (limit,)))
        else:
            dense.append(limit)
    linear = [(Block(_padded(sum(len(limit.rows) for limit in dense)), False, ""), tuple(dense))] if dense else []
    parts = [*sorted(partitions, key=lambda part: -part[0].size), *linear, *curved]

    order: list[int] = []
    for block, limits in parts:
        rows = [row for limit in limits for row in limit.rows]
        order += rows + starts[-1:] * (block.size - len(rows))
    # A user's term needs the checks that each one-budget solve makes.
    makers = [statement.objective, *[statement.maker(limit.role) for limit in stated]]
    is_served = dispatch.backend_for(statement, device) is _KERNELS and statement.dtype == torch.float64
    if not (is_served and 0 < len(order) <= _MOST_ROWS and all(map(is_built_in, makers))):
        return None
    back = [order.index(row) if row in order else len(order) for row in range(starts[-1])]
    blocks, members = zip(*parts, strict=True)
    both = [*order, *[row + starts[-1] + 1 for row in order]]
    return _Layout(blocks, members, *(torch.tensor(places, device=device) for places in (order, back, both)))


def _padded(count: int) -> int:
    return count + count % 2 if count > 1 else count


def _coefficients(problem: Problem, limit: _Stated) -> Sequence[Operand]:
    if limit.kind == "matrix":
        return problem.named(f"{limit.role}:matrix").unflatten(-1, (len(limit.rows), -1)).unbind(-2)
    return [problem.operands[f"{limit.role}.linear"]]


def _ids(problem: Problem, limit: _Stated) -> Tensor:
    if limit.kind == "segments":
        return problem.named(f"{limit.role}:segments")
    places, count = torch.arange(problem.shape[-1], device=problem.device), len(limit.rows)
    return places // (problem.shape[-1] // count) if limit.kind == "rows" else places % count
