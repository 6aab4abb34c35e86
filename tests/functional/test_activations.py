from math import inf

import cvxpy as cp
import entmax
import mpmath
import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, check_derivatives, f32, f64, normal, uniform

PEERS = {
    "sparsemax": (tc.sparsemax, entmax.sparsemax),
    "entmax15": (tc.entmax, entmax.entmax15),
    "entmax 1.3": (lambda y, **o: tc.entmax(y, 1.3, **o), lambda y: entmax.entmax_bisect(y, 1.3, n_iter=100)),
    "normmax": (lambda y, **o: tc.normmax(y, 3.0, **o), lambda y: entmax.normmax_bisect(y, 3.0, n_iter=100)),
    "budget": (
        lambda y, **o: tc.soft_topk(y, 3.3, sparse=True, **o),
        lambda y: entmax.budget_bisect(y, 3.3, n_iter=100),
    ),
    "softmax": (lambda y, **o: tc.entmax(y, 1, **o), lambda y: y.softmax(-1)),
}


@pytest.mark.parametrize("name", PEERS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 5e-6)])
def test_values_and_gradients_agree_with_the_peers(backend, name, dtype, tolerance):
    ours, theirs = PEERS[name]
    y, cotangent = (normal(6, 75) * f64([[1], [1], [1], [0.1], [0.1], [3]])).to(dtype).requires_grad_(), normal(6, 75)
    found, expected = ours(y, backend=backend), theirs(y.double())
    assert_near(found, expected, tolerance)
    assert_near(
        torch.autograd.grad(found.double(), y, cotangent)[0],
        torch.autograd.grad(expected, y, cotangent)[0],
        4 * tolerance,
    )


def precise_entmax(scores, alpha):
    """Entmax by bisection in mpmath's working precision."""
    q, top = alpha - 1, max(scores)

    def at(threshold):
        return [mpmath.exp(s - threshold) if q == 0 else max(1 + q * (s - threshold), 0) ** (1 / q) for s in scores]

    low, high = top, top + 10
    for _ in range(300):
        middle = (low + high) / 2
        low, high = (middle, high) if sum(at(middle)) > 1 else (low, middle)
    return at(low)


@pytest.mark.parametrize("alpha", [1.0, 1 + 1e-12, 1 + 1e-6, 1.01, 1.499, 1.5, 2.0, 3.0, 10.0])
@pytest.mark.parametrize("scores", [[0.02, 0.0, 0.01, -0.03, -2.0], [0.1, 0.0, -1.0, -1.0, -1.0]])
@mpmath.workdps(80)
def test_entmax_and_its_gradients_match_high_precision(backend, alpha, scores):
    cotangent, step = [0.3, -1.0, 0.7, 2.0, 0.1], mpmath.mpf(10) ** -25
    point = [mpmath.mpf(value) for value in (*scores, alpha)]

    def loss(at, shift):
        *moved, order = (value + shift * (index == at) for index, value in enumerate(point))
        return mpmath.fdot(precise_entmax(moved, order), cotangent)

    inputs = f64(scores).requires_grad_(), f64(alpha).requires_grad_()
    found = tc.entmax(*inputs, backend=backend)
    assert_near(found, [float(p) for p in precise_entmax(point[:-1], point[-1])], 1e-13)
    gradient = torch.hstack(torch.autograd.grad(found, inputs, f64(cotangent)))
    assert_near(gradient, [float((loss(at, step) - loss(at, 0)) / step) for at in range(6)], 1e-10)


@pytest.mark.parametrize("alpha", [1.0, 1.0001, 1.3, 4.0, 10.0])
def test_a_learned_alpha_is_accurate_in_float32(backend, alpha):
    y, cotangent = 0.3 * torch.randn(30, 40), torch.randn(30, 40)
    results = []
    for dtype in (torch.float32, torch.float64):
        inputs = y.to(dtype).requires_grad_(), torch.full((30,), alpha).to(dtype).requires_grad_()
        found = tc.entmax(*inputs, backend=backend)
        results.append((found, *torch.autograd.grad(found, inputs, cotangent.to(dtype))))
    for single, double, tolerance in zip(*results, (2e-6, 1e-4, 1e-4), strict=True):
        assert_near(single, double, tolerance)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (tc.entmax, [f64([1.2, 2.5])]),
        (tc.normmax, [f64([1.5, 3.0])]),
        (lambda y, cap, floor, **o: tc.capped_softmax(y, cap, floor=floor, **o), [uniform(0.25, 0.3, 5), f64(0.15)]),
        (lambda y, k, t, **o: tc.soft_topk(y, k, temperature=t, **o), [f64([1.5, 3]), f64([0.5, 2])]),
        (lambda y, k, t, **o: tc.soft_topk(y, k, temperature=t, sparse=True, **o), [f64([1.5, 3.2]), f64(0.7)]),
    ],
)
def test_every_argument_has_its_derivatives_despite_padding(backend, function, arguments):
    def padded(y, *rest):
        return function(y + f64([0, 0, -inf, 0, 0]), *rest, backend=backend)

    check_derivatives(padded, 0.5 * normal(2, 5), *arguments)


def test_capped_softmax_and_soft_topk_solve_their_problems(backend):
    y, x = normal(7), cp.Variable(7)
    gain = y.numpy() @ x
    cp.Problem(cp.Maximize(gain + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= 0.25, x >= 0.05]).solve()
    assert_near(tc.capped_softmax(y, 0.25, floor=0.05, backend=backend), x.value, 1e-4)
    cp.Problem(cp.Maximize(gain / 0.5 + cp.sum(cp.entr(x) + cp.entr(1 - x))), [cp.sum(x) == 2.5]).solve()
    assert_near(tc.soft_topk(y, 2.5, temperature=0.5, backend=backend), x.value, 1e-4)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_cold_top_k_is_the_mask(backend, sparse):
    y = (torch.randperm(50) / 10).requires_grad_()
    x = tc.soft_topk(y, 7, temperature=1e-4, sparse=sparse, backend=backend)
    assert_near(x, y > 4.25, 1e-6)
    assert torch.autograd.grad(x, y, torch.randn(50))[0].isfinite().all()


def test_a_hard_top_k_is_a_mask_with_the_soft_gradient(backend):
    y, cotangent = (
        f32([[1, 3, 1, 1, 0], [2, -inf, -inf, -inf, -inf], [0, 0, 0, 0, 0]]).requires_grad_(),
        torch.randn(3, 5),
    )
    hard, soft = (tc.soft_topk(y, 2, hard=flag, backend=backend) for flag in (True, False))
    assert hard.tolist() == [[1, 1, 0, 0, 0], [1, 0, 0, 0, 0], [1, 1, 0, 0, 0]]
    assert torch.equal(*(torch.autograd.grad(x, y, cotangent)[0] for x in (hard, soft)))


def test_a_hard_top_k_tells_tiny_scores_apart(backend):
    assert tc.soft_topk(1e-37 * f32([1, 2, 3, -1]), 2, hard=True, backend=backend).tolist() == [0, 1, 1, 0]


def test_a_hard_top_k_breaks_a_tie_where_float32_cannot_count():
    scores = torch.zeros(2**24 + 2)
    scores[-2:] = 1
    assert tc.soft_topk(scores, 1, sparse=True, hard=True).nonzero().tolist() == [[2**24]]


@pytest.mark.parametrize("sparse", [False, True])
def test_fewer_entries_than_k_are_all_selected(backend, sparse):
    y, k = normal(4).requires_grad_(), f64(3).requires_grad_()
    x = tc.soft_topk(y, k, mask=[True, False, True, False], sparse=sparse, backend=backend)
    assert x.tolist() == [1, 0, 1, 0]
    assert all((gradient == 0).all() for gradient in torch.autograd.grad(x.sum(), (y, k)))


@pytest.mark.parametrize("shape", [(40, 30), (3, 700)])
@pytest.mark.parametrize("alpha", [1.0, 1.5, 2.0])
def test_bfloat16_is_read_and_written_as_it_is(backend, alpha, shape):
    y, cotangent = torch.randn(shape).bfloat16(), torch.randn(shape).bfloat16()
    y[1, 3], y[2] = torch.nan, -torch.inf
    found, expected = (tc.entmax(z.requires_grad_(), alpha, backend=backend) for z in (y, y.detach().float()))
    assert found.dtype == torch.bfloat16
    torch.testing.assert_close(found, expected.bfloat16(), rtol=0, atol=0, equal_nan=True)
    wide = y.detach().float().requires_grad_()
    exact = torch.autograd.grad(tc.entmax(wide, alpha), wide, cotangent.float())[0]
    for create_graph in (False, True):
        (gradient,) = torch.autograd.grad(found, y, cotangent, retain_graph=True, create_graph=create_graph)
        assert_near(gradient, exact, torch.finfo(torch.bfloat16).eps)
