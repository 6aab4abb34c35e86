"""The check that "auto" makes of each new binary."""

import pytest
import torch

import torch_conrap as tc
from tests.backends.triton.test_kernels import DEVICE, as_on_a_gpu, both_passes  # noqa: F401
from tests.support import assert_near
from torch_conrap.backends.triton import kernels, launch, made_up

pytestmark = [pytest.mark.usefixtures("as_on_a_gpu"), pytest.mark.filterwarnings("error:torch_conrap")]
T = tc.terms


@pytest.fixture
def spoil(monkeypatch):
    """Change one result of every kernel that has it."""

    def spoil(name, change, run=launch.run):
        def spoilt(*arguments):
            results = run(*arguments)
            return results | {name: change(results[name])} if name in results else results

        monkeypatch.setattr(launch, "run", spoilt)

    return spoil


@pytest.fixture
def launched(monkeypatch):
    """Each launch's binary as Triton itself tells them apart, and the addresses that it was given."""
    pytest.importorskip("triton", minversion="3.6")
    from triton._C.libtriton import native_specialize_impl
    from triton.backends.compiler import BaseBackend

    found, parts = [], launch._parts

    def noting(variant, shape, values, run=launch._launch):
        for _, arguments in parts(variant.recipe, shape, values):
            free = ("problems", *variant.recipe.numbers())
            named = zip(variant.recipe.parameters(), arguments, strict=True)
            kinds = [native_specialize_impl(BaseBackend, x, False, True, True) for name, x in named if name not in free]
            addresses = {x.data_ptr() for x in arguments if isinstance(x, torch.Tensor)}
            found.append(((variant.source, variant.block, *kinds), addresses))
        run(variant, shape, values)

    monkeypatch.setattr(launch, "_launch", noting)
    return found


@pytest.mark.parametrize("length", [1, 9, 300])
def test_a_gradient_of_zero_rejects_no_right_kernel(length, launches):
    y = torch.randn(7, length, device=DEVICE, requires_grad=True)
    tc.entmax(y).mean().backward()
    assert len(launches) == 4
    assert_near(y.grad.cpu(), torch.zeros(7, length), 1e-7)


def test_cotangents_of_zero_hide_no_wrong_kernel(spoil):
    spoil("objective.point", lambda gradient: 1.01 * gradient)
    y, cotangent = torch.randn(2, 7, 9, device=DEVICE)
    cotangent[:-1] = 0
    y.requires_grad_()
    with pytest.warns(UserWarning, match="failed its check"):
        (found,) = torch.autograd.grad(tc.sparsemax(y), y, cotangent)
    x = tc.sparsemax(y).detach()
    mean = (cotangent * (x > 0)).sum(-1, keepdim=True) / (x > 0).sum(-1, keepdim=True)
    assert_near(found.cpu(), ((cotangent - mean) * (x > 0)).cpu(), 1e-6)


SPOILT = {
    "finishes nothing": ("status", lambda status: torch.full_like(status, tc.Status.NOT_CONVERGED)),
    "wrong in its last row": ("x", lambda x: torch.cat([x[:-1], x[-1:].flip(-1)])),
    "wrong multiplier": ("multiplier", lambda multiplier: 1.01 * multiplier),
}


@pytest.mark.parametrize("fault", SPOILT)
def test_a_wrong_kernel_is_found_on_a_first_call_that_shows_nothing(fault, spoil):
    spoil(*SPOILT[fault])
    with pytest.warns(UserWarning, match="failed its check"):
        tc.sparsemax(torch.full((40, 9), torch.nan, device=DEVICE))


def test_a_wrong_loss_is_found_when_all_targets_are_ignored(spoil):
    spoil("value", lambda value: 1.01 * value)
    with pytest.warns(UserWarning, match="failed its check"):
        tc.sparsemax_loss(torch.randn(7, 300, device=DEVICE), torch.full((7,), -100, device=DEVICE))


def test_every_binary_runs_on_made_up_data_before_it_gets_the_callers(launched):
    whole = torch.randn(2, 3, 2, 3, 2, 3, 16, device=DEVICE)
    flat = whole.view(-1, 16)
    layouts = [flat[:1], flat[:7], flat[:16], flat[:7, :9], flat[:7, 1:10], flat[:7, :1], flat[:9, :7].T]
    checked = set()
    for y in [*layouts, whole[:, :2, :, :2, 0, 0], whole[:, 0, :, 0, :, :2].permute(3, 2, 1, 0, 4)]:
        launched.clear()
        tc.sparsemax(y)
        storage = range(whole.data_ptr(), whole.data_ptr() + whole.nbytes)
        is_real = [any(address in storage for address in addresses) for _, addresses in launched]
        assert is_real[-1]
        for (binary, _), flag in zip(launched, is_real, strict=True):
            assert not flag or binary in checked
            checked.add(binary)


def test_a_binary_is_checked_once_whatever_the_batch(launches):
    for rows in (5, 7, 21):
        tc.sparsemax(torch.randn(rows, 9, device=DEVICE))
    assert len(launches) == 1 + 3


def test_a_later_binary_that_does_not_compile_is_dropped(monkeypatch):
    y = torch.randn(7, 9, device=DEVICE)
    expected = tc.sparsemax(y)[:1]
    monkeypatch.setattr(kernels, "kernel_of", lambda _: {})
    with pytest.warns(UserWarning, match="failed its check"):
        assert_near(tc.sparsemax(y[:1]).cpu(), expected.cpu(), 1e-6)


def test_the_check_leaves_the_random_numbers_alone():
    y = torch.randn(7, 9, device=DEVICE)
    before = torch.get_rng_state()
    both_passes(tc.sparsemax, y)
    assert torch.equal(torch.get_rng_state(), before)


PROBLEMS = {
    "a slack budget": lambda y: tc.solve(T.Quadratic(1.0, y), 1.0, sense="<=", lower=0.0).x,
    "ordered parameters": lambda y: tc.solve(T.SquaredDistance(y) + T.PiecewiseLinear([-1, 0, 1], [0.1, 0.5]), 1.0).x,
    "whole numbers": lambda y: tc.solve_integer(T.SquaredDistance(y), 7).x,
    "tensors for bounds": lambda y: tc.project_capped_simplex(y, 2.0, y.detach().abs() + 1, mask=y > -1),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_data_can_be_made_up_for(name, monkeypatch, launches):
    def only_made_up(*arguments, cases=made_up.cases):
        for case in cases(*arguments):
            assert case.is_made_up
            yield case

    monkeypatch.setattr(made_up, "cases", only_made_up)
    both_passes(PROBLEMS[name], torch.randn(3, 9, device=DEVICE))
    assert len(launches) >= 4


def test_a_term_that_only_the_caller_can_satisfy_is_checked_on_the_first_call_that_shows_something(launches):
    class Steep(T.Term):
        scale: torch.Tensor

        def value(self, x):
            return self.scale * x**2

        def inverse(self, slope):
            return slope / (2 * self.scale)

        def requirements(self):
            return {"scale": (self.scale > 10, "> 10")}

    scale = 11 + torch.rand(3, 9, device=DEVICE)
    assert tc.solve(Steep(-scale), 1.0, on_failure="nan").x.isnan().all() and not launches
    x = tc.solve(Steep(scale), 1.0, on_failure="nan").x
    assert len(launches) == 2
    assert_near(x.cpu(), (1 / scale / (1 / scale).sum(-1, keepdim=True)).cpu(), 1e-6)
