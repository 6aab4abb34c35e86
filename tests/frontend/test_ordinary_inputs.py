"""Input as people have it: rounded, masked with integers, triangular, or far too large."""

import re
from math import inf, nan

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import torch_conrap as tc
from tests.support import assert_near, f32, f64, normal
from torch_conrap import terms as T

HELD = f64([0.5, 0.3, 0.2])
RISK = f64([[2, 1, 0], [1, 3, 1], [0, 1, 4]])
FORMS = {"dense": lambda matrix: matrix, "sparse": scipy.sparse.csr_array}


def banded(block, length=40):
    """A matrix that stays sparse, with ``block`` in its corner."""
    return torch.block_diag(block, torch.eye(length - len(block), dtype=block.dtype))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scale", [1, 1e-8])
def test_a_triangular_matrix_is_invalid(form, scale):
    lopsided = RISK + f64([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    for whole, same in ((lopsided, RISK), (RISK.diag().diag(), RISK.diag().diag())):
        expected = torch.linalg.solve(banded(same), torch.ones(40).double())
        assert_near(tc.solve_qp(FORMS[form](scale * banded(whole)), 0, 1).x, expected / expected.sum())
    for half in (RISK.triu(), RISK.tril(), RISK[:2, :2].triu(), f64([[1, 0, 0.01], [0, 1, 0], [0, 0, 1]])):
        with pytest.raises(tc.InvalidProblemError, match="P must hold both its triangles, but is triangular"):
            tc.solve_qp(FORMS[form](scale * banded(half)), 0, 1)


def test_a_triangular_matrix_is_invalid_in_every_mode():
    class Portfolio(torch.nn.Module):
        def forward(self, matrix):
            found = tc.solve_qp(matrix, 0, 1, mask=[True, True, True, False], on_failure="nan")
            return found.x, found.status

    both = torch.full((2, 4, 4), nan).double()
    both[:, :3, :3] = torch.stack([RISK, RISK.triu()])
    layer, sound = Portfolio(), both[[0, 0]]
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for call in (layer, torch.vmap(layer), compiled, torch.export.export(layer, (sound,)).module()):
        x, status = call(both)
        assert status.tolist() == [tc.Status.OPTIMAL, tc.Status.INVALID]
        assert_near(x, [[4 / 7, 1 / 7, 2 / 7, 0], [nan, nan, nan, 0]])


@pytest.mark.parametrize("scale", [1, 1e-3])
def test_a_diagonal_matrix_passes_gradcheck(scale):
    matrix = (scale * HELD).diag().requires_grad_()
    assert torch.autograd.gradcheck(lambda matrix: scale * tc.solve_qp(matrix, 0, 1).x, [matrix])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("block", [[[1e7, 0, 0], [0, 1, 0], [0, 0, -1]], [[1e15, 0, 0], [0, 1, 2], [0, 2, 1]]])
def test_a_large_variance_hides_no_negative_one_and_the_advice_works(form, dtype, block):
    matrix = banded(torch.tensor(block, dtype=dtype))
    with pytest.raises(tc.InvalidProblemError, match="least eigenvalue is -1") as caught:
        tc.solve_qp(FORMS[form](matrix), 0, 1, lower=0)
    added = float(re.search(r"Add (\S+) to its diagonal", str(caught.value))[1])
    assert 1 <= added < 1.1
    assert tc.solve_qp(FORMS[form](matrix + added * torch.eye(40)), 0, 1, lower=0).status == tc.Status.OPTIMAL


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rounding", [lambda P: P.float().double(), lambda P: P.round(decimals=10)])
def test_a_singular_covariance_may_be_rounded(form, rounding):
    factors = 0.05 * normal(12, 3)
    exact = banded(factors @ factors.T, 80)
    returns = 0.01 * normal(80)
    assert torch.linalg.eigvalsh(rounding(exact))[0] < -1e-11
    found = tc.solve_qp(FORMS[form](rounding(exact)), returns, 1, lower=0)
    assert_near(found.x, tc.solve_qp(exact, returns, 1, lower=0).x, 1e-5)


SINGLES = {
    "array": lambda values: values,
    "list": list,
    "series": pd.Series,
    "nullable": lambda values: pd.Series(values, dtype="Float32"),
}


@pytest.mark.parametrize("single", SINGLES.values(), ids=SINGLES)
def test_rounding_is_that_of_each_inputs_own_type(single):
    def shares(count):
        return single(np.full(count, 1 / count, "f4"))

    assert_near(tc.project_capped_simplex(normal(25), 1, shares(25)), [0.04] * 25, 1e-8)
    assert_near(tc.solve_transport(T.Entropy(normal(3, 7).exp()), shares(3), shares(7)).x.sum(), 1, 1e-7)
    groups = tc.Limit(segments=range(25), at_most=shares(25))
    assert_near(tc.project_simplex(normal(25), limits=[groups]), [0.04] * 25, 1e-7)


def test_a_float32_scalar_has_its_rounding_too():
    assert_near(tc.project_capped_simplex(normal(25), 1, np.float32(0.04)), [0.04] * 25, 1e-8)


@pytest.mark.parametrize(
    ("call", "digits"),
    [
        (lambda: tc.project_capped_simplex(normal(2), 1 + 1e-12, 0.5), "== 1.000000000001"),
        (lambda: tc.project_capped_simplex(normal(2), 0.2, 0.1, floor=0.1 + 1e-11), "0.10000000001 and cap = 0.1"),
        (lambda: tc.soft_assignment(normal(2, 2), 0.5, [0.5, 0.5 + 1e-10]), r"\(1 in all.*\(1.0000000001 in all"),
        (lambda: tc.project_simplex(normal(2), limits=[tc.Limit(at_least=1 + 1e-8)]), "at least 1.00000001"),
        (lambda: tc.project_simplex(normal(2), limits=[tc.Limit(at_least=1 + 1e-9, at_most=1)]), "1.000000001 and"),
    ],
)
def test_a_message_shows_the_digits_that_differ(call, digits):
    with pytest.raises(tc.ConrapError, match=digits):
        call()


def test_an_infinite_curvature_leaves_its_entry_out(backend):
    curvature = f64([inf, 0.1, 1 / 30, inf]).requires_grad_()
    for solve in (tc.solve, tc.solve_integer):
        found = solve(T.Quadratic(curvature, 0.01 * curvature), 4, backend=backend)
        assert_near(found.x, [0, 1, 3, 0], 0.01)
        assert torch.autograd.grad(found.value, curvature)[0][[0, 3]].eq(0).all()
    assert tc.solve(T.Quadratic(inf, normal(3)), 1, backend=backend).status == tc.Status.EMPTY
    assert tc.solve(T.Quadratic(1.0), 1, usage=T.Quadratic(curvature), sense="<=", backend=backend).x.isnan().all()


def test_an_infinite_curvature_leaves_its_entry_out_of_coupled_problems():
    curvature = f64([inf, 1, 1, 1])
    assert_near(tc.solve(T.Quadratic(curvature), 4, limits=[tc.Limit([1, 1, 0, 0], at_most=1)]).x, [0, 1, 1.5, 1.5])
    assert_near(tc.solve_qp(tc.LowRank(curvature, torch.ones(4, 1)), 0, 3).x, [0, 1, 1, 1])


@pytest.mark.parametrize("mask", [[1, 1, 0], np.array([1, 1, 0], "u1"), pd.Series([1, 1, 0]), torch.tensor([1, 1, 0])])
def test_a_mask_may_hold_integers(mask):
    assert_near(tc.sparsemax(f32([1, 0.5, 9]), mask=mask), [0.75, 0.25, 0])
    assert_near(tc.solve_qp(torch.eye(3), 0, 1, mask=mask).x, [0.5, 0.5, 0])


def test_a_mask_of_integers_is_mapped_and_holds_no_others():
    mapped = torch.vmap(lambda mask: tc.sparsemax(f32([1, 0.5]), mask=mask))
    assert_near(mapped(torch.tensor([[1, 1], [0, 1]])), [[0.75, 0.25], [0, 1]])
    with pytest.raises(ValueError, match=r"mask must .* 0 and 1.* got 2"):
        tc.sparsemax(f32([1, 0.5]), mask=[1, 2])
    with pytest.raises(TypeError, match=r"mask must .* got torch.float32"):
        tc.sparsemax(f32([1, 0.5]), mask=f32([0, -inf]))


HUGE = torch.zeros(1, 1).expand(2**16, 2**16)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.sparsemax(normal(2), segments=[0, 10**12]), r"2\*\*28 groups.*id 1000000000000.*torch.unique"),
        (lambda: tc.sparsemax(normal(2), segments=[0, 1], num_segments=2**28 + 1), "num_segments = 268435457"),
        (lambda: tc.Limit(segments=[0, 2**28], at_most=1), "torch.unique"),
        (lambda: tc.Limit(segments=np.array([0, 2**40]), at_most=1), "torch.unique"),
        (lambda: tc.solve(sum([T.Quadratic(1.0)] * 2001), 1, lower=[0, 0]), "at most 2000 terms, got 2001"),
        (lambda: tc.solve_qp(HUGE, 0, 1), r"a dense P must have at most 2\*\*31 entries, got 65536 x 65536"),
        (lambda: tc.solve_qp(HUGE.numpy(), 0, 1), "a dense P must"),
        (lambda: tc.solve_qp(tc.LowRank(1.0, HUGE), 0, 1), "factors must have at most"),
        (
            lambda: tc.solve(T.Quadratic(1.0), limits=[tc.Limit(matrix=HUGE)]),
            r"dense matrix of limits.0. must .* 2\*\*31",
        ),
        (lambda: tc.solve(T.Quadratic(1.0), limits=[tc.Limit(matrix=HUGE.numpy())]), "as a sparse matrix"),
        (lambda: tc.soft_assignment(HUGE), "a plan must"),
        (lambda: tc.soft_assignment(HUGE.numpy()), "a plan must"),
        (lambda: tc.solve_transport(T.Quadratic(1.0), torch.ones(2**16), [1.0] * 2**16), "a plan must"),
    ],
)
def test_what_is_too_large_is_refused_at_once(call, message):
    with pytest.raises(ValueError, match=message):
        call()
