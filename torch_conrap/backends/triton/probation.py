"""Checking each new kernel once against the tensor backend, before ``backend="auto"`` trusts it."""

import warnings
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torch_conrap.backends.tasks import Task
from torch_conrap.backends.triton import launch
from torch_conrap.backends.triton.launch import Variant
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Operand, Problem

Runner = Callable[[Task, Problem, Mapping[str, Operand]], Mapping[str, Tensor]]

_PROBLEMS = 4
_verdicts: dict[tuple[object, ...], bool] = {}


def passes(variant: Variant, reference: Runner, task: Task, problem: Problem, operands: Mapping[str, Operand]) -> bool:
    """Tell whether a kernel compiles, and agrees with the ``reference`` on the first few problems that it ever got."""
    key = (variant.source, variant.recipe.columns, variant.block, problem.device)
    if key not in _verdicts and 0 not in problem.shape:
        sample = Problem(problem.statement, _first_problems(operands))
        expected = reference(task, sample, {})
        try:
            _compare(launch.run(variant, sample, sample.operands), expected)
            _verdicts[key] = True
        except Exception as error:
            _verdicts[key] = False
            reason = f"{type(error).__name__}: {str(error).strip():.300}"
            warnings.warn(
                f"torch_conrap: a Triton kernel failed its check, so tensor operations take its place. {reason}",
                stacklevel=2,
            )
    return _verdicts.get(key, False)


def _first_problems(operands: Mapping[str, Operand]) -> dict[str, Operand]:
    def cut(value: Tensor) -> Tensor:
        return value.detach()[(*[slice(1)] * (value.dim() - 2), *[slice(_PROBLEMS)] * (value.dim() > 1))]

    return {name: cut(value) if isinstance(value, Tensor) else value for name, value in operands.items()}


def _compare(found: Mapping[str, Tensor], expected: Mapping[str, Tensor]) -> None:
    # A multiplier need not be unique, and a problem that is left unfinished is solved again.
    counts = found["status"] != int(Status.NOT_CONVERGED) if "status" in found else None
    for name in (name for name in found if name not in ("multiplier", "iterations")):
        own, other = found[name], expected[name].to(found[name].dtype).expand_as(found[name])
        own = own if counts is None else torch.where(counts, own, other)
        tolerance = torch.finfo(own.dtype).eps ** 0.4 if own.is_floating_point() else 0.0
        scale = float(other.nan_to_num(0, 0, 0).abs().max())
        torch.testing.assert_close(own, other, rtol=tolerance, atol=tolerance * scale, equal_nan=True)
