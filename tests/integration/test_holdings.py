"""A masked entry that would count at ``x = 0``, such as an asset that is held."""

from math import inf, nan

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, f64
from torch_conrap import terms as T

HELD = f64([0.5, 0.3, 0.2])
MASK = torch.tensor([True, False, True])


def limited(usage, **given):
    return tc.solve(T.Quadratic(1.0), 1, limits=[tc.Limit(usage=usage, at_most=2)], **given)


CALLS = {
    "cost": lambda held, **given: tc.solve_qp(torch.eye(3), 0, 1, cost=T.Absolute(0.1, held), **given),
    "whole": lambda held, **given: tc.solve_integer(T.Quadratic(1.0) + T.Absolute(1, held), 2, **given),
    "usage": lambda held, **given: tc.solve(T.Quadratic(1.0), 2, usage=T.Absolute(1, held), sense="<=", **given),
    "turnover": lambda held, **given: limited(T.Absolute(1, held), **given),
    "distance": lambda held, **given: limited(T.SquaredDistance(held), **given),
    "own": lambda held, **given: limited(T.Custom(lambda x, held: (x - held).abs(), held), **given),
    "not traced": lambda held, **given: limited(T.Custom(lambda x, held: (x - held).float_power(2), held), **given),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_masked_holding_is_invalid_and_padding_is_not(name):
    call = CALLS[name]
    with pytest.raises(tc.InvalidProblemError, match=r"entry 1 counts .*\n.*upper=0.*centre of 0 or NaN"):
        call(HELD, mask=MASK)
    held = f64([[0.5, padding, 0.2] for padding in (0.3, 0, nan)]).requires_grad_()
    found = call(held, mask=MASK, on_failure="nan")
    assert found.status.tolist() == [tc.Status.INVALID, tc.Status.OPTIMAL, tc.Status.OPTIMAL]
    assert_near(found.x[0], [nan, 0, nan])
    assert_near(found.x[1], found.x[2])
    assert not torch.autograd.grad(found.x[:, 0].sum(), held)[0][0].any()


def test_it_is_invalid_in_every_mode():
    class Rebalance(torch.nn.Module):
        def forward(self, target):
            return tc.solve(T.SquaredDistance(target) + T.Absolute(0.1, HELD), 1).x

    layer, targets = Rebalance(), f64([[0.5, 0.3, 0.2], [0.5, -inf, 0.5]])
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for call in (layer, torch.vmap(layer), compiled, torch.export.export(layer, (targets,)).module()):
        assert_near(call(targets[[0, 0]]), targets[[0, 0]])
        with pytest.raises(tc.InvalidProblemError, match=r"problem \[1\] .* in the objective"):
            call(targets)


def test_only_its_own_problem_and_group_count(backend):
    cost = T.Quadratic(1.0) + T.Absolute(0.1, HELD)
    found = tc.solve(cost, 1, mask=MASK, segments=[0, 0, 1], on_failure="nan", backend=backend)
    assert_near(found.x, [nan, 0, 1])
    with pytest.raises(ValueError, match="segments must hold ids from 0 to num_segments - 1 = 1, got 5"):
        tc.solve(cost, 1, mask=MASK, segments=[0, 0, 5], num_segments=2, backend=backend)
    turnover = tc.Limit(usage=T.Absolute(1, HELD), segments=[0, -1, 0], at_most=2)
    assert_near(tc.project_simplex(f64([1, 1, 1]), limits=[turnover], mask=MASK), [0.5, 0, 0.5])


def test_a_cap_of_zero_counts_the_sale():
    turnover = tc.Limit(usage=T.Absolute(1, HELD), at_most=0.9)
    with pytest.raises(tc.InfeasibleError):
        tc.solve_qp(torch.eye(3), 0, 1, lower=0, upper=[0, 1, 1], limits=[turnover])
