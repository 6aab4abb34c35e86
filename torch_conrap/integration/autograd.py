"""The ``torch.autograd.Function`` around the solver, and the choice of the way into it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.backends import dispatch
from torch_conrap.integration import backward, operators, saving
from torch_conrap.integration.vmap import solve_mapped
from torch_conrap.problem.problem import Answer, Operand, Problem, Statement


def solve(statement: Statement, operands: Sequence[Operand]) -> Answer:
    """Solve differentiably, in whatever mode PyTorch is in."""
    if torch.compiler.is_compiling():
        if operators.can_express(statement):
            return operators.call(statement, operands)
        from torch_conrap.integration.graph_break import run_eagerly

        return run_eagerly(solve, statement, operands)
    is_transformed = pytorch_state.is_transformed()
    # Neither of these two can record an `autograd.Function`.
    if (
        pytorch_state.is_jit_tracing() or (is_transformed and pytorch_state.is_functionalized())
    ) and operators.can_express(statement):
        return operators.call(statement, operands)
    if is_transformed or pytorch_state.is_forward_mode():
        return Answer(*saving.apply_exactly(_TransformableSolve.apply, statement, *operands))
    call = backward.Call(statement, operands)
    return Answer(*saving.apply_exactly(_Solve.apply, call, *[operands[at] for at in call.places]))


def _forward(problem: Problem, tensors: Sequence[Operand]) -> Answer:
    if pytorch_state.is_recording() or not pytorch_state.hold_memory(tensors):
        if operators.can_express(problem.statement):
            return operators.call(problem.statement, problem.operands)
        if problem.device.type == "meta":
            return operators.empty_answer(problem)
        with pytorch_state.outside_jit_trace():
            return dispatch.run(Problem(problem.statement, problem.operands))
    return dispatch.run(problem)


class _Solve(torch.autograd.Function):
    """Reverse mode only, with as few inputs and outputs as can be: each costs microseconds in every call."""

    @staticmethod
    def forward(ctx: Any, call: backward.Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        answer, ctx.call = _forward(call.problem(tensors), tensors), call
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*answer[:3], *tensors)
        return tuple(answer)

    @staticmethod
    def backward(
        ctx: Any, x_cotangent: Tensor | None, multiplier_cotangent: Tensor | None, *_: None
    ) -> tuple[Any, ...]:
        (x, multiplier, status, *tensors), call = ctx.saved_tensors, ctx.call
        wanted = [False] * len(call.numbers)
        for at, flag in zip(call.places, ctx.needs_input_grad[1:], strict=True):
            wanted[at] = flag
        answer = Answer(x, multiplier, status, status)
        gradients = backward.run(call.problem(tensors), answer, wanted, x_cotangent, multiplier_cotangent)
        return None, *[gradients[at] for at in call.places]


class _TransformableSolve(backward.BothModes, torch.autograd.Function):
    """The same for ``torch.func`` and forward mode."""

    @staticmethod
    def forward(statement: Statement, *operands: Operand) -> tuple[Tensor, ...]:
        return tuple(_forward(Problem(statement, operands), operands))

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[int | None], statement: Statement, *operands: Operand) -> Any:
        return tuple(solve_mapped(solve, statement, operands, in_dims[1:], info.batch_size)), (0, 0, 0, 0)
