"""Describing tensors to a program, and running a task over them."""

import ctypes
import struct
from collections.abc import Sequence
from functools import cache
from math import inf, prod
from typing import Any

import torch
from torch import Tensor

from torch_conrap.kernels import driver, jobs, stretches, threads
from torch_conrap.kernels.compiling import compile_callback
from torch_conrap.kernels.loops import NUMBER, PER_ENTRY, PER_ROW, Access
from torch_conrap.kernels.programs import Recipe, program
from torch_conrap.kernels.ragged import Ragged
from torch_conrap.problem import SEGMENTS, Operand, Problem

# Numbers that are worth a program of their own, because they make whole formulas vanish.
_CONSTANTS = frozenset((None, 0.0, 1.0, inf, -inf))
# Below this many entries, waking a second thread costs more than it saves.
_PARALLEL_ENTRIES = 16384
CPU = torch.device("cpu")


class Frame:
    """The columns of one call. It keeps alive every tensor whose address it hands out."""

    __slots__ = ("accesses", "alive", "problem", "ragged", "words")

    def __init__(self, problem: Problem, operands: Sequence[Operand]) -> None:
        self.problem = problem
        self.ragged = None if problem.operands[SEGMENTS] is None else _ragged(problem)
        self.accesses: list[Access] = []
        self.words: list[int] = []
        self.alive: list[Tensor] = []
        for name, operand in zip(problem.statement.names, operands, strict=False):
            if operand is not None and type(operand) is not float:
                self.add_input(operand)  # type: ignore[arg-type]
            elif operand in _CONSTANTS or (operand == 2 and name.endswith("exponent")):
                self.accesses.append(operand)
                self.words += (0, 0)
            else:
                self.accesses.append(NUMBER)
                self.words += (*struct.unpack("q", struct.pack("d", operand)), 0)

    def add_input(self, tensor: Tensor) -> None:
        """Add a column that broadcasts to the problem's shape."""
        shape = self.problem.shape
        if tensor.is_neg() or tensor._is_zerotensor():  # neither holds its values in memory
            tensor = tensor.clone()
        if tensor.shape == shape and tensor.is_contiguous() and self.ragged is None:
            self._add(PER_ENTRY, tensor, shape[-1])
            return
        if tensor.shape[-1] == 1 or (tensor.stride(-1) == 0 and tensor.numel() > 0):
            access, tensor = PER_ROW, tensor[..., :1]
        else:
            access, tensor = PER_ENTRY, tensor if self.ragged is None else self.ragged.sort(tensor)
            tensor = tensor if tensor.stride(-1) == 1 else tensor.contiguous()
        rows = tensor.expand(*shape[:-1], -1).reshape(prod(shape[:-1]), tensor.shape[-1])
        self._add(access, rows, rows.stride(0))

    def add_output(self) -> Tensor:
        """Add a column to write. Pass it through ``finished`` afterwards."""
        output = torch.empty(self.problem.shape, dtype=self.problem.statement.dtype, device=CPU)
        self._add(PER_ENTRY, output, self.problem.shape[-1])
        return output

    def finished(self, output: Tensor) -> Tensor:
        """Return a written column in the caller's order of entries."""
        return output if self.ragged is None else self.ragged.unsort(output)

    def per_problem(self, value: Operand) -> int:
        """Return the address of a value per problem as float64, or 0 for None."""
        if value is None:
            return 0
        whole = torch.empty(self.problem.per_problem_shape, dtype=torch.float64, device=CPU)
        self.alive.append(whole.fill_(value) if isinstance(value, float) else whole.copy_(value))
        return whole.data_ptr()

    def run(self, wanted: tuple[int, ...] | None, task: Sequence[float]) -> int:
        """Solve every problem, or take the gradients of the ``wanted`` operands. Return how many problems failed.

        ``task`` is the job's record from the multiplier on.
        """
        problem, statement, words = self.problem, self.problem.statement, self.words
        recipe = Recipe(
            statement.objective, statement.usage, statement.names, statement.dtype, tuple(self.accesses), wanted
        )  # type: ignore[arg-type]
        compiled = program(recipe)
        sifted = 8 * len(words) if compiled.screens else 0
        if sifted:
            words = words + words[-2:] + words[2:]

        problems, entries = prod(problem.per_problem_shape), prod(problem.shape)
        team = threads.available() if entries >= _PARALLEL_ENTRIES else 1
        # A few long problems are each shared by all threads; otherwise each thread takes whole problems.
        within = problems < 4 * team and entries >= problems * _PARALLEL_ENTRIES
        batch = max(1, min(problems // (8 * team), problems * _PARALLEL_ENTRIES // max(entries, 1)))
        schedule = (0, 0, problems, batch, team if within else 1, threads.FORK_ADDRESS, _helper().address)
        offsets = 0 if self.ragged is None else self.ragged.offsets.data_ptr()
        single = statement.dtype == torch.float32
        layout = (compiled.address, problem.shape[-1], problem.per_problem_shape[-1], offsets, sifted, single)

        memory = bytearray(struct.pack(f"{jobs.FORMAT}{len(words)}q", *schedule, *layout, *task, *words))
        worker = _worker("solve" if wanted is None else "differentiate")
        threads.run(worker, ctypes.addressof(ctypes.c_char.from_buffer(memory)), 1 if within else team)
        return struct.unpack_from("q", memory, jobs.FAILURES)[0]

    def _add(self, access: Access, tensor: Tensor, row_stride: int) -> None:
        self.alive.append(tensor)
        self.accesses.append(access)
        self.words += (tensor.data_ptr(), row_stride)


def _ragged(problem: Problem) -> Ragged:
    memo = problem.statement.memo
    if "ragged" not in memo:
        memo["ragged"] = Ragged(problem.tensor(problem.operands[SEGMENTS]), problem.per_problem_shape[-1])
    return memo["ragged"]


@cache
def _worker(task: str) -> Any:
    return compile_callback(driver.work, driver.WORKER_SIGNATURE, variant=task, bindings={"_task": driver.TASKS[task]})


@cache
def _helper() -> Any:
    return compile_callback(stretches.help_with_pass, driver.WORKER_SIGNATURE)
