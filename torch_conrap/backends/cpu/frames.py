"""Describing tensors to a program, and running a task over them."""

import ctypes
import struct
from collections.abc import Sequence
from functools import cache, lru_cache
from math import inf, prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_conrap.backends.cpu import bundles, jobs, stretches, threads, workers
from torch_conrap.backends.cpu.compiling import compile_callback
from torch_conrap.backends.cpu.loops import NUMBER, PER_ENTRY, PER_ROW, Access
from torch_conrap.backends.cpu.programs import Recipe, program
from torch_conrap.backends.cpu.ragged import Ragged
from torch_conrap.problem.problem import MASK, SEGMENTS, Operand, Problem

# Numbers that are worth a program of their own, because they make whole formulas vanish.
_CONSTANTS = (0.0, 1.0, inf, -inf)
# Below this many entries, waking a second thread costs more than it saves.
_PARALLEL_ENTRIES = 16384
# Longer problems go one at a time: their decisions cost little, and a bundle of them would not stay in the cache.
_BUNDLED_LENGTH = 1024
CPU = torch.device("cpu")


class Frame:
    """The columns of one call. It keeps alive every tensor whose address it hands out."""

    __slots__ = ("alive", "columns", "problem", "ragged", "words")

    def __init__(self, problem: Problem, operands: Sequence[Operand]) -> None:
        self.problem = problem
        self.ragged = None if problem.operands[SEGMENTS] is None else _ragged(problem)
        self.columns: list[Access] = []  # for a number, the number itself
        self.words: list[int] = []  # of the tensors alone
        self.alive: list[Tensor] = []
        for operand in operands:
            if operand is None or type(operand) is float:
                self.columns.append(operand)
            else:
                self.add_input(operand)  # type: ignore[arg-type]

    def add_input(self, tensor: Tensor) -> None:
        """Add a column that broadcasts to the problem's shape."""
        shape, is_mask = self.problem.shape, len(self.columns) == len(self.problem.operands) + MASK
        tensor = tensor.to(CPU, torch.bool if is_mask else self.problem.statement.dtype)
        if tensor.is_neg() or not tensor.data_ptr():  # a lazy negation, or lazy zeros, are not in memory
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
        plan = _plan(
            (statement.objective, statement.usage, statement.names, statement.dtype, tuple(self.columns), wanted),
            problem.shape,
            problem.per_problem_shape[-1],
            threads.available(),
        )
        if plan.screens:  # the copy of the frame that reads the scores from x
            words = words + words[-2:] + words[2:]
        memory = bytearray(plan.memory)
        jobs.TASK.pack_into(
            memory, jobs.TASK_START, 0 if self.ragged is None else self.ragged.offsets.data_ptr(), *task
        )
        view = memoryview(memory).cast("q")
        for slot, word in zip(plan.slots, words, strict=True):
            view[slot] = word
        threads.run(plan.worker, ctypes.addressof(ctypes.c_char.from_buffer(memory)), plan.workers)
        return view[jobs.FAILURES // 8]

    def _add(self, access: Access, tensor: Tensor, row_stride: int) -> None:
        self.alive.append(tensor)
        self.columns.append(access)
        self.words += (tensor.data_ptr(), row_stride)


class _Plan(NamedTuple):
    """All of a job that does not depend on where the tensors are."""

    memory: bytes
    slots: list[int]  # the words that hold the tensors' addresses and strides
    screens: bool
    worker: Any
    workers: int


@lru_cache(maxsize=1024)
def _plan(ingredients: tuple[Any, ...], shape: tuple[int, ...], segments: int, available: int) -> _Plan:
    draft = Recipe(*ingredients)
    columns = list(draft.accesses)
    accesses = [_access(name, column) for name, column in zip(draft.names[: draft.x_column], columns, strict=False)]
    compiled = program(draft._replace(accesses=(*accesses, *columns[draft.x_column :])))
    sifted = 16 * len(columns) if compiled.screens else 0
    columns *= 2 if compiled.screens else 1

    problems, entries = prod(shape[:-1]) * segments, prod(shape)
    team = available if entries >= _PARALLEL_ENTRIES else 1
    # A few long problems are each shared by all threads; otherwise each thread takes whole problems.
    crew, helpers = (1, team) if problems < 4 * team and entries >= problems * _PARALLEL_ENTRIES else (team, 1)
    bundle = bundles.WIDTH if entries <= problems * _BUNDLED_LENGTH else 1
    batch = bundle * max(1, min(problems // (8 * team), problems * _PARALLEL_ENTRIES // max(entries, 1)) // bundle)
    functions = (threads.FORK_ADDRESS, _helper().address, threads.NUMBERER_ADDRESS)
    schedule = (0, 0, problems, batch, bundle, crew, helpers, *functions)
    layout = (compiled.address, shape[-1], segments, sifted, draft.dtype == torch.float32)

    frame = b"".join(struct.pack("dq", column if isinstance(column, float) else 0.0, 0) for column in columns)
    slots = [
        jobs.FRAME // 8 + 2 * at + half
        for at, column in enumerate(columns)
        if isinstance(column, str)
        for half in (0, 1)
    ]
    memory = jobs.HEAD.pack(*schedule, *layout) + bytes(jobs.FRAME - jobs.TASK_START) + frame
    return _Plan(memory, slots, compiled.screens, _worker("solve" if draft.wanted is None else "differentiate"), crew)


def _access(name: str, column: Access) -> Access:
    is_variable = (
        isinstance(column, float) and column not in _CONSTANTS and not (column == 2 and name.endswith("exponent"))
    )
    return NUMBER if is_variable else column


def _ragged(problem: Problem) -> Ragged:
    return Ragged(problem.tensor(problem.operands[SEGMENTS]).long(), problem.per_problem_shape[-1])


@cache
def _worker(task: str) -> Any:
    return compile_callback(workers.work, workers.SIGNATURE, variant=task, bindings={"_task": workers.TASKS[task]})


@cache
def _helper() -> Any:
    return compile_callback(stretches.help_with_pass, workers.SIGNATURE)
