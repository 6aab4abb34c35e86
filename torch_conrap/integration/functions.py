"""The ``torch.autograd.Function``s around the solver, and the choice of the way into it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.backends import onnx
from torch_conrap.backends.protocol import Attempt
from torch_conrap.integration import adapter, operators, rules, saving, solvers
from torch_conrap.problem import captured_tensors
from torch_conrap.problem.problem import Answer, Problem


def answer_of(problem: Problem) -> Answer:
    """Solve differentiably, in whatever mode PyTorch is in."""
    if torch.compiler.is_compiling():
        if pytorch_state.is_onnx_export():
            return onnx.answer_of(problem)
        if operators.can_express(problem.statement):
            return solvers.through_operator(problem)
        from torch_conrap.integration.graph_break import run_eagerly

        return run_eagerly(answer_of, problem)
    is_jit_tracing = pytorch_state.is_jit_tracing()
    if is_jit_tracing and pytorch_state.is_onnx_export():
        raise NotImplementedError(
            "torch_conrap exports to ONNX only with dynamo=True, got dynamo=False, whose tracer cannot record the "
            "solver's loops. Call torch.onnx.export(..., dynamo=True)."
        )
    is_transformed = pytorch_state.is_transformed()
    # Neither of these two can record an `autograd.Function`.
    needs_operator = is_jit_tracing or (is_transformed and pytorch_state.is_functionalized())
    if needs_operator and operators.can_express(problem.statement):
        return solvers.through_operator(problem)
    if _is_untracked(problem):
        with torch.set_grad_enabled(False):
            return _run(problem).answer
    outline, tensors = adapter.split(problem)
    function = _TransformableSolve if is_transformed or pytorch_state.is_forward_mode() else _Solve
    return Answer._make(saving.apply_exactly(function.apply, outline, *tensors))


def _is_untracked(problem: Problem) -> bool:
    """Tell whether nothing needs a Function, which costs as much as a small solve."""
    tensors = [x for x in problem.operands.values() if not (x is None or isinstance(x, float))]
    if torch.is_grad_enabled() and any([x.requires_grad for x in tensors]):  # noqa: C419
        return False
    return pytorch_state.is_plain_eager(*tensors)


def _forward(problem: Problem, tensors: Sequence[Tensor]) -> Attempt:
    if not pytorch_state.is_recording() and pytorch_state.hold_memory(tensors):
        return _run(problem)
    if operators.can_express(problem.statement):
        return Attempt(solvers.through_operator(problem), 0)
    if problem.device.type == "meta":
        return Attempt(problem.empty_answer(), 0)
    with pytorch_state.outside_jit_trace():
        return _run(Problem(problem.statement, problem.operands))


def _run(problem: Problem) -> Attempt:
    with captured_tensors.following(problem):
        return solvers.run(problem)


def _solve_task(problem: Problem) -> Answer:
    """Solve a task of the backward rule. Its ``jvp`` starts a transform, which the operator's own rule may not."""
    return answer_of(problem) if pytorch_state.is_transformed() else solvers.solve_task(problem)


class _Solve(torch.autograd.Function):
    """Reverse mode only, which spares the microseconds that ``setup_context`` costs in every call."""

    @staticmethod
    def forward(ctx: rules.Context, outline: adapter.Outline, *tensors: Tensor) -> tuple[Tensor, ...]:
        answer, _, workspace = _forward(outline.joined(tensors), tensors)
        ctx.outline = outline
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(answer.x, answer.multiplier, answer.status, *tensors, *workspace)
        return tuple(answer)

    @staticmethod
    def backward(
        ctx: rules.Context, x_cotangent: Tensor | None, multiplier_cotangent: Tensor | None, *_: None
    ) -> tuple[Tensor | None, ...]:
        x, multiplier, status, *others = ctx.saved_tensors
        outline = ctx.outline
        count = len(outline.names)
        wanted = outline.flagged(ctx.needs_input_grad[1:])
        problem = outline.joined(others[:count])
        answer = Answer(x, multiplier, status, status)
        return None, *outline.in_order(
            rules.pull_back(problem, answer, wanted, x_cotangent, multiplier_cotangent, others[count:], _solve_task)
        )


class _TransformableSolve(rules.BothModes, torch.autograd.Function):
    """The same for ``torch.func`` and forward mode."""

    @staticmethod
    def forward(outline: adapter.Outline, *tensors: Tensor) -> tuple[Tensor, ...]:
        x, *others = _forward(outline.joined(tensors), tensors).answer
        return x.contiguous(), *others

    @staticmethod
    def setup_context(
        ctx: rules.Context, inputs: tuple[adapter.Outline, *tuple[Tensor, ...]], output: tuple[Tensor, ...]
    ) -> None:
        rules.BothModes.setup_context(ctx, inputs, output)
        ctx.minimiser = _solve_task

    @staticmethod
    def vmap(info: rules.MapInfo, in_dims: Sequence[int | None], outline: adapter.Outline, *tensors: Tensor) -> object:
        return rules.mapped(answer_of, outline, tensors, in_dims[1:], info.batch_size)
