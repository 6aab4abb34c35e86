"""The one place that tells apart a problem with one budget, a coupled one, one in whole numbers and one with tables."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_conrap import whole
from torch_conrap.backends import dispatch, whole_numbers
from torch_conrap.backends.protocol import Attempt
from torch_conrap.coupled import explanations, router
from torch_conrap.coupled.backward import gradients as coupled_gradients
from torch_conrap.coupled.backward.tasks import Minimiser
from torch_conrap.errors import Status
from torch_conrap.formulas import gradients, wide_multiplier
from torch_conrap.integration import adapter, holdings
from torch_conrap.methods.naming import WholeNumbers
from torch_conrap.problem import known_answers, tables
from torch_conrap.problem.coupling import role_of
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.reductions import extremes
from torch_conrap.tables import cutting_planes


def run(problem: Problem) -> Attempt:
    """Solve a batch, without regard to gradients."""
    if known_answers.is_answered(problem):
        return Attempt(known_answers.answer_in(problem), 0)
    return holdings.checked(_run, problem)


def _run(problem: Problem) -> Attempt:
    if tables.has_tables(problem):
        return cutting_planes.run(problem, _run)
    if problem.statement.coupling is not None:
        return _run_coupled(problem)
    method = problem.statement.method
    return whole_numbers.run(problem, method) if isinstance(method, WholeNumbers) else dispatch.run(problem)


def _run_coupled(problem: Problem) -> Attempt:
    coupling = problem.statement.coupling
    assert coupling is not None
    for at, limit in enumerate(coupling.limits):
        if limit.kind == "segments":
            role = role_of(at)
            label = f"the segments of {coupling.caption(at).title(role)}"
            dispatch.check_ids(problem.named(f"{role}:segments"), problem.named(f"{role}:at_most").shape[-1], label, -1)
    if isinstance(method := problem.statement.method, WholeNumbers):
        answer, explain = whole.answer_of(problem, method), whole.explanations.explain
    else:
        answer, explain = router.answer_of(problem), explanations.explain
    worst = max(extremes(answer.status))
    if worst >= Status.INFEASIBLE and problem.statement.on_failure != "nan":
        raise explain(problem, answer.status)
    return Attempt(answer, worst)


def through_operator(problem: Problem) -> Answer:
    """Solve through the operator, which works in every mode of PyTorch."""
    return Answer(*torch.ops.torch_conrap.solve(*adapter.to_arguments(problem)))


def solve_task(problem: Problem) -> Answer:
    """Solve a task of the backward rule. One with a term that the operator cannot hold needs no gradient."""
    return through_operator(problem) if problem.statement.can_compile() else router.answer_of(problem)


def pull_back(
    problem: Problem,
    answer: Answer,
    wanted: tuple[str, ...],
    cotangents: gradients.Cotangents,
    workspace: Sequence[Tensor],
    minimiser: Minimiser,
    *,
    may_use_kernel: bool,
) -> dict[str, Tensor]:
    """Return the gradient of each wanted operand, in ``gradient_shape``."""
    problem = known_answers.without_answer(problem)
    if problem.statement.coupling is not None:
        return coupled_gradients.pull_back(
            problem, answer, wanted, cotangents, minimiser, may_use_kernel=may_use_kernel
        )
    backend = dispatch.backend_for(problem.statement, problem.device) if may_use_kernel else dispatch.TENSORS
    if wide_multiplier.is_needed(problem, answer.multiplier, is_widened=backend is dispatch.BACKENDS["numba"]):
        return wide_multiplier.pull_back(problem, answer, wanted, cotangents)
    return backend.pull_back(problem, answer, wanted, cotangents, workspace)


def gradient_shape(problem: Problem, name: str) -> Sequence[int]:
    """Return the shape of an operand's gradient, which autograd sums down to the operand's own."""
    if problem.statement.coupling is not None:
        return problem.named(name).shape
    return problem.per_problem_shape if name == "budget" else problem.shape


def push_forward(
    problem: Problem, answer: Answer, tangents: Mapping[str, Tensor], minimiser: Minimiser
) -> tuple[Tensor, Tensor]:
    """Return the tangents of ``x`` and of the multipliers."""
    problem = known_answers.without_answer(problem)
    if problem.statement.coupling is not None:
        return coupled_gradients.push_forward(problem, answer, tangents, minimiser)
    if wide_multiplier.is_needed(problem, answer.multiplier, is_widened=False):
        return wide_multiplier.push_forward(problem, answer, tangents)
    return gradients.push_forward(problem, answer, tangents)


def gains_by_reading(problem: Problem) -> bool:
    """Tell whether the backward pass is better left out of a traced graph, to run on real tensors."""
    statement = problem.statement._replace(num_segments=None)  # a symbolic count has no hash
    return statement.coupling is not None or dispatch.backend_for(statement, problem.device) is not dispatch.TENSORS
