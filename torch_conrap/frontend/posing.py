"""From the arguments of a call to a valid problem, and from that to its answer."""

from collections.abc import Mapping
from math import inf

import torch
from torch import Tensor

from torch_conrap.backends import dispatch
from torch_conrap.distributed import agreement
from torch_conrap.errors import check_choice
from torch_conrap.frontend import known_calls
from torch_conrap.frontend.arguments import Arguments
from torch_conrap.frontend.options import check_option_names
from torch_conrap.frontend.request import Request
from torch_conrap.integration import functions, tables
from torch_conrap.methods import naming
from torch_conrap.problem.axes import Layout, Mesh
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.shards import share
from torch_conrap.problem.statement import Group, Statement
from torch_conrap.problem.tables import has_tables
from torch_conrap.terms import Linear, Term


def pose(
    objective: Term,
    budget: object,
    options: Mapping[str, object],
    *,
    usage: Term | None = None,
    sense: str = "==",
    lower: object = -inf,
    upper: object = inf,
    labels: Mapping[str, str] | None = None,
    offers_nan: bool = True,
    keeps_half: bool = False,
) -> Problem:
    """Validate a call. The arguments are those of a ``Request``."""
    usage = Linear(1.0) if usage is None else usage
    request = Request(objective, usage, lower, upper, budget, sense, options, labels or {}, offers_nan, keeps_half)
    is_compiling = torch.compiler.is_compiling()
    if options.get("group") is None:
        problem = _pose_local(request) if is_compiling else known_calls.recalled(request, _pose_local)
        if problem is not None:
            return problem
    if is_compiling:
        from torch_conrap.integration.graph_break import run_eagerly

        return run_eagerly(_pose_distributed, request)
    return _pose_distributed(request)


def answer_of(problem: Problem) -> Answer:
    """Solve, differentiably."""
    if has_tables(problem):
        return tables.answer_of(problem)
    mesh = None if problem.layout is None else problem.layout.mesh
    if mesh is not None and problem.statement.on_failure != "nan":
        return mesh.failing_together(lambda: functions.answer_of(problem))
    return functions.answer_of(problem)


def minimiser(problem: Problem) -> Tensor:
    """Solve, and return ``x`` as the caller expects it."""
    return problem.restore(answer_of(problem).x)


def _pose_local(request: Request) -> Problem | None:
    """Pose a problem that one process holds. Return None for DTensors."""
    arguments = Arguments(request)
    return None if arguments.has_dtensor else _spread(arranged(request, arguments), arguments)


def arranged(request: Request, arguments: Arguments, group: Group = None, mesh: Mesh | None = None) -> Problem:
    """Check the options, and bring the problem's axis last."""
    options = request.options
    sense = request.sense
    check_option_names(options)
    check_choice("sense", sense, ("==", "<=", ">="))
    if type(arguments.usage) is not Linear and sense != "<=":
        raise ValueError(f'sense must be "<=" with a nonlinear usage, or the problem is not convex; got {sense!r}')
    method = naming.resolve(options.get("method", "auto"))
    on_failure = check_choice("on_failure", options.get("on_failure", "raise"), ("raise", "nan"))
    statement = Statement(
        arguments.objective.maker(),
        arguments.usage.maker(),
        arguments.names,
        tuple([label for name, label in arguments.labels.items() if name not in ("warm_start", "segments")]),
        sense,
        method,
        check_choice("backend", options.get("backend", "auto"), ("auto", *dispatch.BACKENDS)),
        on_failure if request.offers_nan else "always raise",
        arguments.working_dtype,
        arguments.resolution,
        arguments.axes.num_segments,
        group,
    )
    if statement.backend != "auto" and arguments.device.type != "meta":
        obstacle = dispatch.BACKENDS[statement.backend].obstacle(statement, arguments.device)
        if obstacle is not None:
            obstacle += f" ({arguments.untraceable})" if arguments.untraceable else ""
            raise ValueError(
                f'backend="{statement.backend}" cannot take this problem, which has {obstacle}. Use "auto".'
            )
    if arguments.captures_entries and (arguments.axes.dims != (-1,) or naming.reorders_entries(method)):
        raise ValueError("a custom term cannot capture a tensor of entries under this dim or method; pass it in params")
    layout = Layout(arguments.axes, arguments.dtype, mesh, arguments.legend)
    return Problem(statement, arguments.arranged(), layout)


def _spread(problem: Problem, arguments: Arguments) -> Problem:
    """Hand each entry its problem's value of parameters such as alpha, where broadcasting does not already."""
    ids = problem.optional("segments")
    group = problem.statement.group
    spread = {}
    if ids is None and group is None:
        return problem
    for name in arguments.per_problem_parameters:
        if isinstance(value := problem.operands[name], Tensor):
            value = value if group is None else share(value, group)
            if ids is not None and value.shape[-1] != 1:
                # An id out of range is left for the solver to report.
                value = value.index_select(-1, ids.clamp(0, value.shape[-1] - 1))
            spread[name] = value
    return problem.restated(spread)


def _pose_distributed(request: Request) -> Problem:
    """Pose this rank's part of a problem that a process group or DTensors split."""
    group = request.options.get("group")
    mesh = None
    if group is None:
        arguments = Arguments(request)
        mesh = arguments.localise()
        group = mesh.group
        if group is None:
            return _spread(arranged(request, arguments, None, mesh), arguments)
    else:
        agreement.check_group(group)
        with agreement.announcing_errors(group):
            arguments = Arguments(request)
            if arguments.has_dtensor:
                raise ValueError("group must be left out with DTensor arguments, whose mesh already gives it")
        if arguments.ids is not None and request.options.get("num_segments") is None:
            arguments.axes.num_segments = agreement.count_segments(arguments.axes.num_segments or 0, group)

    with agreement.announcing_errors(group):
        problem = arranged(request, arguments, group, mesh)
        if arguments.ids is not None:
            dispatch.check_ids(arguments.ids, arguments.axes.num_segments or 0)
    return _spread(agreement.agree(problem, arguments.per_problem, arguments.surely_shared()), arguments)
