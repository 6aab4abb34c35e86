"""The solver as a PyTorch operator, for compilers, tracers and tensors without memory.

Exported programs store calls to it, so its name and the meaning of its arguments never change.
A new argument goes last, with a default. See docs/architecture.md.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.integration import adapter, rules, saving, solvers
from torch_conrap.problem.coupling import holds_ids
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.statement import Statement


def can_express(statement: Statement) -> bool:
    """Tell whether the operator's arguments can hold a statement."""
    return statement.can_compile() and statement.group is None and not pytorch_state.MISSING


# A failure is found by reading a value back, which a CUDA graph cannot do.
TAGS = [torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe]

# Not `custom_op`: its autograd rule refuses `torch.func.grad`, and silently drops tangents.
_library = torch.library.Library("torch_conrap", "DEF")
_library.define(f"solve({adapter.SCHEMA}) -> (Tensor, Tensor, Tensor, Tensor)", tags=TAGS)
_library.define(
    f"solve_backward(Tensor[] answer, Tensor[] cotangents, bool[] wanted, {adapter.SCHEMA}) -> Tensor[]", tags=TAGS
)


def _run(problem: Problem) -> tuple[Tensor, ...]:
    return tuple(field.contiguous() for field in solvers.run(problem).answer)


@torch.library.impl(_library, "solve", "CompositeExplicitAutograd")
def _(*arguments: object) -> tuple[Tensor, ...]:
    return _run(adapter.from_arguments(arguments))


@torch.library.register_fake("torch_conrap::solve", lib=_library)
def _(*arguments: object) -> tuple[Tensor, ...]:
    return tuple(adapter.from_arguments(arguments).empty_answer())


@torch.library.register_vmap("torch_conrap::solve", lib=_library)
def _(info: rules.MapInfo, in_dims: Sequence[Sequence[int | None]], *arguments: object) -> object:
    return rules.mapped(
        solvers.through_operator, *adapter.split(adapter.from_arguments(arguments)), in_dims[0], info.batch_size
    )


@torch.library.impl(_library, "solve", "Batched")
def _(*arguments: object) -> tuple[Tensor, ...]:
    outline, tensors = adapter.split(adapter.from_arguments(arguments))

    def mapped(batches: list[Tensor]) -> tuple[Tensor, ...]:
        dims = [None if holds_ids(name) else 0 for name in outline.names]
        own = [each[0] if dim is None else each for each, dim in zip(batches, dims, strict=True)]
        return rules.mapped(solvers.through_operator, outline, own, dims, max(map(len, batches)))[0]

    return tuple(pytorch_state.outside_old_vmap(mapped, tensors))


@torch.library.impl(_library, "solve", "Autograd")
def _(*arguments: object) -> tuple[Tensor, ...]:
    outline, tensors = adapter.split(adapter.from_arguments(arguments))
    with pytorch_state.at_one_level():
        return saving.apply_exactly(_Differentiable.apply, outline, *tensors)


class _Differentiable(rules.BothModes, pytorch_state.OneLevelFunction):
    @staticmethod
    def forward(outline: adapter.Outline, *tensors: Tensor) -> tuple[Tensor, ...]:
        if pytorch_state.MISSING:
            return _run(outline.joined(tensors))
        with pytorch_state.below_autograd():
            return tuple(solvers.through_operator(outline.joined(tensors)))

    @staticmethod
    def backward(ctx: rules.Context, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        outline = ctx.outline
        x_cotangent, multiplier_cotangent, *_ = cotangents
        problem, answer = rules.restore(outline, ctx.saved_tensors)
        wanted = outline.flagged(ctx.needs_input_grad[1:])
        if x_cotangent is None or not _may_trace_a_kernel(problem, answer):
            return None, *outline.in_order(rules.pull_back(problem, answer, wanted, x_cotangent, multiplier_cotangent))
        given = adapter.to_arguments(problem)
        results, seeds, tensors = (
            [x.detach() for x in group if x is not None]
            for group in (
                (answer.x, answer.multiplier, answer.status),
                (x_cotangent, multiplier_cotangent),
                given.tensors,
            )
        )
        flags = adapter.flags_of(problem.statement, wanted)
        found = torch.ops.torch_conrap.solve_backward(results, seeds, flags, *given._replace(tensors=tensors))
        return None, *outline.in_order(dict(zip(wanted, found, strict=True)))


def _may_trace_a_kernel(problem: Problem, answer: Answer) -> bool:
    """In a traced graph too, a fused kernel beats what a compiler makes of the rule."""
    is_eager = (
        pytorch_state.hold_memory([answer.x]) or pytorch_state.is_transformed() or pytorch_state.is_forward_mode()
    )
    return not (is_eager or torch.is_grad_enabled()) and solvers.gains_by_reading(problem)


@torch.library.impl(_library, "solve_backward", "CompositeExplicitAutograd")
def _(
    results: Sequence[Tensor], cotangents: Sequence[Tensor], flags: Sequence[bool], *arguments: object
) -> list[Tensor]:
    problem = adapter.from_arguments(arguments)
    x, multiplier, status = results
    wanted = adapter.names_of(problem.statement, flags)
    x_cotangent, multiplier_cotangent, *_ = (*cotangents, None)
    with torch.no_grad():
        found = rules.pull_back(
            problem, Answer(x, multiplier, status, status), wanted, x_cotangent, multiplier_cotangent
        )
    return [found[name].contiguous() for name in wanted]


@torch.library.register_fake("torch_conrap::solve_backward", lib=_library)
def _(
    results: Sequence[Tensor], cotangents: Sequence[Tensor], flags: Sequence[bool], *arguments: object
) -> list[Tensor]:
    problem = adapter.from_arguments(arguments)
    return [
        results[0].new_empty(solvers.gradient_shape(problem, name))
        for name in adapter.names_of(problem.statement, flags)
    ]


# A copy that a compiler keeps. It would drop a `clone`, and read the original again in the backward pass.
_library.define("snapshot(Tensor value) -> Tensor", tags=[torch.Tag.pt2_compliant_tag])
_library.impl("snapshot", torch.clone, "CompositeExplicitAutograd")
