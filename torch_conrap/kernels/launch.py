"""From tensors to the compiled driver and back."""

import ctypes
import struct
from collections.abc import Sequence
from functools import cache
from math import inf, prod
from typing import Any

import torch
from torch import Tensor

from torch_conrap import search
from torch_conrap.kernels import driver, jobs, stretches, threads
from torch_conrap.kernels.compiling import compile_callback
from torch_conrap.kernels.loops import NUMBER, PER_ENTRY, PER_ROW, Access
from torch_conrap.kernels.programs import Recipe, program
from torch_conrap.kernels.ragged import Ragged
from torch_conrap.problem import BUDGET, LOWER, MASK, SEGMENTS, UPPER, WARM_START, Answer, Operand, Problem
from torch_conrap.terms import Linear

# Numbers that are worth a program of their own, because they make whole formulas vanish.
_CONSTANTS = (0.0, 1.0, inf, -inf)
# Below this many entries, waking a second thread costs more than it saves.
_PARALLEL_ENTRIES = 16384
_CPU = torch.device("cpu")


class _Frame:
    """The columns of one call, described for a program. It keeps alive every tensor whose address it hands out."""

    def __init__(self, problem: Problem, ragged: Ragged | None) -> None:
        self.problem, self.ragged = problem, ragged
        self.accesses: list[Access] = []
        self.words: list[float] = []
        self.format = ""
        self.alive: list[Tensor] = []

    def add_operands(self, operands: Sequence[Operand]) -> None:
        for name, operand in zip(self.problem.statement.names, operands, strict=False):
            if isinstance(operand, Tensor):
                self.add_input(operand)
            elif operand is None or operand in _CONSTANTS or (operand == 2 and name.endswith("exponent")):
                self._add(operand, "qq", 0, 0)
            else:
                self._add(NUMBER, "dq", operand, 0)

    def add_input(self, tensor: Tensor) -> None:
        shape = self.problem.shape
        if tensor.is_neg() or tensor._is_zerotensor():  # neither holds its values in memory
            tensor = tensor.clone()
        if tensor.shape == shape and tensor.is_contiguous() and self.ragged is None:
            self.add_in_order(tensor)
            return
        if tensor.shape[-1] == 1 or (tensor.stride(-1) == 0 and tensor.numel() > 0):
            access, tensor = PER_ROW, tensor[..., :1]
        else:
            access, tensor = PER_ENTRY, tensor if self.ragged is None else self.ragged.sort(tensor)
            tensor = tensor if tensor.stride(-1) == 1 else tensor.contiguous()
        rows = tensor.expand(*shape[:-1], -1).reshape(prod(shape[:-1]), tensor.shape[-1])
        self.alive.append(rows)
        self._add(access, "qq", rows.data_ptr(), rows.stride(0))

    def add_in_order(self, tensor: Tensor) -> Tensor:
        """Add a contiguous tensor of the full shape, whose entries are in the order of the segments."""
        self.alive.append(tensor)
        self._add(PER_ENTRY, "qq", tensor.data_ptr(), tensor.shape[-1])
        return tensor

    def add_output(self) -> Tensor:
        return self.add_in_order(torch.empty(self.problem.shape, dtype=self.problem.statement.dtype, device=_CPU))

    def per_problem(self, value: Operand) -> int:
        """Return the address of a per-problem tensor as float64, or 0 for anything else."""
        if not isinstance(value, Tensor):
            return 0
        self.alive.append(torch.empty(self.problem.per_problem_shape, dtype=torch.float64, device=_CPU).copy_(value))
        return self.alive[-1].data_ptr()

    def run(self, task: str, wanted: tuple[int, ...] | None, multiplier: Tensor, status: Tensor, *fields: float) -> int:
        """Run a task on every problem, and return how many failed. ``fields`` fill the job from ``given`` on."""
        problem, statement = self.problem, self.problem.statement
        recipe = Recipe(
            statement.objective, statement.usage, statement.names, statement.dtype, tuple(self.accesses), wanted
        )  # type: ignore[arg-type]
        problems, entries = prod(problem.per_problem_shape), prod(problem.shape)
        team = threads.available() if entries >= _PARALLEL_ENTRIES else 1
        # Few long problems are each shared by all threads; otherwise each thread takes whole problems.
        within = problems < 4 * team and entries >= problems * _PARALLEL_ENTRIES
        batch = max(1, min(problems // (8 * team), problems * _PARALLEL_ENTRIES // max(entries, 1)))
        offsets = 0 if self.ragged is None else self.ragged.offsets.data_ptr()
        job = (
            *(
                0,
                0,
                program(recipe).address,
                problems,
                batch,
                problem.shape[-1],
                problem.per_problem_shape[-1],
                offsets,
            ),
            *(statement.dtype == torch.float32, team if within else 1, threads.FORK_ADDRESS, _helper().address),
            *(multiplier.data_ptr(), status.data_ptr(), *fields),
        )
        memory = bytearray(struct.pack(jobs.FORMAT + self.format, *job, *self.words))
        threads.run(_worker(task), ctypes.addressof(ctypes.c_char.from_buffer(memory)), 1 if within else team)
        return struct.unpack_from("q", memory, jobs.FAILURES)[0]

    def _add(self, access: Access, format: str, word: float, stride: int) -> None:
        self.accesses.append(access)
        self.format += format
        self.words += (word, stride)


def solve(problem: Problem) -> tuple[Answer, bool]:
    """Return the answer, and whether any problem failed."""
    statement, operands, shape = problem.statement, problem.operands, problem.per_problem_shape
    ragged = _ragged(problem)
    frame = _Frame(problem, ragged)
    frame.add_operands(operands[: MASK + 1])
    x = frame.add_output()
    multiplier, status = x.new_empty(shape), torch.empty(shape, dtype=torch.int64, device=_CPU)
    iterations = torch.empty_like(status)

    budget, linear_usage = operands[BUDGET], statement.usage is Linear
    failures = frame.run(
        "solve",
        None,
        multiplier,
        status,
        *(frame.per_problem(budget), frame.per_problem(operands[WARM_START]), iterations.data_ptr()),
        budget if isinstance(budget, float) else 0.0,
        *search.rules_for(statement.sense, torch.float64, statement.dtype, statement.resolution),
        *(linear_usage, linear_usage and statement.objective.is_quadratic),  # type: ignore[attr-defined]
    )
    return Answer(x if ragged is None else ragged.unsort(x), multiplier, status, iterations), failures > 0


def pull_back(
    problem: Problem, answer: Answer, wanted: Sequence[bool], x_cotangent: Tensor, multiplier_cotangent: Tensor | None
) -> list[Tensor | None]:
    """Do as ``derivatives.pull_back`` does, in two fused passes."""
    statement, operands = problem.statement, list(problem.operands)
    single = statement.dtype == torch.float32
    for bound in (LOWER, UPPER):
        if single and isinstance(value := operands[bound], float):
            operands[bound] = ctypes.c_float(value).value  # as x was rounded, so that x == bound still holds

    ragged = _ragged(problem)
    frame = _Frame(problem, ragged)
    frame.add_operands(operands[: MASK + 1])
    frame.add_input(answer.x)
    frame.add_input(x_cotangent)
    per_entry = tuple([index for index, flag in enumerate(wanted[:MASK]) if flag])
    gradients: list[Tensor | None] = [None] * len(wanted)
    outputs = [frame.add_output() for _ in per_entry]
    nu = torch.empty(problem.per_problem_shape, dtype=torch.float64, device=_CPU) if wanted[BUDGET] else None

    frame.run(
        "differentiate",
        per_entry,
        answer.multiplier.contiguous(),
        answer.status.contiguous(),
        *(frame.per_problem(multiplier_cotangent), 0, 0 if nu is None else nu.data_ptr(), 0.0),
        *(*search.MULTIPLIER_RANGE[statement.sense], 0.0, 0.0, 0.0, 0.0, 0, 0),
    )
    for index, output in zip(per_entry, outputs, strict=True):
        gradients[index] = output if ragged is None else ragged.unsort(output)
    if nu is not None:
        gradients[BUDGET] = nu.to(statement.dtype)
    return gradients


def _ragged(problem: Problem) -> Ragged | None:
    ids, statement = problem.operands[SEGMENTS], problem.statement
    if not isinstance(ids, Tensor):
        return None
    if "ragged" not in statement.memo:
        statement.memo["ragged"] = Ragged(ids, problem.per_problem_shape[-1])
    return statement.memo["ragged"]


@cache
def _worker(task: str) -> Any:
    return compile_callback(driver.work, driver.WORKER_SIGNATURE, variant=task, bindings={"_task": driver.TASKS[task]})


@cache
def _helper() -> Any:
    return compile_callback(stretches.help_with_pass, driver.WORKER_SIGNATURE)
