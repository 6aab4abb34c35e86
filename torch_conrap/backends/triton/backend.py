"""The Triton backend as the dispatcher sees it."""

import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from importlib.util import find_spec
from math import inf

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.backends import tasks
from torch_conrap.backends.protocol import Attempt, Effort, try_until_finished
from torch_conrap.backends.tensor.backend import TensorBackend
from torch_conrap.backends.triton import launch, probation
from torch_conrap.errors import Status
from torch_conrap.formulas.gradients import Cotangents
from torch_conrap.problem.problem import Answer, Operand, Problem
from torch_conrap.problem.statement import Statement

_TENSORS = TensorBackend()


class TritonBackend:
    """Renders each task's graph to one kernel. What needs more digits than float32 goes on to tensors."""

    def obstacle(self, statement: Statement, device: torch.device) -> str | None:
        is_interpreted = os.environ.get("TRITON_INTERPRET") == "1" and statement.backend == "triton"
        if device.type != "cuda" and not (device.type == "cpu" and is_interpreted):
            return f"tensors on {device}"
        if not _is_installed():
            return "no Triton; PyTorch's GPU builds for Linux bring it"
        return "segments" if statement.num_segments is not None else tasks.obstacle_to_kernels(statement)

    def efforts(self, problem: Problem) -> Sequence[Effort]:
        can_refine = problem.statement.dtype == torch.float32 and _may_raise(problem)
        return (Effort.CAREFUL, Effort.PRECISE) if can_refine else (Effort.PRECISE,)

    def solve(self, problem: Problem, effort: Effort, earlier: Attempt | None) -> Attempt:
        if earlier is not None:
            return _TENSORS.solve(problem, effort, earlier)
        task = tasks.Task(tasks.solve_at_once, problem.statement, effort == Effort.PRECISE)
        answer = Answer(**self._run(task, problem, {}, _solved_on_tensors))
        # Reading the statuses is the one wait for the device.
        return Attempt(answer, int(answer.status.cpu().max()) if _may_raise(problem) and answer.status.numel() else 0)

    def pull_back(
        self,
        problem: Problem,
        answer: Answer,
        wanted: tuple[str, ...],
        cotangents: Cotangents,
        workspace: Sequence[Tensor],
    ) -> dict[str, Tensor]:
        task = tasks.Task(tasks.pull_back, problem.statement, wanted)
        return dict(self.evaluate(task, problem, tasks.pull_back_inputs(answer, cotangents)))

    def evaluate(self, task: tasks.Task, problem: Problem, inputs: Mapping[str, Operand]) -> Mapping[str, Tensor]:
        return self._run(task, problem, inputs, _TENSORS.evaluate)

    @torch.no_grad()
    def _run(
        self, task: tasks.Task, problem: Problem, inputs: Mapping[str, Operand], reference: probation.Runner
    ) -> Mapping[str, Tensor]:
        operands = {**problem.operands, **inputs}
        variant = launch.variant_of(task, problem, operands)
        if problem.statement.backend == "triton" or probation.passes(variant, reference, task, problem, operands):
            return launch.run(variant, problem, operands)
        return reference(task, problem, inputs)


def _solved_on_tensors(_: object, problem: Problem, __: object) -> Mapping[str, Tensor]:
    return try_until_finished(_TENSORS, problem).answer._asdict()


def _may_raise(problem: Problem) -> bool:
    """Tell whether some data could make a problem of this kind raise an error."""
    statement = problem.statement
    _, *others = problem.operands.items()
    if statement.on_failure == "nan":
        return False
    numbers = tuple((name, value) for name, value in others if name not in ("mask", "warm_start"))
    return any(isinstance(value, Tensor) for _, value in numbers) or _may_raise_with(statement, numbers)


@lru_cache(maxsize=1024)
def _may_raise_with(statement: Statement, numbers: tuple[tuple[str, float | None], ...]) -> bool:
    """Scores with no cap have an answer whatever they are, if a single score of 0 has one."""
    score = {statement.names[0]: torch.zeros(1, dtype=statement.dtype, device="cpu")}
    problem = Problem(statement, dict.fromkeys(statement.names) | score | dict(numbers))
    entries = problem.entries()
    is_scored = statement.names[0] == f"objective.{entries.objective_traits.score}" and entries.has_unit_weights
    if not (is_scored and entries.numbers.get("lower") == 0 and float(entries.ceiling) == inf):
        return True
    return try_until_finished(_TENSORS, problem).worst != Status.OPTIMAL


@pytorch_state.constant_when_compiling
def _is_installed() -> bool:
    return find_spec("triton") is not None
