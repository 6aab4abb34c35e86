"""From the arguments of a call to a valid problem, and from that to its answer."""

from collections.abc import Mapping, Sequence
from math import inf

import torch
from torch import Tensor

from torch_conrap.backends import dispatch
from torch_conrap.distributed import agreement
from torch_conrap.errors import check_choice
from torch_conrap.frontend import conversion, known_calls
from torch_conrap.frontend.arguments import Arguments
from torch_conrap.frontend.limits import ties_of
from torch_conrap.frontend.options import Sense, check_option_names, check_options_beside_limits
from torch_conrap.frontend.request import Request
from torch_conrap.frontend.ties import Tie
from torch_conrap.integration import functions, tables
from torch_conrap.methods import naming
from torch_conrap.problem.axes import Layout, Mesh
from torch_conrap.problem.coupling import Coupling, LimitForm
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
    limits: object = (),
    ties: Sequence[Tie] = (),
    method: str = "auto",
    labels: Mapping[str, str] | None = None,
    offers_nan: bool = True,
    keeps_half: bool = False,
) -> Problem:
    """Validate a call. The arguments are those of a ``Request``, whose ``ties`` go on with those of the ``limits``."""
    ties = [*ties, *ties_of(limits)]
    terms = {"objective": objective, "usage": Linear(1.0) if usage is None else usage}
    terms.update({tie.role: tie.usage for tie in ties if tie.usage is not None})
    request = Request(terms, lower, upper, budget, sense, options, labels or {}, offers_nan, keeps_half, ties, method)
    if ties or options.get("group") is None:
        problem = known_calls.recalled(request, _pose_local)
        if problem is not None:
            return problem
    if torch.compiler.is_compiling():
        from torch_conrap.integration.graph_break import run_eagerly

        return run_eagerly(_pose_distributed, request)
    return _pose_distributed(request)


def without_budget(weights: object, usage: Term | None, sense: str) -> tuple[float, Sense]:
    """Return the budget and the sense that stand for no budget at all."""
    if sense != "==" or usage is not None or not (conversion.is_number(weights) and weights == 1):
        given = f"sense={sense!r}" if sense != "==" else "weights" if usage is None else "a usage"
        raise ValueError(f"weights, usage and sense describe the budget, but got {given} and no budget")
    return inf, "<="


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


def _pose_local(request: Request) -> known_calls.Posed | None:
    """Pose a problem that one process holds. Return None for DTensors."""
    if request.ties:
        check_options_beside_limits(request.options)
    arguments = Arguments(request)
    if arguments.has_dtensor and request.ties:
        raise ValueError("limits and solve_qp do not take DTensors; pass their full_tensor()")
    if arguments.has_dtensor:
        return None
    problem = _spread(_arranged(request, arguments), arguments)
    return problem, [(name, step) for name, each in arguments.named.items() for step in each.steps]


def _arranged(request: Request, arguments: Arguments, group: Group = None, mesh: Mesh | None = None) -> Problem:
    """Check the options, and bring the problem's axis last."""
    options = request.options
    sense = request.sense
    check_option_names(options)
    check_choice("sense", sense, ("==", "<=", ">="))
    if type(arguments.terms["usage"]) is not Linear and sense != "<=":
        raise ValueError(f'sense must be "<=" with a nonlinear usage, or the problem is not convex; got {sense!r}')
    method = naming.resolve(options.get("method", "auto"))
    on_failure = check_choice("on_failure", options.get("on_failure", "raise"), ("raise", "nan"))
    names = tuple(arguments.named)
    statement = Statement(
        arguments.terms["objective"].maker(),
        arguments.terms["usage"].maker(),
        names,
        tuple([arguments.named[name].label for name in names[: names.index("budget") + 1]]),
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
    if request.ties:
        statement = statement.changed(coupling=_coupling(request, arguments))
    return Problem(statement, arguments.arranged(), layout)


def _coupling(request: Request, arguments: Arguments) -> Coupling:
    terms = arguments.terms
    limits = [tie for tie in request.ties if tie.role != "P"]
    forms = [LimitForm(tie.kind, terms[tie.role].maker(), tuple(terms[tie.role].parameters())) for tie in limits]
    matrix = f"P:{request.ties[0].kind}" if request.ties[0].role == "P" else ""
    has_captions = any([tie.caption.name is not None or len(tie.caption.groups) > 0 for tie in limits])  # noqa: C419
    captions = tuple([tie.caption for tie in limits if has_captions])
    rounding = conversion.working_epsilon(arguments.dtype)
    return Coupling(tuple(forms), matrix, request.method, rounding, arguments.matrix_rounding, captions)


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
            return _spread(_arranged(request, arguments, None, mesh), arguments)
    else:
        agreement.check_group(group)
        with agreement.announcing_errors(group):
            arguments = Arguments(request)
            if arguments.has_dtensor:
                raise ValueError("group must be left out with DTensor arguments, whose mesh already gives it")
        if arguments.ids is not None and request.options.get("num_segments") is None:
            arguments.axes.num_segments = agreement.count_segments(arguments.axes.num_segments or 0, group)

    with agreement.announcing_errors(group):
        shared = arguments.surely_shared()
        problem = _arranged(request, arguments, group, mesh)
        if arguments.ids is not None:
            dispatch.check_ids(arguments.ids, arguments.axes.num_segments or 0)
    return _spread(agreement.agree(problem, arguments.per_problem, shared), arguments)
