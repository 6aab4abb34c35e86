"""The solver as a PyTorch operator, for ``torch.compile``, ``torch.export`` and tensors without memory.

Exported programs store calls to it, so its name and the meaning of its arguments never change.
A new argument goes last, with a default. See docs/architecture.md.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_conrap import backends, backward, modes
from torch_conrap.batching import solve_mapped
from torch_conrap.methods import naming
from torch_conrap.problem import BUDGET, SEGMENTS, Answer, Operand, Problem, Statement, operand_names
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


_ARGUMENTS = (
    "Tensor[] tensors, float[] numbers, str kinds, str objective, str usage, str labels, str sense, str method, "
    "str backend, str on_failure, ScalarType dtype, float resolution, SymInt num_segments"
)
# A failure is found by reading a value back, which a CUDA graph cannot do.
_TAGS: dict[str, Any] = {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}


@torch.library.custom_op(
    "torch_conrap::solve", mutates_args=(), schema=f"({_ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor)", **_TAGS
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


@torch.library.custom_op(
    "torch_conrap::solve_backward",
    mutates_args=(),
    schema=f"(Tensor[] answer, Tensor[] cotangents, bool[] wanted, {_ARGUMENTS}) -> Tensor[]",
)
def _solve_backward(
    answer: Sequence[Tensor], cotangents: Sequence[Tensor], wanted: Sequence[bool], *arguments: Any
) -> list[Tensor]:
    """Return the wanted gradients from the fused kernel, which beats what a compiler makes of the rule."""
    problem, (x, multiplier, status) = Problem(*_from_arguments(*arguments)), answer
    gradients = backends.kernels().pull_back(problem, Answer(x, multiplier, status, status), wanted, *cotangents)
    return [gradient for gradient in gradients if gradient is not None]


@_solve_backward.register_fake
def _(answer: Sequence[Tensor], cotangents: Sequence[Tensor], wanted: Sequence[bool], *arguments: Any) -> list[Tensor]:
    likes = [answer[1] if at == BUDGET else answer[0] for at, flag in enumerate(wanted, -len(wanted)) if flag]
    return [like.new_empty(like.shape) for like in likes]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.arguments = inputs[1:]
    ctx.save_for_backward(*inputs[0], *output[:3])


def _differentiate(ctx: Any, x_cotangent: Tensor, multiplier_cotangent: Tensor, *_: Any) -> tuple[Any, ...]:
    *tensors, x, multiplier, status = ctx.saved_tensors
    problem = Problem(*_from_arguments(tensors, *ctx.arguments))
    needs = iter(ctx.needs_input_grad[0])
    wanted = [isinstance(operand, Tensor) and next(needs) for operand in problem.operands]
    if backward.may_fuse(problem) and not modes.hold_memory([x]) and not modes.is_transformed():
        groups = ([x, multiplier, status], [x_cotangent, multiplier_cotangent], tensors)
        answer, cotangents, tensors = ([tensor.detach() for tensor in group] for group in groups)
        found = iter(_solve_backward(answer, cotangents, wanted, tensors, *ctx.arguments))
        gradients = [next(found) if flag else None for flag in wanted]
    else:
        gradients = backward.run(
            problem, Answer(x, multiplier, status, status), wanted, x_cotangent, multiplier_cotangent
        )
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
