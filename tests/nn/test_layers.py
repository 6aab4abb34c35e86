import pytest
import torch
from torch import nn

import torch_conrap as tc
from tests.support import assert_near


def test_a_parameter_is_learned_and_a_tensor_is_a_buffer():
    cap = torch.ones(3)
    layer = tc.nn.CappedSimplexProjection(nn.Parameter(torch.tensor(2.0)), cap, floor=0.1)
    assert list(dict(layer.named_parameters())) == ["budget"]
    assert list(dict(layer.named_buffers())) == ["cap"]
    assert repr(layer) == "CappedSimplexProjection(budget=Parameter(), cap=Tensor(3,), floor=0.1, sense='==')"
    layer.load_state_dict({"budget": torch.tensor(1.0), "cap": torch.zeros(3)})
    assert cap.tolist() == [1, 1, 1]


def test_an_override_lasts_for_one_call():
    layer, y = tc.nn.SimplexProjection(), torch.zeros(4)
    assert layer(y, budget=3.0, mask=[True, True, False, False]).tolist() == [1.5, 1.5, 0, 0]
    assert layer(y).tolist() == [0.25] * 4


def test_an_unknown_argument_is_refused():
    with pytest.raises(TypeError, match="'radius'"):
        tc.nn.SimplexProjection(radius=2)
    with pytest.raises(TypeError, match="'radius'"):
        tc.nn.SimplexProjection()(torch.zeros(2), radius=2)


@pytest.mark.parametrize("alpha", [-50.0, 0.9, 1.0])
def test_a_learned_alpha_stays_valid_and_keeps_learning(alpha):
    layer, y = tc.nn.Entmax(nn.Parameter(torch.tensor(1.5))), torch.tensor([0.01, 0.0, -0.5])
    layer.alpha.data.fill_(alpha)
    x = layer(y)
    assert_near(x, tc.entmax(y, 1 + abs(alpha - 1)), 1e-6)
    assert torch.autograd.grad(x[0], layer.alpha)[0].abs() > 0


def test_an_allocation_learns_the_parameters_of_its_usage():
    layer = tc.nn.Allocation(
        tc.terms.SquaredDistance, 0.5, usage=tc.terms.Quadratic(nn.Parameter(torch.ones(2))), sense="<="
    )
    x = layer(torch.tensor([3.0, 4.0]))
    assert_near(x, [0.6, 0.8], 1e-6)
    x.sum().backward()
    assert (dict(layer.named_parameters())["usage.curvature"].grad < 0).all()
