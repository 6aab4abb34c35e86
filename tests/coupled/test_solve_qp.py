from math import inf, nan

import cvxpy as cp
import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, budget_error, check_derivatives, f64, normal, uniform
from torch_conrap.coupled import batches


@pytest.fixture(params=["auto", "hybrid", "hybrid-search"])
def method(request):
    return request.param


def conditioned(n, condition, *batch):
    basis = torch.linalg.qr(normal(*batch, n, n)).Q
    matrix = basis * condition ** -torch.linspace(0, 1, n, dtype=torch.float64) @ basis.mT
    return (matrix + matrix.mT) / 2


def by_cvxpy(P, linear, weights, budget, sense, lower, upper):
    x = cp.Variable(len(linear))
    used = weights.numpy() @ x
    relation = {"==": used == budget, "<=": used <= budget, ">=": used >= budget}[sense]
    problem = cp.Problem(
        cp.Minimize(cp.quad_form(x, cp.psd_wrap(P.numpy())) / 2 + linear.numpy() @ x),
        [relation, x >= lower, x <= upper],
    )
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value, problem.value


def test_the_papers_examples(method):
    P = f64([[2, -2, 0], [-2, 4, 0], [0, 0, 2]])
    assert_near(
        tc.solve_qp(P, 0, 0, weights=[0, 0, 1], lower=[1, 0, -1], upper=[5, 1, 1], method=method).x, [1, 0.5, 0]
    )
    assert_near(
        tc.solve_qp(f64([[45, -20], [-20, 10]]), [30, -20], 1, weights=[0, 1], lower=0, upper=1, method=method).x,
        [0, 1],
    )
    assert_near(tc.solve_qp(f64([[3, 1], [1, 3]]), [-4, 4], 0, lower=[0, -1], upper=[5, 1], method=method).x, [1, -1])


@pytest.mark.parametrize(("lower", "upper", "budget"), [(-250, 250, 0), (0, 500, 500)])
def test_the_papers_random_families_agree_with_cvxpy(method, lower, upper, budget):
    root, linear = uniform(0, 0.1, 500, 500), -uniform(0, 1, 500)
    P = root.T @ root + torch.eye(500)
    found = tc.solve_qp(P, linear, budget, lower=lower, upper=upper, method=method)
    x, value = by_cvxpy(P, linear, torch.ones(500), budget, "==", lower, upper)
    assert_near(found.x, x, 1e-5)
    assert_near(found.value, value, 1e-10)
    assert found.kkt_residual() < 1e-14


@pytest.mark.parametrize("condition", [10, 1e4, 1e8])
@pytest.mark.parametrize("sense", ["==", "<=", ">="])
def test_badly_conditioned_problems_agree_with_cvxpy(method, condition, sense):
    P, linear, weights = conditioned(25, condition, 3), normal(3, 25) * f64([[1], [1e-3], [1e-6]]), normal(25)
    found = tc.solve_qp(P, linear, 1.0, weights=weights, sense=sense, lower=-0.5, upper=1.0, method=method)
    assert found.kkt_residual().max() < 1e-13
    for row in range(3):
        assert_near(found.value[row], by_cvxpy(P[row], linear[row], weights, 1.0, sense, -0.5, 1.0)[1], 1e-9)
        assert found.multiplier[row] == 0 or budget_error(weights * found.x[row], 1.0) < 1e-13


@pytest.mark.parametrize("sense", ["==", "<=", ">="])
def test_degenerate_integer_problems_reach_the_kkt_conditions(method, sense):
    root, linear, weights, inside = (torch.randint(-2, 3, shape).double() for shape in [(300, 5, 5), *[(300, 5)] * 3])
    gaps = f64([0, 0, 1, 2, inf])[torch.randint(5, (2, 300, 5))]
    P, budget = root @ root.mT + torch.eye(5), (weights * inside).sum(-1)
    found = tc.solve_qp(
        P, linear, budget, weights=weights, sense=sense, lower=inside - gaps[0], upper=inside + gaps[1], method=method
    )
    assert found.kkt_residual().max() < 1e-13


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scale_does_not_matter(method, scale):
    P, linear = conditioned(9, 100), normal(4, 9)
    expected = tc.solve_qp(P, linear, 1.0, lower=0.0, upper=0.4).x
    assert_near(tc.solve_qp(P * scale, linear * scale, 1.0, lower=0.0, upper=0.4, method=method).x, expected)
    assert_near(tc.solve_qp(P, linear * scale, scale, lower=0.0, upper=0.4 * scale, method=method).x / scale, expected)


def test_a_diagonal_matrix_agrees_with_solve(method):
    curvature, linear = uniform(1, 5, 20), normal(3, 20)
    found, expected = (
        tc.solve_qp(curvature.diag(), linear, 2.1, lower=0, upper=0.3, method=method),
        tc.solve(tc.terms.Quadratic(curvature, linear), 2.1, lower=0, upper=0.3),
    )
    assert_near(found.x, expected.x)
    assert_near(found.value, expected.value)


def test_low_rank_agrees_with_dense(method):
    diagonal, factors, linear = uniform(0.1, 1, 30), normal(2, 1, 30, 3), normal(3, 30)
    forms = tc.LowRank(diagonal, factors), diagonal.diag() + factors @ factors.mT
    found, expected = (tc.solve_qp(P, linear, 1.0, lower=0.0, upper=0.2, method=method) for P in forms)
    assert_near(found.x, expected.x)
    assert_near(found.value, expected.value)


def test_low_rank_takes_a_size_that_no_dense_matrix_could():
    n = 200_000
    factors = normal(n, 4).requires_grad_()
    found = tc.solve_qp(tc.LowRank(uniform(0.5, 1, n), factors), normal(n), 1.0, lower=-1.0, upper=1.0)
    found.x.square().sum().backward()
    assert found.kkt_residual() < 1e-13
    assert factors.grad.isfinite().all()


@pytest.mark.parametrize("sense", ["==", "<=", ">="])
@pytest.mark.parametrize("form", ["shared", "batched", "low rank"])
def test_every_input_has_its_derivatives(sense, form):
    def solve(linear, weights, budget, lower, upper, *parts):
        found = tc.solve_qp(
            tc.LowRank(*parts) if parts[1:] else parts[0],
            linear,
            budget,
            weights=weights,
            sense=sense,
            lower=lower,
            upper=upper,
        )
        return found.x, found.multiplier, found.value

    parts = {
        "shared": [conditioned(4, 5) + 0.01 * normal(4, 4)],
        "batched": [conditioned(4, 5, 2)],
        "low rank": [uniform(1, 2, 2, 4), normal(4, 2)],
    }
    linear = f64([[3, 0.1, -0.1, 0.2], [-3, 0.1, 0.0, -0.2]])
    check_derivatives(
        solve,
        linear,
        uniform(1, 2, 4),
        f64([-2, 2]),
        uniform(-0.9, -0.6, 4),
        uniform(0.6, 0.9, 4),
        *parts[form],
        fast=True,
    )


@pytest.mark.parametrize("shape", [(), (2, 1), (2, 3)])
def test_chunks_change_nothing(monkeypatch, shape):
    inputs = conditioned(6, 10, *shape).requires_grad_(), normal(2, 3, 6).requires_grad_()

    def gradients():
        return torch.autograd.grad(tc.solve_qp(*inputs, 1.0, lower=0.0).x.square().sum(), inputs)

    expected = gradients()
    monkeypatch.setattr(batches, "_CHUNK_ENTRIES", 4 * 36)
    for a, b in zip(gradients(), expected, strict=True):
        assert_near(a, b)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_result_has_the_type_of_the_inputs(dtype):
    found = tc.solve_qp(
        torch.eye(10, dtype=dtype), torch.arange(10), 1.0, lower=0.0, upper=torch.full((10,), 0.1, dtype=dtype)
    )
    assert found.x.dtype == found.value.dtype == found.multiplier.dtype == dtype
    assert_near(found.x, [0.1] * 10, torch.finfo(dtype).eps)


def test_empty_batches_and_problems():
    assert tc.solve_qp(torch.eye(3), torch.zeros(0, 3), 1.0).x.shape == (0, 3)
    assert tc.solve_qp(torch.eye(0), 0.0, 1.0).status == tc.Status.EMPTY


def test_a_bad_problem_does_not_harm_the_others(method):
    P = torch.eye(2, dtype=torch.float64).repeat(5, 1, 1)
    P[1, 0, 1], P[2, 1, 0] = 9, nan
    linear = f64([[0.1, 0], [0, 0], [0, 0], [0, 0], [-inf, 0]]).requires_grad_()
    found = tc.solve_qp(P.requires_grad_(), linear, [1, 1, 1, 5, 1], lower=0, upper=1, method=method, on_failure="nan")
    assert [tc.Status(code).name for code in found.status.tolist()] == [
        "OPTIMAL",
        "INVALID",
        "NAN_INPUT",
        "INFEASIBLE",
        "NAN_INPUT",
    ]
    assert_near(found.x, [[0.45, 0.55], *[[nan, nan]] * 4])
    found.x[:, 0].square().sum().backward()
    assert_near(linear.grad, [[-0.45, 0.45], [0, 0], [nan, nan], [0, 0], [nan, nan]])
    assert P.grad[0].isfinite().all() and (P.grad[[1, 3]] == 0).all() and P.grad[2].isnan().all()


@pytest.mark.parametrize(
    ("P", "arguments", "error", "words"),
    [
        (f64([[1, 2], [2, 1]]), {}, tc.InvalidProblemError, "positive semidefinite.*eigenvalue is -1"),
        (f64([[1, 0], [0, -1e-6]]), {}, tc.InvalidProblemError, "semidefinite"),
        (tc.LowRank([1, -1], torch.ones(2, 1)), {}, tc.InvalidProblemError, "diagonal of P must be >= 0.*is -1"),
        (torch.eye(2), {"upper": 0.25}, tc.InfeasibleError, "allow -inf to 0.5"),
        (torch.eye(2), {"lower": 2, "upper": 1}, tc.InvalidProblemError, "lower = 2"),
        (torch.ones(2, 3), {}, ValueError, r"P must have shape.*\(2, 3\)"),
        (torch.eye(2), {"weights": torch.ones(3)}, ValueError, r"each of the 3 entries, got shape \(2, 2\)"),
        (torch.eye(1), {"weights": torch.ones(3)}, ValueError, "each of the 3 entries"),
        (tc.LowRank(torch.ones(3), torch.ones(2, 1)), {}, ValueError, "factors"),
        (torch.eye(2), {"method": "chord"}, ValueError, "method.*'chord'"),
        (torch.eye(2), {"method": "hybrid", "cost": tc.terms.Absolute()}, ValueError, "with a cost or limits"),
        (torch.eye(2), {"cost": 0.1}, TypeError, "cost must be a term"),
    ],
)
def test_bad_input_is_named(P, arguments, error, words):
    with pytest.raises(error, match=words):
        tc.solve_qp(P, 0.0, 1.0, **arguments)


def test_known_portfolios():
    cash = f64([[0.16, 0.04, 0], [0.04, 0.36, 0], [0, 0, 0]])
    assert_near(tc.solve_qp(cash, [-0.06, -0.08, -0.02], 1, lower=0).x, [3 / 14, 1 / 7, 9 / 14])
    assert tc.solve_qp(cash, 0.0, 1, lower=0).x.tolist() == [0, 0, 1]
    gross = tc.Limit(usage=tc.terms.Absolute(), at_most=1.6)
    assert_near(tc.solve_qp(torch.eye(3), f64([-2, 0, 1]), 1, limits=[gross]).x, [1.3, 0, -0.3])
    traded = tc.solve_qp(torch.eye(3), f64([-0.6, -0.35, -0.05]), 1, cost=tc.terms.Absolute(0.1, f64([0.3, 0.3, 0.4])))
    assert_near(traded.x, [0.525, 0.3, 0.175])
    assert traded.x[1] == 0.3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("diagonal", [None, 0.0, 1e-14, 1e-9])
@pytest.mark.parametrize("returns", [0.0, 1.0])
def test_a_rank_far_below_the_size(dtype, diagonal, returns):
    factors, linear = normal(3, 60, 4).to(dtype).requires_grad_(), (returns * normal(3, 60)).to(dtype).requires_grad_()
    P = factors @ factors.mT if diagonal is None else tc.LowRank(diagonal, factors)
    found = tc.solve_qp(P, linear, 1.0, lower=0.0, upper=0.2)
    assert found.kkt_residual().max() < (1e-12 if dtype == torch.float64 else 1e-6)
    square = factors[0].detach().double() @ factors[0].detach().double().T
    assert_near(found.value[0], by_cvxpy(square, linear[0].detach(), torch.ones(60), 1.0, "==", 0.0, 0.2)[1], 1e-6)
    assert all(each.isfinite().all() for each in torch.autograd.grad(found.x.sin().sum(), (factors, linear)))


@pytest.mark.parametrize("is_dense", [False, True])
def test_a_semidefinite_matrix_has_derivatives_where_the_minimiser_is_unique(is_dense):
    def solve(factors, linear):
        P = factors @ factors.mT if is_dense else tc.LowRank(0.0, factors)
        return tc.solve_qp(P, linear, 1.0, lower=0.0).x

    inputs = normal(2, 8, 2), 0.1 * normal(2, 8)
    assert ((solve(*inputs) > 0).sum(-1) == 3).any()  # more free entries than the rank
    check_derivatives(solve, *inputs, fast=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("is_dense", [False, True])
def test_a_riskless_gain_is_unbounded(dtype, is_dense):
    factors = normal(12, 3).to(dtype)
    with pytest.raises(tc.UnboundedError):
        tc.solve_qp(factors @ factors.T if is_dense else tc.LowRank(0.0, factors), normal(12).to(dtype), 1.0)


@pytest.mark.parametrize("has_cost", [False, True])
def test_a_mask_leaves_entries_out_whatever_they_hold(has_cost):
    def extra(held):
        return {"cost": tc.terms.Absolute(0.05, held)} if has_cost else {}

    P, linear, mask = conditioned(5, 10), 0.1 * normal(5), torch.tensor([True, False, True, True, False])
    expected = tc.solve_qp(P[mask][:, mask], linear[mask], 1.0, lower=0.1, **extra(0.1))
    P[1], P[:, 4], linear[1] = nan, inf, nan
    held = f64([0.1, nan, 0.1, 0.1, 0])
    found = tc.solve_qp(P.requires_grad_(), linear.requires_grad_(), 1.0, lower=0.1, mask=mask, **extra(held))
    assert_near(found.x[mask], expected.x)
    assert_near(found.value, expected.value)
    (found.x.square().sum() + found.value).backward()
    assert not (found.x[~mask].any() or linear.grad[~mask].any() or P.grad[~mask].any()) and P.grad.isfinite().all()
