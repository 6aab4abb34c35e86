"""What the ``autograd.Function``s share: keeping a call, and choosing the form of the backward rule."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_conrap import pytorch_state
from torch_conrap.backends import dispatch
from torch_conrap.formulas import gradients
from torch_conrap.problem.problem import Answer, Operand, Problem, Statement


class Call:
    """A call without its tensors, which autograd keeps itself."""

    __slots__ = ("numbers", "places", "statement")

    def __init__(self, statement: Statement, operands: Sequence[Operand]) -> None:
        self.statement, self.numbers = statement, list(operands)
        self.places = [at for at, operand in enumerate(operands) if operand is not None and type(operand) is not float]
        for at in self.places:
            self.numbers[at] = None

    def __repr__(self) -> str:
        return "solve"  # `torch.jit.trace` compares two traces as text

    def problem(self, tensors: Sequence[Tensor]) -> Problem:
        """Return the problem with its tensors back in place."""
        operands = self.numbers.copy()
        for at, tensor in zip(self.places, tensors, strict=True):
            operands[at] = tensor
        return Problem(self.statement, operands)


def may_fuse(problem: Problem) -> bool:
    """Tell whether a kernel can serve. It builds no graph, so it cannot for second derivatives."""
    return not torch.is_grad_enabled() and dispatch.uses_kernels(problem)


def run(
    problem: Problem,
    answer: Answer,
    wanted: Sequence[bool],
    x_cotangent: Tensor | None,
    multiplier_cotangent: Tensor | None,
) -> list[Tensor | None]:
    """Return the gradient of each wanted operand."""
    problem.require_storage(answer, x_cotangent, multiplier_cotangent)
    if x_cotangent is None:
        if multiplier_cotangent is None:
            return [None] * len(wanted)
        x_cotangent = answer.x.new_zeros(()).expand(problem.shape)
    fused = may_fuse(problem) and pytorch_state.is_plain_eager(answer.x, x_cotangent, multiplier_cotangent)
    rule = dispatch.kernels().pull_back if fused else gradients.pull_back
    return rule(problem, answer, wanted, x_cotangent, multiplier_cotangent)


class BothModes:
    """The rules of a Function from ``(statement, *operands)`` to the fields of an ``Answer``."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        statement, *operands = inputs
        ctx.call = Call(statement, operands)
        ctx.set_materialize_grads(False)
        saved = (*output, *[operands[at] for at in ctx.call.places])
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Any, ...]:
        return None, *run(*restore(ctx, ctx.saved_tensors), ctx.needs_input_grad[1:], cotangents[0], cotangents[1])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        with pytorch_state.tracking_outer_tangents():
            problem, answer = restore(ctx, [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors])
            x, multiplier = gradients.push_forward(problem, answer, tangents[1:])
            return x, multiplier.expand_as(answer.multiplier), None, None


def restore(ctx: Any, saved: Sequence[Tensor]) -> tuple[Problem, Answer]:
    """Return what ``BothModes`` has saved."""
    return ctx.call.problem(saved[4:]), Answer(*saved[:4])
