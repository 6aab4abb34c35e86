"""The forward pass: choosing a backend, running it, and raising for what failed."""

import os
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.backends import explanations, simplex
from torch_conrap.errors import Status
from torch_conrap.formulas import search
from torch_conrap.formulas.dual import Dual
from torch_conrap.graph.elementwise import map_leaves
from torch_conrap.problem.problem import SEGMENTS, WARM_START, Answer, Problem, Statement
from torch_conrap.problem.reductions import widest_float

_JIT_IS_DISABLED = os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("", "0")


def kernel_obstacle(statement: Statement, device: torch.device) -> str | None:
    """Return what keeps the compiled kernels from a problem, or None if nothing does."""
    if device.type != "cpu":
        return f"tensors on {device}"
    if pytorch_state.MISSING:
        return f"a PyTorch without {pytorch_state.MISSING[0]}"
    if _JIT_IS_DISABLED:
        return "NUMBA_DISABLE_JIT=1"
    if not statement.has_built_in_terms():
        return "a custom term"
    if statement.method is not None:
        return f"method={statement.method}"
    return None if statement.group is None else "a process group"


def uses_kernels(problem: Problem) -> bool:
    """Tell whether the compiled kernels run this problem."""
    statement = problem.statement
    if "uses_kernels" not in statement.memo:
        statement.memo["uses_kernels"] = (
            statement.backend != "torch" and kernel_obstacle(statement, problem.device) is None
        )
    return statement.memo["uses_kernels"]


@cache
def kernels() -> Any:
    """Return the entry points of the compiled backend. Importing Numba is slow, so it waits for the first use."""
    from torch_conrap.backends.cpu import launch

    return launch


def check_ids(ids: Tensor, count: int) -> None:
    """Raise unless every segment id lies in ``range(count)``."""
    least, greatest = torch.stack(torch.aminmax(ids)).tolist() if len(ids) else (0, -1)
    if least < 0 or greatest >= count:
        raise ValueError(
            f"segments must hold ids from 0 to num_segments - 1 = {count - 1}, got {least if least < 0 else greatest}"
        )


def run(problem: Problem) -> Answer:
    """Solve a batch, without regard to gradients."""
    statement, ids = problem.statement, problem.operands[SEGMENTS]
    if isinstance(ids, Tensor):
        check_ids(ids, problem.per_problem_shape[-1])
    if uses_kernels(problem):
        answer, any_failed = kernels().solve(problem)
    else:
        with torch.no_grad():
            answer = simplex.solve(problem) or _solve_with_tensors(problem)
        any_failed = statement.on_failure == "raise" and bool((answer.status >= Status.INFEASIBLE).any())
    if any_failed and statement.on_failure == "raise":
        raise explanations.explain(problem, answer.status)
    return answer


def _rules(problem: Problem, linear_usage: bool, piecewise_linear: bool) -> search.Rules:
    """Return the rules of the search as tensors."""
    statement = problem.statement
    numbers = search.rules_for(statement.sense, statement.dtype, statement.dtype, statement.resolution)
    flags = (torch.full((1,), flag, device=problem.device) for flag in (linear_usage, piecewise_linear))
    return search.Rules(*map(problem.tensor, numbers), *flags)


def _solve_with_tensors(problem: Problem) -> Answer:
    statement, entries = problem.statement, problem.entries()
    rules = _rules(problem, entries.has_linear_usage, entries.has_linear_usage and entries.objective.is_quadratic)
    dual = Dual(entries, problem.reduction(), problem.budget(), rules)
    warm_start = problem.operands[WARM_START]
    guess = None if warm_start is None else problem.tensor(warm_start)
    state, steps = (dual.begin(guess), 0) if statement.method is None else statement.method.run(dual, guess)
    answer, short_of_digits = dual.finish(dual.complete(state))

    answer = answer._replace(iterations=(answer.iterations + steps).long())
    if statement.dtype == torch.float32 and short_of_digits.any():
        precise = _solve_in_float64(problem)
        x = torch.where(dual.reduction.spread(short_of_digits), precise.x, answer.x)
        answer = Answer(x, *(torch.where(short_of_digits, a, b) for a, b in zip(precise[1:], answer[1:], strict=True)))
    return Answer(
        answer.x.expand(problem.shape).contiguous(),
        *(field.expand(problem.per_problem_shape).contiguous() for field in answer[1:]),
    )


def _solve_in_float64(problem: Problem) -> Answer:
    """Solve a float32 batch again with more digits, on the CPU if its device has no float64."""
    device = problem.device if widest_float(problem.device) == torch.float64 else torch.device("cpu")

    def widen(operand: Any) -> Any:
        if not isinstance(operand, Tensor):
            return operand
        return operand.to(device).double() if operand.is_floating_point() else operand.to(device)

    answer = _solve_with_tensors(
        Problem(replace(problem.statement, dtype=torch.float64), [*map(widen, problem.operands)])
    )
    # A multiplier that rounded to zero would read as a slack budget.
    multiplier = answer.multiplier.sign() * answer.multiplier.abs().clamp(min=torch.finfo(torch.float32).tiny)
    multiplier = torch.where(answer.multiplier.isnan(), torch.nan, multiplier)
    return map_leaves(
        lambda field: field.to(problem.device), answer._replace(x=answer.x.float(), multiplier=multiplier.float())
    )
