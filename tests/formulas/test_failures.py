from math import inf, nan

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, f64, normal
from torch_conrap.formulas import brackets

T, ONES = tc.terms, f64([1, 1])

FAILURES = [
    (
        lambda **o: tc.project_capped_simplex(torch.zeros(4, 3), [1, 1, 1, 2], 0.5, **o),
        tc.InfeasibleError,
        r"problem \[3\] asks for sum\(x\) == 2, but its bounds allow 0 to 1.5",
    ),
    (lambda **o: tc.project_simplex(ONES, -1, sense="<=", **o), tc.InfeasibleError, "<= -1"),
    (lambda **o: tc.project_simplex(ONES, inf, **o), tc.InfeasibleError, "== inf"),
    (lambda **o: tc.project_knapsack(ONES, [0, 0], 1, sense=">=", **o), tc.InfeasibleError, r"weights \* x.*0 to 0"),
    (lambda **o: tc.project_l1_ball(ONES, -1, **o), tc.InfeasibleError, "raise the radius"),
    (lambda **o: tc.project_lp_ball(ONES, -1, p=2, **o), tc.InfeasibleError, "-1"),
    (lambda **o: tc.project_lp_ball(ONES, -1, p=inf, **o), tc.InfeasibleError, "-1"),
    (lambda **o: tc.soft_topk(ONES, 3, **o), tc.InfeasibleError, "lower the k"),
    (lambda **o: tc.solve(T.Reciprocal(ONES), 0, **o).x, tc.InfeasibleError, "infinite at that end"),
    (lambda **o: tc.solve(T.Reciprocal(ONES), 1, upper=[1, 0], **o).x, tc.InfeasibleError, "entry 1 miss the domain"),
    (lambda **o: tc.solve(T.Entropy(ONES), 1, upper=[-1, 5], **o).x, tc.InfeasibleError, "entry 0 miss the domain"),
    (lambda **o: tc.solve(T.Linear(f64([1, 2])), 1, **o).x, tc.UnboundedError, "no minimum"),
    (lambda **o: tc.solve(T.Linear(-ONES), 1, weights=[1, 0], lower=0, **o).x, tc.UnboundedError, "no minimum"),
    (lambda **o: tc.solve(T.Reciprocal(ONES), 1, sense=">=", **o).x, tc.UnboundedError, "no minimum"),
    (lambda **o: tc.solve(T.Exponential(ONES, 1), 1, weights=[1, -1], **o).x, tc.UnboundedError, "no minimum"),
    (lambda **o: tc.solve(T.Reciprocal(f64([1, 0])), 1, weights=[1, -1], **o).x, tc.UnboundedError, "no minimum"),
    (
        lambda **o: tc.solve(T.Log(ONES), 9, usage=T.Reciprocal(ONES), sense="<=", **o).x,
        tc.UnboundedError,
        "no minimum",
    ),
    (
        lambda **o: tc.project_capped_simplex(ONES, floor=[0, 2], **o),
        tc.InvalidProblemError,
        "entry 1 has floor = 2 and cap = 1",
    ),
    (lambda **o: tc.solve(T.Quadratic(ONES), 1, lower=inf, **o).x, tc.InvalidProblemError, "lower = inf"),
    (
        lambda **o: tc.solve(T.Quadratic(f64([1, -2])), 1, **o).x,
        tc.InvalidProblemError,
        "curvature must be >= 0, but is -2 at entry 1",
    ),
    (lambda **o: tc.solve(T.Power(ONES, 0.5), 1, **o).x, tc.InvalidProblemError, "exponent must be >= 1, but is 0.5"),
    (lambda **o: tc.solve(T.Log(ONES, 0), 1, **o).x, tc.InvalidProblemError, "shift must be > 0 where gain is 0"),
    (lambda **o: tc.project_l1_ball(ONES, weights=[1, -1], **o), tc.InvalidProblemError, "weights must be >= 0"),
    (lambda **o: tc.entmax(ONES, 0.5, **o), tc.InvalidProblemError, "alpha must be >= 1, but is 0.5"),
    (lambda **o: tc.normmax(ONES, 1.0, **o), tc.InvalidProblemError, "alpha must be > 1"),
    (lambda **o: tc.soft_topk(ONES, 1, temperature=0, **o), tc.InvalidProblemError, "temperature must be > 0"),
]


@pytest.mark.parametrize(("call", "error", "words"), FAILURES, ids=[words for *_, words in FAILURES])
def test_a_failure_raises_its_error_or_gives_nan(backend, call, error, words):
    with pytest.raises(error, match=words) as caught:
        call(backend=backend)
    assert isinstance(caught.value, tc.ConrapError)
    assert isinstance(caught.value, ValueError)
    assert call(backend=backend, on_failure="nan").isnan().all(-1).any()


@pytest.mark.parametrize("term", [T.SquaredDistance, T.Reciprocal, T.Log, T.Entropy])
def test_a_negative_scale_is_invalid(backend, term):
    with pytest.raises(tc.InvalidProblemError, match="entry 0"):
        tc.solve(term(ONES, -ONES) if term is T.SquaredDistance else term(-ONES), 1, backend=backend)


@pytest.mark.parametrize("create_graph", [False, True])
def test_a_bad_problem_does_not_harm_the_others(backend, create_graph):
    curvature = f64([[1, 1], [1, 1], [1, -1], [0, 0], [nan, 1], [1, 1]]).requires_grad_()
    budget, linear = f64([1, 9, 1, 1, 1, 1]).requires_grad_(), f64([0.1, 0.2]).repeat(6, 1).requires_grad_()
    lower, upper = f64([[0], [0], [0], [-inf], [0], [0]]), f64([[1], [1], [1], [inf], [1], [1]])
    mask = torch.arange(6).unsqueeze(-1) < 5
    found = tc.solve(
        T.Quadratic(curvature, linear), budget, lower=lower, upper=upper, mask=mask, on_failure="nan", backend=backend
    )

    names = ["OPTIMAL", "INFEASIBLE", "INVALID", "UNBOUNDED", "NAN_INPUT", "EMPTY"]
    assert [tc.Status(code).name for code in found.status.tolist()] == names
    assert_near(found.x, [[0.55, 0.45], *[[nan, nan]] * 4, [0, 0]])
    assert_near(found.value, [0.3975, nan, nan, nan, nan, 0])
    assert_near(found.kkt_residual(), [0, nan, nan, nan, nan, 0])
    loss = found.x[:, 0].square().sum() + found.multiplier.sum() + found.value.sum()
    for gradient in torch.autograd.grad(loss, (curvature, linear, budget), create_graph=create_graph):
        assert gradient[0].isfinite().all()
        assert (gradient[[1, 2, 3, 5]] == 0).all()
        assert gradient[4].isnan().all()


@pytest.mark.parametrize("n", [3, 70])
@pytest.mark.parametrize(
    ("project", "bad"),
    [(tc.project_simplex, nan), (tc.project_simplex, inf), (tc.project_l1_ball, -inf), (tc.entmax, inf)],
)
def test_an_overflow_gives_nan_in_its_own_row(backend, project, bad, n):
    y = normal(2, n)
    y[0, 1] = bad
    x = project(y.requires_grad_(), backend=backend)
    x.backward(normal(2, n))
    assert x[0].isnan().all() and y.grad[0].isnan().all()
    assert x[1].isfinite().all() and y.grad[1].isfinite().all()


def test_a_search_cut_short_is_never_optimal(monkeypatch):
    monkeypatch.setattr(brackets, "STEP_LIMIT", 2)
    with pytest.raises(tc.ConvergenceError):
        tc.project_capped_simplex(0.01 * normal(1000), method="newton")
