"""The solver as a PyTorch operator, for ``torch.compile``, ``torch.export`` and tensors without memory.

Exported programs store calls to it, so its name and the meaning of its arguments never change.
A new argument goes last, with a default. See docs/architecture.md.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_conrap import backends, backward
from torch_conrap.batching import solve_mapped
from torch_conrap.methods import naming
from torch_conrap.problem import SEGMENTS, Answer, Operand, Problem, Statement, operand_names
from torch_conrap.terms.base import BUILT_IN


def can_express(statement: Statement) -> bool:
    """Tell whether the operator's arguments can hold a statement."""
    return statement.has_built_in_terms() and statement.group is None and naming.to_text(statement.method) is not None


def call(statement: Statement, operands: Sequence[Operand]) -> Answer:
    """Solve through the operator."""
    return Answer(*torch.ops.torch_conrap.solve(*to_arguments(statement, operands)))


def to_arguments(statement: Statement, operands: Sequence[Operand]) -> tuple[Any, ...]:
    """Return the operator's arguments."""
    return (
        [operand for operand in operands if isinstance(operand, Tensor)],
        [operand for operand in operands if operand is not None and not isinstance(operand, Tensor)],
        "".join(["t" if isinstance(operand, Tensor) else "-" if operand is None else "n" for operand in operands]),
        statement.objective.__name__,
        statement.usage.__name__,
        ",".join(statement.labels),
        statement.sense,
        naming.to_text(statement.method),
        statement.backend,
        statement.on_failure,
        statement.dtype,
        statement.resolution,
        -1 if statement.num_segments is None else statement.num_segments,
    )


def _from_arguments(
    tensors: Sequence[Tensor], numbers: Sequence[float], kinds: str, *settings: Any
) -> tuple[Statement, list[Operand]]:
    objective_name, usage_name, labels, sense, method, backend, on_failure, dtype, resolution, num_segments = settings
    supplies: dict[str, Any] = {"t": iter(tensors), "n": map(float, numbers), "-": iter([None] * len(kinds))}
    operands = [next(supplies[kind]) for kind in kinds]
    objective, usage = BUILT_IN[objective_name], BUILT_IN[usage_name]
    names, count = operand_names(objective.names, usage.names), None if operands[SEGMENTS] is None else num_segments
    statement = Statement(
        objective,
        usage,
        names,
        tuple(labels.split(",")),
        sense,
        naming.from_text(method),
        backend,
        on_failure,
        dtype,
        resolution,
        count,
    )
    return statement, operands


@torch.library.custom_op(
    "torch_conrap::solve",
    mutates_args=(),
    schema=(
        "(Tensor[] tensors, float[] numbers, str kinds, str objective, str usage, str labels, str sense, str method, "
        "str backend, str on_failure, ScalarType dtype, float resolution, SymInt num_segments) "
        "-> (Tensor, Tensor, Tensor, Tensor)"
    ),
    # A failure is found by reading a value back, which a CUDA graph cannot do.
    **({"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}),  # type: ignore[arg-type]
)
def _solve(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(backends.run(Problem(*_from_arguments(*arguments))))


def empty_answer(problem: Problem) -> Answer:
    """Return an answer with the right shapes and no values."""
    real, device, each = problem.statement.dtype, problem.device, problem.per_problem_shape
    layouts = ((problem.shape, real), (each, real), (each, torch.int64), (each, torch.int64))
    return Answer(*[torch.empty(shape, dtype=dtype, device=device) for shape, dtype in layouts])


@_solve.register_fake
def _(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(empty_answer(Problem(*_from_arguments(*arguments))))


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.arguments = inputs[1:]
    ctx.save_for_backward(*inputs[0], *output[:3])


def _differentiate(ctx: Any, x_cotangent: Tensor, multiplier_cotangent: Tensor, *_: Any) -> tuple[Any, ...]:
    *tensors, x, multiplier, status = ctx.saved_tensors
    problem = Problem(*_from_arguments(tensors, *ctx.arguments))
    needs = iter(ctx.needs_input_grad[0])
    wanted = [isinstance(operand, Tensor) and next(needs) for operand in problem.operands]
    gradients = backward.run(problem, Answer(x, multiplier, status, status), wanted, x_cotangent, multiplier_cotangent)
    of_tensors = [
        gradient for gradient, operand in zip(gradients, problem.operands, strict=True) if isinstance(operand, Tensor)
    ]
    # PyTorch takes an empty list of numbers for a list of tensors.
    return of_tensors, None if ctx.arguments[0] else [], *[None] * (len(ctx.arguments) - 1)


_solve.register_autograd(_differentiate, setup_context=_save)


@_solve.register_vmap
def _(info: Any, in_dims: Any, tensors: Sequence[Tensor], *arguments: Any) -> Any:
    kinds, dims = arguments[1], iter(in_dims[0])
    statement, operands = _from_arguments(tensors, *arguments)
    mapped = [next(dims) if kind == "t" else None for kind in kinds]
    return tuple(solve_mapped(call, statement, operands, mapped, info.batch_size)), (0, 0, 0, 0)
