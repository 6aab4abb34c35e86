"""The backward pass: choosing between the fused kernel and the same rule in tensor operations."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_conrap import backends, derivatives, modes
from torch_conrap.problem import Answer, Problem


def may_fuse(problem: Problem) -> bool:
    """Tell whether a kernel can serve. It builds no graph, so it cannot for second derivatives."""
    return not torch.is_grad_enabled() and backends.uses_kernels(problem)


def run(
    problem: Problem,
    answer: Answer,
    wanted: Sequence[bool],
    x_cotangent: Tensor | None,
    multiplier_cotangent: Tensor | None,
) -> list[Tensor | None]:
    """Return the gradient of each wanted operand."""
    if x_cotangent is None:
        if multiplier_cotangent is None:
            return [None] * len(wanted)
        x_cotangent = answer.x.new_zeros(()).expand(problem.shape)
    fused = may_fuse(problem) and modes.is_plain_eager(answer.x, x_cotangent, multiplier_cotangent)
    rule = backends.kernels().pull_back if fused else derivatives.pull_back
    return rule(problem, answer, wanted, x_cotangent, multiplier_cotangent)
