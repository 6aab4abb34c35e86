"""Keeping the inputs that a ``Solution`` reads later. A copy of each would cost as much as a solve."""

from collections.abc import Mapping

import torch

from torch_conrap import pytorch_state
from torch_conrap.problem.problem import Problem


def watched(problem: Problem) -> tuple[Problem, dict[str, int]]:
    """Return the problem to keep, and how often each of its tensors has been changed in place.

    PyTorch counts that for a whole buffer. So a part of one is copied, and the rest may change, as in a backtest.
    """
    if torch.compiler.is_compiling():
        return problem, {}
    versions = {}
    views = []
    covered: dict[int, int] = {}
    for name, x in problem.operands.items():
        if not (x is None or isinstance(x, float) or name == "warm_start"):
            versions[name] = pytorch_state.version_of(x)
            if (base := pytorch_state.base_of(x)) is not None:
                views.append((name, x, base))
                covered[id(base)] = covered.get(id(base), 0) + x.numel()
    for name, x, base in views:
        if covered[id(base)] < base.numel():
            problem = problem.refilled({**problem.operands, name: x.clone()})
            versions[name] = pytorch_state.version_of(problem.operands[name])
    return problem, versions


def changed(problem: Problem, versions: Mapping[str, int]) -> list[str]:
    """Return the names of the tensors that have been changed since they were ``watched``."""
    if torch.compiler.is_compiling():
        return []
    return [name for name, then in versions.items() if pytorch_state.version_of(problem.operands[name]) != then]
