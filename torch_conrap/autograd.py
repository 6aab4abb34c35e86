"""The ``torch.autograd.Function`` around the solver, and the choice of the way into it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_conrap import backends, backward, derivatives, library, modes
from torch_conrap.batching import solve_mapped
from torch_conrap.problem import Answer, Operand, Problem, Statement


def solve(statement: Statement, operands: Sequence[Operand]) -> Answer:
    """Solve differentiably, in whatever mode PyTorch is in."""
    if torch.compiler.is_compiling():
        if library.can_express(statement):
            return library.call(statement, operands)
        from torch_conrap.graph_break import run_eagerly

        return run_eagerly(solve, statement, operands)
    if modes.is_transformed() or modes.is_forward_mode():
        return Answer(*_TransformableSolve.apply(statement, *operands))
    return Answer(*_Solve.apply(statement, *operands))


def _forward(statement: Statement, operands: Sequence[Operand]) -> tuple[Tensor, ...]:
    if (modes.is_recording() or not modes.hold_memory(operands)) and library.can_express(statement):
        return tuple(library.call(statement, operands))
    problem = Problem(statement, operands)
    return tuple(library.empty_answer(problem) if problem.device.type == "meta" else backends.run(problem))


def _save(ctx: Any, statement: Statement, operands: Sequence[Operand], output: tuple[Tensor, ...]) -> list[Any]:
    ctx.statement = statement
    ctx.numbers = [None if isinstance(operand, Tensor) else operand for operand in operands]
    ctx.set_materialize_grads(False)
    saved = [*[operand if isinstance(operand, Tensor) else None for operand in operands], *output[:3]]
    ctx.save_for_backward(*saved)
    return saved


def _restore(ctx: Any, saved: Sequence[Any]) -> tuple[Problem, Answer]:
    *tensors, x, multiplier, status = saved
    operands = [number if tensor is None else tensor for tensor, number in zip(tensors, ctx.numbers, strict=True)]
    return Problem(ctx.statement, operands), Answer(x, multiplier, status, status)


def _backward(ctx: Any, x_cotangent: Tensor | None, multiplier_cotangent: Tensor | None, *_: Any) -> tuple[Any, ...]:
    problem, answer = _restore(ctx, ctx.saved_tensors)
    return None, *backward.run(problem, answer, ctx.needs_input_grad[1:], x_cotangent, multiplier_cotangent)


class _Solve(torch.autograd.Function):
    """Reverse mode only. This older style of Function costs a quarter as much per call as the one below."""

    @staticmethod
    def forward(ctx: Any, statement: Statement, *operands: Operand) -> tuple[Tensor, ...]:
        output = _forward(statement, operands)
        _save(ctx, statement, operands, output)
        return output

    backward = staticmethod(_backward)


class _TransformableSolve(torch.autograd.Function):
    """For ``torch.func`` and forward mode."""

    @staticmethod
    def forward(statement: Statement, *operands: Operand) -> tuple[Tensor, ...]:
        return _forward(statement, operands)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_forward(*_save(ctx, inputs[0], inputs[1:], output))

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        with modes.tracking_outer_tangents():
            saved = [None if tensor is None else forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]
            problem, answer = _restore(ctx, saved)
            x, multiplier = derivatives.push_forward(problem, answer, tangents)
            return x, multiplier.expand_as(answer.multiplier), None, None

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[int | None], statement: Statement, *operands: Operand) -> Any:
        return tuple(solve_mapped(solve, statement, operands, in_dims[1:], info.batch_size)), (0, 0, 0, 0)
