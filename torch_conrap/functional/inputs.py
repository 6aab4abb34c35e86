"""Keeping the inputs that a ``Solution`` reads later. A copy of each would cost as much as a solve."""

from collections import Counter
from collections.abc import Mapping

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.problem.problem import Problem


def watched(problem: Problem) -> tuple[Problem, dict[str, int]]:
    """Return the problem to keep, and how often each of its tensors has been changed in place.

    PyTorch counts that for a whole buffer. So a part of one is copied, and the rest may change, as in a backtest.
    """
    if torch.compiler.is_compiling():
        return problem, {}
    tensors = {name: x for name, x in problem.operands.items() if isinstance(x, Tensor) and name != "warm_start"}
    views = {name: base for name, x in tensors.items() if (base := pytorch_state.base_of(x)) is not None}
    covered = Counter[int]()
    for name, base in views.items():
        covered[id(base)] += tensors[name].numel()
    copies = {name: tensors[name].clone() for name, base in views.items() if covered[id(base)] < base.numel()}
    versions = {name: pytorch_state.version_of(x) for name, x in (tensors | copies).items()}
    return problem.refilled(problem.operands | copies) if copies else problem, versions


def changed(problem: Problem, versions: Mapping[str, int]) -> list[str]:
    """Return the names of the tensors that have been changed since they were ``watched``."""
    if torch.compiler.is_compiling():
        return []
    return [name for name, then in versions.items() if pytorch_state.version_of(problem.operands[name]) != then]
