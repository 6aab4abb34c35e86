"""A layer that is called again replays its kernels, and gives what the ordinary way gives."""

from functools import partial
from math import inf, nan

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, normal
from torch_conrap.frontend import known_calls
from torch_conrap.integration import stored_calls

LAYERS = {
    "sparsemax": tc.sparsemax,
    "channels": partial(tc.entmax, dim=1),
    "entmax": partial(tc.entmax, alpha=1.3),
    "normmax": tc.normmax,
    "capped softmax": partial(tc.capped_softmax, cap=0.3),
    "top-k": partial(tc.soft_topk, k=3),
    "capped simplex": partial(tc.project_capped_simplex, budget=2.5),
    "knapsack": partial(tc.project_knapsack, weights=torch.linspace(1, 2, 10), budget=1.0),
    "l1": tc.project_l1_ball,
    "l2": partial(tc.project_lp_ball, p=2),
}
SHAPE = (3, 9, 10)


@pytest.fixture(autouse=True)
def _nothing_stored(monkeypatch):
    monkeypatch.setattr(stored_calls, "_kinds", {})


def both_passes(layer, y, cotangent):
    y = y.detach().requires_grad_()
    x = layer(y)
    return x, *torch.autograd.grad(x, y, cotangent)


def warmed(layer, dtype=torch.float32):
    for _ in range(5):
        both_passes(layer, torch.randn(SHAPE, dtype=dtype), torch.randn(SHAPE, dtype=dtype))
    return layer


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", LAYERS)
def test_a_replay_states_no_problem_and_changes_no_bit(name, monkeypatch):
    y, cotangent = torch.randn(SHAPE), torch.randn(SHAPE)
    expected = both_passes(LAYERS[name], y, cotangent)
    layer = warmed(LAYERS[name])
    monkeypatch.setattr(known_calls, "recalled", None)
    assert_same(both_passes(layer, y, cotangent), expected)
    assert_same(both_passes(layer, y, cotangent.mT.contiguous().mT), expected)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("value", [nan, inf, -inf, 3e38, 0.0])
def test_other_values_than_were_recorded(name, value):
    y, cotangent = torch.randn(SHAPE), torch.randn(SHAPE)
    y[0, 1, 2:] = y[1, 2] = value
    layer = partial(LAYERS[name], on_failure="nan")
    expected = both_passes(layer, y, cotangent)
    assert_same(both_passes(warmed(layer), y, cotangent), expected)


def test_a_failure_still_raises_and_a_changed_argument_counts():
    budget = torch.tensor(2.0)
    layer = warmed(partial(tc.project_capped_simplex, budget=budget))
    budget.fill_(3.0)
    assert_near(both_passes(layer, torch.randn(SHAPE), torch.ones(SHAPE))[0].sum(-1), torch.full(SHAPE[:2], 3), 1e-6)
    budget.fill_(11.0)
    with pytest.raises(tc.InfeasibleError):
        both_passes(layer, torch.randn(SHAPE), torch.ones(SHAPE))


@pytest.mark.parametrize("name", ["normmax", "l2"])
def test_a_replay_has_second_derivatives_and_runs_hooks_once(name):
    def second(y):
        calls = []
        y = y.clone().requires_grad_()
        y.register_hook(calls.append)
        x = LAYERS[name](y)
        (gradient,) = torch.autograd.grad(x.pow(3).sum(), y, create_graph=True)
        assert len(calls) == 1
        return type(x.grad_fn).__name__, torch.autograd.grad(gradient.square().sum(), y)[0]

    y = normal(*SHAPE)
    _, expected = second(y)
    warmed(LAYERS[name], torch.float64)
    way, found = second(y)
    assert "Replayed" in way
    assert_near(found, expected)


def test_changing_what_a_replay_saved_is_noticed():
    layer = warmed(tc.sparsemax)
    x = layer(torch.randn(SHAPE, requires_grad=True))
    x.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()
    x = layer(torch.randn(SHAPE, requires_grad=True))
    x.untyped_storage().resize_(0)
    with pytest.raises(RuntimeError, match="must still have its storage"):
        x.backward(torch.ones(SHAPE))


def test_what_is_more_than_kernels_is_never_replayed():
    alpha = torch.tensor(1.4, requires_grad=True)
    y = torch.randn(SHAPE)
    found = [torch.autograd.grad(tc.entmax(y, alpha)[..., 0].sum(), alpha)[0] for _ in range(20)]
    assert_same(found[-1], found[0])
    hard = [tc.soft_topk(y, 2, hard=True) for _ in range(20)]
    assert_same(hard[-1], hard[0])
    assert not any(kind.replays for kind in stored_calls._kinds.values())


@pytest.mark.parametrize("name", ["sparsemax", "top-k", "l2"])
def test_a_dim_in_a_tensor_is_read_in_every_call(name):
    y = torch.randn(6, 6)
    for dim in [1] * 9 + [0, 1, 0]:
        assert_same(LAYERS[name](y, dim=torch.tensor(dim)), LAYERS[name](y, dim=dim))
