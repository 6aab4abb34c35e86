from math import inf

import cvxpy as cp
import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, budget_error, check_derivatives, f64, normal, sorted_simplex, uniform


def test_the_l1_ball_is_the_signed_simplex(backend):
    y = normal(4, 40)
    assert_near(tc.project_l1_ball(y, 2.0, backend=backend), y.sign() * sorted_simplex(y.abs(), 2.0))


@pytest.mark.parametrize("p", [1, 1.01, 1.5, 2, 3, 40, inf])
def test_a_ball_agrees_with_cvxpy(backend, p):
    y, x = 2 * normal(8), cp.Variable(8)
    norm = cp.norm(x, p) if p in (1, 2, inf) else cp.pnorm(x, p, approx=False)
    cp.Problem(cp.Minimize(cp.sum_squares(x - y.numpy())), [norm <= 1.3]).solve(solver=cp.CLARABEL)
    for scale in (1e-12, 1.0, 1e12):
        found = tc.project_lp_ball(y * scale, 1.3 * scale, p=p, backend=backend) / scale
        assert_near(found, x.value, 2e-4)
        assert_near(found.norm(p), 1.3, 1e-13)


@pytest.mark.parametrize("p", [1, 1.5, 2, 4, inf])
def test_a_ball_has_its_derivatives_inside_and_outside(backend, p):
    y = f64([[1.5, -0.7, 0.1, 2.0], [0.1, 0.0, -0.2, 0.05]])
    check_derivatives(
        lambda y, radius: tc.project_lp_ball(y, radius, p=p, backend=backend),
        y,
        f64([1.2, 1.0]),
        fast=backend == "torch",
    )


def test_the_weights_of_an_l1_ball_have_derivatives(backend):
    check_derivatives(
        lambda y, weights: tc.project_l1_ball(y, weights=weights, backend=backend), normal(6), uniform(0.5, 2, 6)
    )


@pytest.mark.parametrize("p", [1, 1.5, 2, inf])
def test_a_radius_may_be_zero_or_infinite(backend, p):
    y, radius = normal(3, 4).requires_grad_(), f64([0, inf, 99]).requires_grad_()
    x = tc.project_lp_ball(y, radius, p=p, backend=backend)
    assert torch.equal(x, y * f64([[0], [1], [1]]))
    x.sum().backward()
    assert_near(y.grad, f64([[0], [1], [1]]).expand(3, 4))
    assert radius.grad.isfinite().all()


@pytest.mark.parametrize("p", [2, 3, inf])
def test_any_infinity_makes_a_ball_nan(backend, p):
    assert tc.project_lp_ball(f64([[-inf, 0], [inf, 0]]), p=p, backend=backend).isnan().all()


def test_a_long_float32_ball_meets_its_radius(backend):
    assert budget_error(tc.project_lp_ball(torch.randn(20_000), p=3, backend=backend).double().abs() ** 3, 1.0) < 1e-6
