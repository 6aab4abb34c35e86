"""Starting from an earlier ``Solution``. Only its answer is read, so its inputs may have changed since."""

import torch

from torch_conrap import pytorch_state
from torch_conrap.functional.solution import Solution
from torch_conrap.problem.problem import Problem


def started(problem: Problem, earlier: Solution) -> Problem:
    """Return the problem with a ``warm_start``: the multipliers, and in a coupled problem ``x`` behind them."""
    old = earlier._problem
    counts = problem.row_counts()
    if (old.shape, old.per_problem_shape, old.row_counts()) != (problem.shape, problem.per_problem_shape, counts):
        raise ValueError(
            f"warm_start must be a Solution with the shapes of this call, which has {_shapes(problem)}; "
            f"got one with {_shapes(old)}. Leave it out where the shapes change."
        )
    x, multiplier, _, _ = earlier._answer
    pytorch_state.require_storage("the x of warm_start", x)
    start = multiplier if problem.statement.coupling is None else torch.cat([multiplier, x], -1)
    start = start.detach().to(problem.device, problem.statement.dtype)
    return problem.refilled({**problem.operands, "warm_start": start})


def _shapes(problem: Problem) -> str:
    answer = problem.empty_answer()
    x = problem.restore(answer.x)
    multiplier = problem.restore_per_problem(answer.status)
    counts = problem.row_counts()
    limits = f"limits of {counts} rows" if counts else "no limits"
    return f"x of shape {tuple(x.shape)}, a multiplier of shape {tuple(multiplier.shape)} and {limits}"
