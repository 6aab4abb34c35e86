"""An earlier ``Solution`` as ``warm_start``."""

from math import nan

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near, normal, slow_but
from torch_conrap import terms as T
from torch_conrap.coupled import router

IDS = torch.tensor([0, 0, 0, 1, 1, 1])
P = torch.eye(6, dtype=torch.float64) + 0.3
SECTORS = tc.Limit(segments=IDS, at_most=0.55)
TURNOVER = tc.Limit(usage=T.Absolute(1.0, 1 / 6), at_most=0.5)
MANY = [*[tc.Limit(torch.eye(6)[at], at_most=0.3) for at in range(6)], SECTORS]

CALLS = {
    "budget": lambda y, **given: tc.solve(T.SquaredDistance(y), 1, lower=0, **given),
    "segments": lambda y, **given: tc.solve(T.SquaredDistance(y), 1, lower=0, segments=IDS, num_segments=2, **given),
    "limits": lambda y, **given: tc.solve(T.SquaredDistance(y), 1, lower=0, limits=[SECTORS, TURNOVER], **given),
    "stacked": lambda y, **given: tc.solve(T.SquaredDistance(y), 1, lower=0, limits=MANY, **given),
    "store": lambda y, **given: tc.solve(
        T.Linear(y), lower=-1, upper=1, limits=[tc.Limit(cumulative=True, at_least=0, at_most=2)], dim=0, **given
    ),
    "portfolio": lambda y, **given: tc.solve_qp(P.to(y.dtype), y, 1, lower=0, limits=[SECTORS, TURNOVER], **given),
    "factors": lambda y, **given: tc.solve_qp(tc.LowRank(1.0, P[:, :2].to(y.dtype)), y, 1, lower=0, **given),
    "plan": lambda y, **given: tc.solve_transport(T.Entropy(linear=y), 2, 1, **given),
    "whole plan": lambda y, **given: tc.solve_transport(T.Quadratic(1.0, y), 2, 1, integer=True, **given),
}


@pytest.mark.parametrize("name", slow_but(CALLS, "budget", "stacked", "portfolio", "plan"))
def test_no_earlier_solution_changes_the_answer_or_its_gradient(name):
    call = CALLS[name]
    y, cotangent, changed = normal(3, 6).requires_grad_(), normal(3, 6), normal(3, 6)
    cold = call(y)
    (expected,) = torch.autograd.grad(cold.x, y, cotangent)
    starts = [cold, call(changed), call(100 * normal(3, 6).float()), call(y * nan, on_failure="nan")]
    changed.add_(1)
    for start in starts:
        warm = call(y, warm_start=start)
        assert torch.equal(warm.status, cold.status)
        torch.testing.assert_close(warm.x, cold.x, atol=1e-10, rtol=0)
        torch.testing.assert_close(torch.autograd.grad(warm.x, y, cotangent)[0], expected, atol=1e-8, rtol=0)


def test_the_solver_gets_the_multipliers_and_then_x(monkeypatch):
    y = normal(3, 6).requires_grad_()
    earlier = CALLS["portfolio"](y)
    seen, solve = [], router.answer_of
    monkeypatch.setattr(router, "answer_of", lambda problem: seen.append(problem) or solve(problem))
    CALLS["portfolio"](y, warm_start=earlier)
    sectors, turnover = earlier.limit_multipliers
    start = seen[0].operands["warm_start"]
    assert torch.equal(start, torch.cat([earlier.multiplier[:, None], sectors, turnover[:, None], earlier.x], -1))
    assert not start.requires_grad


def test_other_shapes_and_other_limits_are_refused():
    earlier = CALLS["limits"](normal(3, 6))
    with pytest.raises(ValueError, match=r"warm_start .* x of shape \(2, 6\).*got .* x of shape \(3, 6\)"):
        CALLS["limits"](normal(2, 6), warm_start=earlier)
    with pytest.raises(ValueError, match=r"no limits; got .* limits of \[2, 1\] rows"):
        CALLS["budget"](normal(3, 6), warm_start=earlier)
    with pytest.raises(ValueError, match=r"limits of \[1, 2\] rows; got .* limits of \[2, 1\] rows"):
        tc.solve_qp(P, normal(3, 6), 1, limits=[TURNOVER, SECTORS], warm_start=earlier)
    with pytest.raises(TypeError, match="warm_start must be the Solution"):
        tc.solve_qp(P, normal(3, 6), 1, warm_start=earlier.multiplier)


@pytest.mark.parametrize("name", slow_but(["budget", "portfolio", "plan"], "portfolio"))
@pytest.mark.parametrize("mode", ["vmap", "compile", "export"])
def test_in_other_modes(name, mode):
    call = CALLS[name]
    y = normal(2, 3, 6)
    outside = call(y[0] if mode == "vmap" else y + 0.1)

    class Twice(torch.nn.Module):
        def forward(self, y):
            return call(y, warm_start=call(0.9 * y, warm_start=outside)).x

    if mode == "export":
        run = torch.export.export(Twice(), (y,)).module()
    else:
        run = torch.vmap(Twice()) if mode == "vmap" else torch.compile(Twice(), fullgraph=True, backend="aot_eager")
    assert_near(run(y), call(y).x)
