"""The solver as a PyTorch operator, for ``torch.compile``, ``torch.export`` and tensors without memory.

Exported programs store calls to it, so its name and the meaning of its arguments never change.
A new argument goes last, with a default. See docs/architecture.md.
"""

from collections.abc import Sequence
from math import inf, nan
from typing import Any

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.backends import dispatch
from torch_conrap.integration import backward, saving
from torch_conrap.integration.vmap import solve_mapped
from torch_conrap.methods import naming
from torch_conrap.problem.problem import BUDGET, SEGMENTS, Answer, Operand, Problem, Statement, operand_names
from torch_conrap.terms.base import BUILT_IN

# Operands that the letter for their kind spells out. AOTInductor cannot store a number that is not finite.
_SPELLED = {"-": None, ">": inf, "<": -inf, "?": nan}


def can_express(statement: Statement) -> bool:
    """Tell whether the operator's arguments can hold a statement."""
    return statement.has_built_in_terms() and statement.group is None and not pytorch_state.MISSING


def call(statement: Statement, operands: Sequence[Operand]) -> Answer:
    """Solve through the operator."""
    return Answer(*torch.ops.torch_conrap.solve(*to_arguments(statement, operands)))


def to_arguments(statement: Statement, operands: Sequence[Operand]) -> tuple[Any, ...]:
    """Return the operator's arguments."""
    kinds = [_kind(operand) for operand in operands]
    return (
        [operand for operand, kind in zip(operands, kinds, strict=True) if kind == "t"],
        [operand for operand, kind in zip(operands, kinds, strict=True) if kind == "n"],
        "".join(kinds),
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


def _kind(operand: Operand) -> str:
    if operand is None or isinstance(operand, Tensor):
        return "-" if operand is None else "t"
    return ">" if operand == inf else "<" if operand == -inf else "n" if operand == operand else "?"


def _from_arguments(
    tensors: Sequence[Tensor], numbers: Sequence[float], kinds: str, *settings: Any
) -> tuple[Statement, list[Operand]]:
    objective_name, usage_name, labels, sense, method, backend, on_failure, dtype, resolution, num_segments = settings
    supplies: dict[str, Any] = {"t": iter(tensors), "n": map(float, numbers)}
    operands = [_SPELLED[kind] if kind in _SPELLED else next(supplies[kind]) for kind in kinds]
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
_TAGS = [getattr(torch.Tag, name) for name in ("pt2_compliant_tag", "cudagraph_unsafe") if hasattr(torch.Tag, name)]

# Not `custom_op`: its autograd rule refuses `torch.func.grad`, and silently drops tangents.
_library = torch.library.Library("torch_conrap", "DEF")
_library.define(f"solve({_ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor)", tags=_TAGS)
_library.define(
    f"solve_backward(Tensor[] answer, Tensor[] cotangents, bool[] wanted, {_ARGUMENTS}) -> Tensor[]", tags=_TAGS
)


@torch.library.impl(_library, "solve", "CompositeExplicitAutograd")
def _(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(dispatch.run(Problem(*_from_arguments(*arguments))))


def empty_answer(problem: Problem) -> Answer:
    """Return an answer with the right shapes and no values."""
    real, device, each = problem.statement.dtype, problem.device, problem.per_problem_shape
    layouts = ((problem.shape, real), (each, real), (each, torch.int64), (each, torch.int64))
    return Answer(*[torch.empty(shape, dtype=dtype, device=device) for shape, dtype in layouts])


@torch.library.register_fake("torch_conrap::solve", lib=_library)
def _(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(empty_answer(Problem(*_from_arguments(*arguments))))


@torch.library.register_vmap("torch_conrap::solve", lib=_library)
def _(info: Any, in_dims: Any, *arguments: Any) -> Any:
    kinds, dims = arguments[2], iter(in_dims[0])
    mapped = [next(dims) if kind == "t" else None for kind in kinds]
    return tuple(solve_mapped(call, *_from_arguments(*arguments), mapped, info.batch_size)), (0, 0, 0, 0)


@torch.library.impl(_library, "solve", "Autograd")
def _(*arguments: Any) -> tuple[Tensor, ...]:
    statement, operands = _from_arguments(*arguments)
    with pytorch_state.at_one_level():
        return saving.apply_exactly(_Differentiable.apply, statement, *operands)


class _Differentiable(backward.BothModes, pytorch_state.OneLevelFunction):
    @staticmethod
    def forward(statement: Statement, *operands: Operand) -> tuple[Tensor, ...]:
        if pytorch_state.MISSING:
            return tuple(dispatch.run(Problem(statement, operands)))
        with pytorch_state.below_autograd():
            return tuple(call(statement, operands))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Any, ...]:
        (problem, answer), wanted = backward.restore(ctx, ctx.saved_tensors), ctx.needs_input_grad[1:]
        is_traced = not (
            pytorch_state.hold_memory([answer.x]) or pytorch_state.is_transformed() or pytorch_state.is_forward_mode()
        )
        if not (is_traced and backward.may_fuse(problem) and cotangents[0] is not None):
            return None, *backward.run(problem, answer, wanted, cotangents[0], cotangents[1])
        # In a traced graph too, the fused kernel beats what a compiler makes of the rule.
        tensors, *settings = to_arguments(problem.statement, problem.operands)
        results, seeds, tensors = (
            [x.detach() for x in group if x is not None] for group in (answer[:3], cotangents[:2], tensors)
        )
        found = iter(torch.ops.torch_conrap.solve_backward(results, seeds, list(wanted), tensors, *settings))
        return None, *[next(found) if flag else None for flag in wanted]


@torch.library.impl(_library, "solve_backward", "CPU")
def _(answer: Sequence[Tensor], cotangents: Sequence[Tensor], wanted: Sequence[bool], *arguments: Any) -> list[Tensor]:
    problem, (x, multiplier, status), seeds = Problem(*_from_arguments(*arguments)), answer, [*cotangents, None]
    with torch.no_grad():
        gradients = backward.run(problem, Answer(x, multiplier, status, status), wanted, seeds[0], seeds[1])
    return [gradient for gradient in gradients if gradient is not None]


@torch.library.register_fake("torch_conrap::solve_backward", lib=_library)
def _(answer: Sequence[Tensor], cotangents: Sequence[Tensor], wanted: Sequence[bool], *arguments: Any) -> list[Tensor]:
    likes = [answer[1] if at == BUDGET else answer[0] for at, flag in enumerate(wanted, -len(wanted)) if flag]
    return [like.new_empty(like.shape) for like in likes]
