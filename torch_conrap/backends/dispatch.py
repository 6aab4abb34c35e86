"""The forward pass: choosing a backend, making its tries, and raising for what failed."""

from functools import lru_cache

import torch
from torch import Tensor

from torch_conrap.backends import explanations
from torch_conrap.backends.cpu.backend import CpuBackend
from torch_conrap.backends.protocol import Attempt, Backend, try_until_finished
from torch_conrap.backends.tensor.backend import TensorBackend
from torch_conrap.backends.triton.backend import TritonBackend
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Problem
from torch_conrap.problem.reductions import extremes
from torch_conrap.problem.statement import Statement

TENSORS = TensorBackend()
# By the name that the option `backend` takes. "auto" is the first that can take a problem.
BACKENDS: dict[str, Backend] = {"numba": CpuBackend(), "triton": TritonBackend(), "torch": TENSORS}
_FIRST_FAILURE = int(Status.INFEASIBLE)
# The time to compile a kernel grows faster than the number of its terms' parameters, and here passes several seconds.
_MOST_PARAMETERS = 1000


def backend_for(statement: Statement, device: torch.device) -> Backend:
    """Return the backend that runs a problem. An exported program may name one that cannot run where it is loaded."""
    # The cache would keep a destroyed group's threads running, and those can abort the process at exit.
    return _first_able(statement, device) if statement.group is None else TENSORS


@lru_cache(maxsize=1024)
def _first_able(statement: Statement, device: torch.device) -> Backend:
    if statement.backend == "auto" and statement.names.index("lower") > _MOST_PARAMETERS:
        return TENSORS
    names = BACKENDS if statement.backend == "auto" else (statement.backend, "torch")
    return next(BACKENDS[name] for name in names if BACKENDS[name].obstacle(statement, device) is None)


def check_ids(ids: Tensor, count: int, label: str = "segments", first: int = 0) -> None:
    """Raise unless every segment id lies in ``range(first, count)``."""
    least, greatest = extremes(ids)
    if least < first or greatest >= count:
        wrong = least if least < first else greatest
        raise ValueError(f"{label} must hold ids from {first} to num_segments - 1 = {count - 1}, got {wrong}")


def run(problem: Problem, room: Tensor | None = None) -> Attempt:
    """Solve a batch, without regard to gradients. A backend may write ``x`` to the memory of ``room``."""
    if problem.operands["segments"] is not None:
        check_ids(problem.named("segments"), problem.per_problem_shape[-1])
    backend = backend_for(problem.statement, problem.device)
    attempt = try_until_finished(
        CpuBackend(room) if room is not None and type(backend) is CpuBackend else backend, problem
    )
    if attempt.worst >= _FIRST_FAILURE and problem.statement.on_failure != "nan":
        raise explanations.explain(problem, attempt.answer.status)
    return attempt
