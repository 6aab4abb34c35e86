"""What the methods for structure leave: planted problems, sparse matrices, and every kind of term in the engine."""

import logging
import subprocess
import sys
from collections import Counter
from math import inf, nan

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch

import torch_conrap as tc
from tests.coupled.planted import KINDS, verdict
from tests.support import assert_near, check_derivatives, f64, normal, uniform

T, Limit = tc.terms, tc.Limit


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seeds", [range(60), pytest.param(range(60, 1000), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_planted_answers_are_found(kind, seeds):
    verdicts = Counter(verdict(seed, kind) for seed in seeds)
    assert verdicts.pop("refused", 0) <= (len(seeds) + 60) // 1000
    assert set(verdicts) == {"right"}


def test_known_answers():
    parallel = Limit(matrix=f64([[1, 0], [1, 1e-6]]), at_least=[0, 2], at_most=[0, 2])
    assert_near(tc.solve_qp(torch.eye(2).double(), 0, limits=[parallel]).x, [0, 2e6])
    nearly = {"lower": -5, "upper": f64([5, 1e-9]), "limits": [Limit([1, 2], at_most=1)]}
    assert_near(tc.solve_qp(torch.eye(2).double() + 1, [1, -1], 1, **nearly).x, [1, 0])
    turnover = Limit(usage=T.Absolute(1, f64([-0.5, 0])), at_most=0.5)
    assert_near(tc.solve(T.Linear(f64([-1, -1])), 0, limits=[turnover]).value, 0)
    units = tc.solve_qp(tc.LowRank(0, f64([[100], [2000], [0]])), [0, 1000, 0], 1, weights=[100, 1000, 0.001], lower=0)
    assert_near(units.x * f64([100, 1000, 0.001]), [0, 0, 1], 1e-11)  # the first has no slope at its bound


N = 40
DIFFERENCES = (torch.eye(N).roll(1, 1) - torch.eye(N))[:-1].double()
FORMATS = {
    "coo": torch.Tensor.to_sparse_coo,
    "csr": torch.Tensor.to_sparse_csr,
    **{
        kind.__name__: lambda dense, kind=kind: kind(dense.numpy())
        for kind in (
            scipy.sparse.csr_matrix,
            scipy.sparse.csc_array,
            scipy.sparse.coo_array,
            scipy.sparse.lil_matrix,
            scipy.sparse.dia_array,
        )
    },
}


def smooth_rise(P, matrix, y, **options):
    return tc.solve_qp(P, -y, limits=[Limit(matrix=matrix, at_least=0.0, at_most=0.3)], **options)


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", FORMATS)
def test_sparse_matrices_agree_with_dense_ones(form):
    half = DIFFERENCES.T @ DIFFERENCES.tril()
    P, y, mask = torch.eye(N) + 0.3 * half + 0.1 * half.T, normal(3, N), torch.arange(N) != 7
    for options in ({}, {"mask": mask}):
        found = smooth_rise(FORMATS[form](P), FORMATS[form](DIFFERENCES), y, **options)
        expected = smooth_rise(P, DIFFERENCES, y, **options)
        assert_near(found.x, expected.x)
        assert_near(found.value, expected.value)
        assert found.kkt_residual().max() < 1e-13


def test_repeated_coordinates_add_up_and_a_gradient_has_the_pattern():
    places = torch.cat([DIFFERENCES.nonzero().T] * 2, 1)
    halves = DIFFERENCES[tuple(places)] / 2
    y, dense = normal(N), DIFFERENCES.clone().requires_grad_()
    expected = smooth_rise(torch.eye(N), dense, y).x
    repeated = scipy.sparse.coo_array((halves.numpy(), tuple(places.numpy())), shape=dense.shape)
    assert_near(smooth_rise(torch.eye(N), repeated, y).x, expected)
    (of_dense,) = torch.autograd.grad(expected.sin().sum(), dense)
    for matrix in (torch.sparse_coo_tensor(places, halves, check_invariants=True), DIFFERENCES.to_sparse_csr()):
        (found,) = torch.autograd.grad(smooth_rise(torch.eye(N), matrix.requires_grad_(), y).x.sin().sum(), matrix)
        assert found.layout == matrix.layout
        assert_near(found.to_dense(), of_dense * (DIFFERENCES != 0))


def test_sparse_values_have_their_derivatives():
    def solve(y, diagonal, values):
        def at(pattern, own):
            return torch.sparse_coo_tensor(pattern.nonzero().T, own, pattern.shape, check_invariants=True)

        found = smooth_rise(at(torch.eye(N), diagonal), at(DIFFERENCES, values), y)
        return found.x, found.value, *found.limit_multipliers

    inputs = normal(2, N), uniform(1, 2, N), DIFFERENCES[DIFFERENCES != 0] * uniform(0.9, 1.1, 2 * N - 2)
    assert torch.autograd.gradcheck(solve, [each.requires_grad_() for each in inputs], fast_mode=True)
    shared = scipy.sparse.csr_array(DIFFERENCES.numpy())
    check_derivatives(lambda y: smooth_rise(scipy.sparse.eye_array(N), shared, y).x, inputs[0], fast=True)


def test_a_scipy_matrix_is_mapped_compiled_and_exported():
    layer = tc.nn.SimplexProjection(limits=[Limit(matrix=scipy.sparse.csr_array(DIFFERENCES.numpy()), at_most=0.01)])
    y = normal(3, N)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for other in (torch.vmap(layer), compiled, torch.export.export(layer, (y,)).module()):
        assert_near(other(y), layer(y))


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_tensor_only_breaks_a_compiled_graph(layout):
    limits = [Limit(matrix=DIFFERENCES.to_sparse(layout=layout), at_most=0.01)]

    def project(y):
        return tc.project_simplex(y, limits=limits)

    torch.compiler.reset()
    y = normal(3, N)
    assert_near(torch.compile(project, backend="aot_eager")(y), project(y))


def test_a_sparse_matrix_is_never_made_dense():
    n = 200_000
    pairs = scipy.sparse.kron(scipy.sparse.eye_array(n // 2), np.ones((1, 2)), format="csr")
    y = normal(n).requires_grad_()
    x = tc.solve_qp(scipy.sparse.eye_array(n), -y, limits=[Limit(matrix=pairs, at_least=1.0, at_most=1.0)]).x
    assert_near(x.view(-1, 2), y.view(-1, 2) - y.view(-1, 2).mean(-1, keepdim=True) + 0.5)
    assert_near(torch.autograd.grad(x[::2].sum(), y)[0], f64([0.5, -0.5]).repeat(n // 2))


@pytest.mark.parametrize(
    ("P", "matrix", "error", "words"),
    [
        (
            torch.eye(N).repeat(2, 1, 1).to_sparse(),
            DIFFERENCES,
            ValueError,
            r"P must have two sparse axes.*\(2, 40, 40\)",
        ),
        (torch.eye(N), scipy.sparse.eye_array(N + 1), ValueError, r"matrix of limits\[0\] must have shape"),
        (
            (torch.eye(N) + 0.6 * DIFFERENCES.T @ -DIFFERENCES).to_sparse(),
            DIFFERENCES,
            tc.InvalidProblemError,
            "semidef",
        ),
        (
            torch.eye(N),
            torch.eye(N).tril(-1).triu(-1).to_sparse() * 0 - torch.eye(N).to_sparse(),
            tc.InfeasibleError,
            "row",
        ),
    ],
)
def test_bad_sparse_input_is_named(P, matrix, error, words):
    with pytest.raises(error, match=words):
        smooth_rise(P, matrix, normal(N), lower=1.0)


def test_nan_in_a_sparse_matrix_gives_nan():
    matrix = DIFFERENCES.clone()
    matrix[0, 0] = nan
    assert smooth_rise(torch.eye(N), matrix.to_sparse(), normal(N)).status == tc.Status.NAN_INPUT


CENTRES = np.linspace(0.5, 1.5, N)
TERMS = {
    "log": (T.Log(CENTRES), lambda x: -CENTRES @ cp.log(x)),
    "entropy": (T.Entropy(linear=5 * CENTRES), lambda x: cp.sum(-cp.entr(x) - x) + 5 * CENTRES @ x),
    "power": (T.Power(CENTRES, 1.5), lambda x: CENTRES @ x**1.5),
    "reciprocal": (T.Reciprocal(CENTRES), lambda x: CENTRES @ cp.inv_pos(x)),
    "pieces": (
        T.PiecewiseLinear([-1, 0.5, 2], [0.8, 1.2]),
        lambda x: cp.sum(-x + 1.5 * cp.pos(x - 0.8) + 1.5 * cp.pos(x - 1.2)),
    ),
    "a user's kink": (T.Custom(lambda x, centre: (x - centre).abs(), CENTRES), lambda x: cp.norm1(x - CENTRES)),
}


@pytest.mark.parametrize("role", ["cost", "usage"])
@pytest.mark.parametrize("name", TERMS)
def test_every_kind_of_term_enters_the_engine(name, role):
    term, by_cvxpy = TERMS[name]
    root, linear, x = normal(N, 3), normal(N), cp.Variable(N)
    cost = cp.sum_squares(root.T.numpy() @ x) / 2 + linear.numpy() @ x
    rules = [cp.sum(x) == N, x >= 0, DIFFERENCES.numpy() @ x <= 0.5]
    limits = [Limit(matrix=DIFFERENCES.to_sparse(), at_most=0.5)]
    if role == "usage":
        x.value = CENTRES
        rules.append(by_cvxpy(x) <= (end := float(by_cvxpy(x).value) + 2))
        limits.append(Limit(usage=term, at_most=end))
    found = tc.solve_qp(root @ root.T, linear, N, lower=0.0, cost=term if role == "cost" else None, limits=limits)
    best = cp.Problem(cp.Minimize(cost + by_cvxpy(x) if role == "cost" else cost), rules).solve(cp.CLARABEL)
    assert_near(found.value, best, 1e-6)
    assert found.kkt_residual() < 1e-12


def test_curved_limits_that_do_not_meet_are_infeasible():
    balls = [Limit(usage=T.SquaredDistance(f64(centre)), at_most=0.4) for centre in ([0, 0], [2, 0.5])]
    with pytest.raises(tc.InfeasibleError, match=r"limits\[0\].*limits\[1\]"):
        tc.solve(T.Linear(f64([1, 1])), limits=balls)


def test_a_cost_that_fades_has_no_minimum():
    with pytest.raises(tc.UnboundedError):
        tc.solve(
            T.Exponential(f64([1, 1]), 1.0), limits=[Limit([1, -1], at_least=0, at_most=inf), Limit([1, -2], at_most=1)]
        )


def test_the_log_says_which_method_took_how_many(caplog):
    limits = [Limit(segments=torch.arange(N) % 4, at_most=0.3), Limit(usage=T.Absolute(1.0, 1 / N), at_most=0.5)]
    with caplog.at_level(logging.DEBUG, "torch_conrap"):
        tc.project_simplex(normal(50, N), limits=limits)
        tc.solve_qp(torch.eye(N) + 0.1, normal(30, N), 1.0, lower=0.0, limits=limits)
        tc.solve_qp(torch.eye(400) + 0.1, normal(3, 400), 1.0, lower=0.0)
        smooth_rise(
            torch.eye(400), scipy.sparse.eye_array(399, 400, k=1) - scipy.sparse.eye_array(399, 400), normal(2, 400)
        )
    takers = [record.args for record in caplog.records if record.name == "torch_conrap"]
    assert takers == [
        ("the search for multipliers", 50, 50),
        ("the active set", 30, 30),
        ("gradient steps", 3, 3),
        ("the engine", 2, 2),
    ]


@pytest.mark.slow
def test_the_engine_is_imported_on_first_use():
    program = "import sys, torch_conrap; assert not {'piqp', 'scipy.sparse'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
