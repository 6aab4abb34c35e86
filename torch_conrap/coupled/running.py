"""Coupled problems as the ``autograd.Function``s and the operator see them."""

from torch_conrap.backends import dispatch
from torch_conrap.backends.protocol import Attempt
from torch_conrap.coupled import explanations, forward
from torch_conrap.errors import Status
from torch_conrap.problem.coupling import holds_ids
from torch_conrap.problem.problem import Problem


def run(problem: Problem) -> Attempt:
    """Solve a batch without regard to gradients, and raise for what failed."""
    for name in problem.operands:
        if holds_ids(name) and name != "segments":
            count = problem.named(name.replace(":segments", ":at_most")).shape[-1]
            dispatch.check_ids(problem.named(name), count, f"the segments of {name.partition(':')[0]}", first=-1)
    answer = forward.answer_of(problem)
    worst = int(answer.status.max()) if answer.status.numel() else 0
    if worst >= Status.INFEASIBLE and problem.statement.on_failure != "nan":
        raise explanations.explain(problem, answer.status)
    return Attempt(answer, worst)
