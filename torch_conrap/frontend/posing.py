"""From the arguments of a call to a validated problem, and from its results back to the caller's layout."""

from collections.abc import Mapping
from math import inf
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.backends import dispatch
from torch_conrap.distributed import agreement
from torch_conrap.distributed.meshes import MeshLayout
from torch_conrap.errors import check_choice
from torch_conrap.frontend import known_calls
from torch_conrap.frontend.arguments import Arguments
from torch_conrap.frontend.options import check_option_names
from torch_conrap.integration import autograd
from torch_conrap.methods import naming
from torch_conrap.problem.axes import Axes
from torch_conrap.problem.problem import SEGMENTS, Answer, Operand, Problem, Statement
from torch_conrap.problem.shards import share
from torch_conrap.terms import Linear, Term
from torch_conrap.terms.base import is_built_in


class Posed(NamedTuple):
    """A validated batch of problems, and the way back to the caller's layout and type."""

    statement: Statement
    operands: list[Operand]
    axes: Axes
    dtype: torch.dtype
    mesh: MeshLayout | None = None

    def problem(self) -> Problem:
        """Return the problem."""
        return Problem(self.statement, self.operands)

    def restated(self, **changes: Operand) -> "Posed":
        """Return the problem with another ``lower``, ``upper`` or ``budget``, given with the problem's axis last."""
        operands = list(self.operands)
        for name, operand in changes.items():
            operands[self.statement.names.index(name)] = operand
        return Posed(self.statement, operands, self.axes, self.dtype, self.mesh)

    def solve(self) -> Answer:
        """Solve, differentiably."""
        if self.mesh is not None and self.statement.on_failure == "raise":
            return self.mesh.failing_together(lambda: autograd.solve(self.statement, self.operands))
        return autograd.solve(self.statement, self.operands)

    def minimiser(self) -> Tensor:
        """Solve, and return ``x`` as the caller expects it."""
        return self.restore(self.solve().x)

    def restore(self, x: Tensor) -> Tensor:
        """Return a value per entry in the caller's layout and type."""
        x = self.axes.restore(x if x.dtype == self.dtype else x.to(self.dtype))
        return x if self.mesh is None else self.mesh.wrap(x)

    def restore_per_problem(self, value: Tensor) -> Tensor:
        """Return a value per problem in the caller's layout and type."""
        value = self.axes.restore_per_problem(value.to(self.dtype) if value.is_floating_point() else value)
        return value if self.mesh is None else self.mesh.wrap_per_problem(value)


def pose(
    objective: Term,
    budget: Any,
    options: Mapping[str, Any],
    *,
    usage: Term | None = None,
    sense: str = "==",
    lower: Any = -inf,
    upper: Any = inf,
    labels: Mapping[str, str] | None = None,
) -> Posed:
    """Validate a call. ``labels`` maps the names of operands to those of the caller's arguments, where they differ."""
    group = options.get("group")
    call = (objective, Linear(1.0) if usage is None else usage, (lower, upper, budget), options, labels or {})
    if group is None:
        posed = _pose_local(call, sense, options) if torch.compiler.is_compiling() else _recall(call, sense, options)
        if posed is not None:
            return posed
    if torch.compiler.is_compiling():
        from torch_conrap.integration.graph_break import run_eagerly

        return run_eagerly(_pose_distributed, call, sense, options)
    return _pose_distributed(call, sense, options)


def _pose_local(call: tuple[Any, ...], sense: str, options: Mapping[str, Any]) -> Posed | None:
    """Pose a problem that one process holds. Return None for DTensors."""
    arguments = Arguments(*call)
    return None if arguments.has_dtensor else _spread(_arrange(arguments, sense, options), arguments)


def _recall(call: tuple[Any, ...], sense: str, options: Mapping[str, Any]) -> Posed | None:
    """Do as ``_pose_local``, but validate each kind of call once."""
    objective, usage, (lower, upper, budget), _, labels = call
    if not (is_built_in(type(objective)) and is_built_in(type(usage))) or pytorch_state.is_recording():
        return _pose_local(call, sense, options)
    given = [*vars(objective).values(), *vars(usage).values(), lower, upper, options.get("mask"), budget]
    key = known_calls.key(
        (type(objective), type(usage), *options, *labels.values()), [*given, sense, *options.values()]
    )
    known = known_calls.recall(key, given)
    if known is not None:
        operands, (statement, axes, dtype) = known
        return Posed(statement, operands, axes, dtype)
    posed = _pose_local(call, sense, options)
    if posed is not None:
        known_calls.remember(key, given, posed.operands, (posed.statement, posed.axes, posed.dtype))
    return posed


def _arrange(arguments: Arguments, sense: str, options: Mapping[str, Any], group: Any = None) -> Posed:
    """Check the options, and bring the problem's axis last."""
    check_option_names(options)
    check_choice("sense", sense, ("==", "<=", ">="))
    if type(arguments.usage) is not Linear and sense != "<=":
        raise ValueError(f'sense must be "<=" with a nonlinear usage, or the problem is not convex; got {sense!r}')
    statement = Statement(
        arguments.objective.maker(),
        arguments.usage.maker(),
        arguments.names,
        arguments.labels,
        sense,
        naming.resolve(options.get("method", "auto")),
        check_choice("backend", options.get("backend", "auto"), ("auto", "numba", "torch")),
        check_choice("on_failure", options.get("on_failure", "raise"), ("raise", "nan")),
        arguments.working_dtype,
        arguments.resolution,
        arguments.axes.num_segments,
        group,
    )
    if statement.backend == "numba" and arguments.device.type != "meta":
        obstacle = dispatch.kernel_obstacle(statement, arguments.device)
        if obstacle is not None:
            raise ValueError(f'backend="numba" needs built-in terms, the default method and one CPU, got {obstacle}')
    if arguments.captures_entries and (arguments.axes.dims != (-1,) or naming.reorders_entries(statement.method)):
        raise ValueError("a custom term cannot capture a tensor of entries under this dim or method; pass it in params")
    return Posed(statement, arguments.arranged(), arguments.axes, arguments.dtype)


def _spread(posed: Posed, arguments: Arguments) -> Posed:
    """Hand each entry its problem's value of parameters such as alpha, where broadcasting does not already."""
    statement, operands = posed.statement, posed.operands
    if statement.num_segments is None and statement.group is None:
        return posed
    for at in arguments.per_problem_parameters():
        if isinstance(value := operands[at], Tensor):
            if statement.group is not None:
                value = share(value, statement.group)
            if isinstance(ids := operands[SEGMENTS], Tensor) and value.shape[-1] != 1:
                # An id out of range is left for the solver to report.
                value = value.index_select(-1, ids.clamp(0, value.shape[-1] - 1))
            operands[at] = value
    return posed


def _pose_distributed(call: tuple[Any, ...], sense: str, options: Mapping[str, Any]) -> Posed:
    """Pose this rank's part of a problem that a process group or DTensors split."""
    group, mesh = options.get("group"), None
    if group is None:
        arguments = Arguments(*call)
        mesh = arguments.localise()
        group = mesh.group
        if group is None:
            return _spread(_arrange(arguments, sense, options), arguments)._replace(mesh=mesh)
    else:
        agreement.check_group(group)
        with agreement.announcing_errors(group):
            arguments = Arguments(*call)
            if arguments.has_dtensor:
                raise ValueError("group must be left out with DTensor arguments, whose mesh already gives it")
        if arguments.ids is not None and options.get("num_segments") is None:
            arguments.axes.num_segments = agreement.count_segments(arguments.axes.num_segments or 0, group)

    with agreement.announcing_errors(group):
        posed = _arrange(arguments, sense, options, group)
        if isinstance(ids := posed.operands[SEGMENTS], Tensor):
            dispatch.check_ids(ids, arguments.axes.num_segments or 0)
    operands = agreement.agree(posed.statement, posed.operands, arguments.per_problem, arguments.surely_shared())
    return _spread(posed._replace(operands=operands, mesh=mesh), arguments)
