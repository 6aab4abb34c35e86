"""What every backend does."""

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_conrap.backends.tasks import Task
from torch_conrap.errors import Status
from torch_conrap.formulas.gradients import Cotangents
from torch_conrap.problem.problem import Answer, Operand, Problem
from torch_conrap.problem.statement import Statement

_UNFINISHED = int(Status.NOT_CONVERGED)


class Effort(Enum):
    """One try at a batch. Each takes the problems that the one before has left ``NOT_CONVERGED``."""

    QUICK = "Newton's method, checked by its result"
    CAREFUL = "the safeguarded search in float32, which leaves what needs more digits"
    PRECISE = "the safeguarded search in float64"


class Attempt(NamedTuple):
    """The state of a batch after a try."""

    answer: Answer
    worst: int  # the highest status
    workspace: tuple[Tensor, ...] = ()  # what spares the backend work in the next try, and in the backward pass


class Backend(Protocol):
    """Runs the formulas on one kind of device."""

    def obstacle(self, statement: Statement, device: torch.device) -> str | None:
        """Return what keeps this backend from a problem, or None if nothing does."""

    def efforts(self, problem: Problem) -> Sequence[Effort]:
        """Return the tries to make, in order."""

    def solve(self, problem: Problem, effort: Effort, earlier: Attempt | None) -> Attempt:
        """Make one try, without regard to gradients."""

    def pull_back(
        self,
        problem: Problem,
        answer: Answer,
        wanted: tuple[str, ...],
        cotangents: Cotangents,
        workspace: Sequence[Tensor],
    ) -> dict[str, Tensor]:
        """Return the gradient of each wanted operand, in the broadcast shape."""

    def evaluate(self, task: Task, problem: Problem, inputs: Mapping[str, Operand]) -> Mapping[str, Tensor]:
        """Return the results of any other task on a problem without segments."""


def try_until_finished(backend: Backend, problem: Problem) -> Attempt:
    """Make a backend's tries, for as long as some problem is unfinished."""
    attempt = None
    for effort in backend.efforts(problem):
        attempt = backend.solve(problem, effort, attempt)
        if attempt.worst != _UNFINISHED:
            break
    assert attempt is not None
    return attempt
