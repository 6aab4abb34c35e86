from functools import partial

import pytest
import torch
from torch import nn

import torch_conrap as tc
from tests.support import assert_near, sorted_simplex


def train(layer, optimizer):
    inputs, truth = torch.randn(200, 4), torch.tensor([[0.6, 0.4, 0, 0]])
    for _ in range(200):
        optimizer.zero_grad()
        (layer(inputs) - inputs @ truth.T).square().mean().backward()
        optimizer.step()
        assert_near(layer.weight.sum(), 1, 1e-6)
        assert (layer.weight >= 0).all()
    assert_near(layer.weight, truth, 1e-3)


def test_constrained_weights_start_at_their_projection_and_train():
    layer = nn.Linear(4, 1, bias=False)
    nn.init.uniform_(layer.weight, 0, 0.1)
    expected = sorted_simplex(layer.weight)
    assert tc.constrain(layer, "weight", tc.nn.SimplexProjection()) is layer
    assert_near(layer.weight, expected, 1e-7)
    train(layer, torch.optim.SGD(layer.parameters(), 0.1))


class Subclass(tc.nn.SimplexProjection):
    pass


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "projection",
    [tc.nn.SimplexProjection(), Subclass(), tc.nn.Sparsemax(), tc.project_simplex, partial(tc.project_simplex, dim=1)],
)
def test_a_feasible_value_reads_back_bit_for_bit(projection, dtype):
    layer = tc.constrain(nn.Linear(40, 50, dtype=dtype), "weight", projection)
    value = torch.rand(50, 40, dtype=dtype) * (torch.rand(50, 40) < 0.3)
    value /= value.sum(-1, keepdim=True)
    layer.weight = value
    assert torch.equal(layer.weight, value)


def test_projected_steps_train_until_the_handle_is_removed():
    layer = nn.Linear(4, 1, bias=False)
    expected, optimizer = sorted_simplex(layer.weight), torch.optim.SGD(layer.parameters(), 0.1)
    handle = tc.project_after_step(optimizer, layer.parameters(), tc.project_simplex)
    assert_near(layer.weight, expected, 1e-7)
    train(layer, optimizer)
    handle.remove()
    layer.weight.grad.fill_(1)
    optimizer.step()
    assert_near(layer.weight.sum(), 0.6, 1e-6)


def test_bad_arguments_are_named():
    layer = nn.Linear(2, 2)
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    with pytest.raises(ValueError, match=r"name.*'weights'"):
        tc.constrain(layer, "weights", tc.project_simplex)
    with pytest.raises(TypeError, match="projection"):
        tc.constrain(layer, "weight", tc.nn.SimplexProjection)
    with pytest.raises(ValueError, match="parameters"):
        tc.project_after_step(optimizer, [], tc.project_simplex)
    with pytest.raises(ValueError, match="keep the shape"):
        tc.project_after_step(optimizer, layer.bias, tc.nn.SimplexProjection(torch.ones(3, 1)))
