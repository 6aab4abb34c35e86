"""Cumulative limits and nested groups."""

import pickle
from itertools import accumulate
from math import fsum, inf, log2, nan

import pandas as pd
import pytest
import torch

import torch_conrap as tc
from tests.coupled.instances import disagreement
from tests.coupled.nested_instances import OBJECTIVES, nested_instance
from tests.support import assert_near, check_derivatives, f32, f64, normal, slow_but, uniform
from torch_conrap.coupled import active, router
from torch_conrap.coupled.active import factors
from torch_conrap.coupled.backward import adjoint
from torch_conrap.coupled.running_sums import running_sum

T = tc.terms
STORE = tc.Limit(cumulative=True, at_least=0.0, at_most=1.5)
INNER, OUTER = [0, 0, 1, 1, 2, 2, -1], [0, 0, 0, 0, 1, 1, 1]


@pytest.fixture
def by_the_method_alone(monkeypatch):
    """Neither pass may need the finish, the engine or a matrix."""
    monkeypatch.setattr("torch_conrap.coupled.program._SMALL_BATCH", 0)
    for owner, name in ((active, "solve"), (router, "_by_engine"), (adjoint, "_by_complement")):
        monkeypatch.setattr(owner, name, lambda *_, name=name, **__: pytest.fail(f"it called {name}"))


def battery(price, limit=STORE, **options):
    return tc.solve(T.Quadratic(0.5, price), lower=-1.0, upper=1.0, limits=[limit], **options)


def as_matrix(weights, low, high):
    return tc.Limit(matrix=torch.ones(len(weights), len(weights)).tril() * weights, at_least=low, at_most=high)


@pytest.mark.parametrize("shape", ["chain", "tree"])
@pytest.mark.parametrize("objective", slow_but(OBJECTIVES, "distance", "entropy", "linear", "kinked"))
def test_the_method_agrees_with_clarabel(shape, objective, by_the_method_alone):
    for seed in range(2 if objective == "table" else 6):
        assert disagreement(nested_instance(seed, shape, objective, degenerate=seed % 2 == 1)) is None, seed


@pytest.mark.parametrize("shape", ["chain", "tree"])
@pytest.mark.parametrize("objective", ["linear", "kinked", "partly flat"])
def test_open_bounds_and_conflicts_agree_with_clarabel(shape, objective):
    for seed in range(8):
        options = {"degenerate": seed % 2 == 1, "bounded": False, "feasible": seed < 5, "n": 8}
        assert disagreement(nested_instance(seed, shape, objective, **options)) is None, seed


@pytest.mark.parametrize("beside", ["rows", "chain", "matrix"])
def test_a_chain_beside_more_agrees_with_clarabel(beside):
    for seed, objective in enumerate(["distance", "linear", "kinked", "entropy", "linear", "distance"]):
        case = nested_instance(seed, "chain", objective, degenerate=seed % 2 == 1, feasible=seed < 4, beside=beside)
        assert disagreement(case) is None, seed


def test_groups_that_cross_are_not_taken_for_nested():
    limits = [tc.Limit(segments=ids, at_most=1.0) for ids in ([0, 0, -1], [-1, 0, 0])]
    assert_near(tc.solve(T.Linear(f64([-2, -3, -2])), lower=0.0, upper=1.0, limits=limits).x, [1, 0, 1])


def test_a_long_chain_beside_another_limit_stays_sparse(monkeypatch):
    sizes, compressed = [], factors.equilibration
    monkeypatch.setattr(
        factors, "equilibration", lambda rows, *rest: sizes.append(len(rows)) or compressed(rows, *rest)
    )
    price = normal(3000).requires_grad_()
    turnover = tc.Limit(usage=T.Absolute(), at_most=900.0)
    found = tc.solve(T.Quadratic(0.5, price), lower=-1.0, upper=1.0, limits=[STORE, turnover])
    found.x.square().sum().backward()
    assert found.kkt_residual() < 1e-12 and found.limit_multipliers[1] > 0
    assert 0 < max(sizes) < 20 * len(price)


@pytest.mark.parametrize("wear", [0.0, 1e-9])
def test_a_falling_cost_takes_logarithmically_many_rounds(wear, by_the_method_alone):
    """Its multiplier is the cheapest step's, which splits off that step alone."""
    steps = torch.arange(1.0, 20_001).double()
    found = tc.solve(
        T.Quadratic(wear, 2 - steps / len(steps)), lower=0.0, limits=[tc.Limit(cumulative=True, at_least=steps)]
    )
    assert_near(found.x, torch.ones_like(steps))
    assert found.iterations <= 2.5 * log2(len(steps))


def test_small_misses_do_not_add_up_along_a_chain(by_the_method_alone):
    """Every step binds, and neighbouring prices differ by little more than the rounding of the level."""
    steps = torch.arange(1.0, 20_001).double()
    level = 1e6 + steps
    wish = torch.cat([f64([1e6]), torch.zeros(len(steps) - 1)]) + 2 - 1e-8 * (steps + normal(len(steps)) / 10)
    found = tc.solve(T.SquaredDistance(wish), limits=[tc.Limit(cumulative=True, at_most=level)])
    assert_near(found.x.cumsum(0), level, 1e-13)


def test_groups_may_nest_in_both_directions(by_the_method_alone):
    """Each limit has a group that holds one of the other."""
    limits = [tc.Limit(segments=[0, 0, 1, -1], at_most=[3, 0.5]), tc.Limit(segments=[0, -1, 1, 1], at_most=[1, 2])]
    found = tc.solve(T.SquaredDistance(f64([5, 3, 5, 3])), limits=limits)
    assert_near(found.x, [1, 2, 0.5, 1.5])
    assert_near(torch.stack(found.limit_multipliers), [[1, 3], [3, 1.5]])


def test_only_the_limit_bounds_a_utility(by_the_method_alone):
    found = tc.solve(T.Log(f64([3, 1, 1])), limits=[tc.Limit(cumulative=True, at_most=[1, inf, 5])])
    assert_near(found.x, [1, 2, 2])
    assert_near(found.limit_multipliers[0], [2.5, 0, 0.5])


def test_a_cap_of_nothing_holds_an_entropy_at_zero():
    limit = tc.Limit(cumulative=True, at_most=[0, 0, 0.25, inf])
    found = tc.solve(T.Entropy(linear=f64([0, 0, 0, 0])), 1.0, limits=[limit])
    assert found.x[:2].tolist() == [0, 0] and found.kkt_residual() < 1e-12
    assert_near(found.x, [0, 0, 0.25, 0.75])


@pytest.mark.parametrize("make", [f32, f64])
def test_ends_that_conflict_only_by_rounding_hold(make):
    level = make([100 + step / 10 for step in range(50)])
    upper = make([100] + [0.1] * 49)
    found = tc.solve(
        T.Linear(make([1] * 50)), lower=0.0, upper=upper, limits=[tc.Limit(cumulative=True, at_least=level)]
    )
    assert_near(found.x, upper, 100 * torch.finfo(level.dtype).eps)


def test_an_untraced_term_may_capture_the_whole_batch(by_the_method_alone):
    price = normal(3, 40)
    term = T.Custom(lambda x: x * x / 4 + price * x + 0 * float(x.detach().numel() > x.detach().isnan().sum()))
    assert_near(tc.solve(term, lower=-1.0, upper=1.0, limits=[STORE]).x, battery(price).x, 1e-9)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("needs_gradient", [False, True])
def test_the_rounding_of_a_running_sum_does_not_grow(backwards, needs_gradient):
    values = torch.full((100_001,), 0.1, dtype=torch.float64, requires_grad=needs_gradient)
    found = running_sum(values, backwards=backwards)[0 if backwards else -1]
    assert (
        abs(found.item() / fsum(values.tolist()) - 1)
        < 1e-15
        < abs([*accumulate(values.tolist())][-1] / found.item() - 1)
    )


def weighted(form, price, curvature, weights, lower, upper, low, high, budget):
    if form == "tree":
        limits = [
            tc.Limit(weights, segments=INNER, at_least=low[:3], at_most=high[:3]),
            tc.Limit(weights, segments=OUTER, at_least=low[3:5], at_most=high[3:5]),
        ]
    else:
        limits = [tc.Limit(weights, cumulative=True, at_least=low, at_most=high)]
    limits += [tc.Limit(f64([1, -1, 2, 0, 1, 1, -2]), at_most=-0.5)] * (form == "beside")
    found = tc.solve(T.Quadratic(curvature, price), budget, weights=weights, lower=lower, upper=upper, limits=limits)
    return torch.cat([found.x, *found.limit_multipliers[:1], found.multiplier[:, None], found.value[:, None]], -1)


@pytest.mark.parametrize("form", ["chain", "tree", "beside"])
def test_derivatives_in_everything(form):
    inputs = (normal(2, 7), uniform(0.8, 1.5, 7), uniform(0.5, 1.5, 7), uniform(-1.5, -1, 7), uniform(0.6, 1.5, 7))
    ends = (uniform(-0.6, -0.2, 7), uniform(0.3, 0.7, 7), uniform(0, 0.1, 2))
    assert (weighted(form, *inputs, *ends)[:, 7:-2] != 0).sum() >= 2
    check_derivatives(lambda *values: weighted(form, *values), *inputs, *ends, fast=True)


def test_a_linear_cost_has_the_gradients_of_its_vertex(by_the_method_alone):
    price = normal(2, 9)

    def schedule(weights, upper, low, high):
        limit = tc.Limit(weights, cumulative=True, at_least=low, at_most=high)
        return tc.solve(T.Linear(price), lower=-1.0, upper=upper, limits=[limit]).x

    check_derivatives(
        schedule, uniform(0.5, 1.5, 9), uniform(0.5, 1, 9), uniform(-0.5, 0, 9), uniform(0.5, 1, 9), fast=True
    )


def test_a_degenerate_vertex_has_the_derivative_that_exists():
    """The store fills in exactly one step. Scaling it with the bounds scales the schedule."""
    size = f64(1.0).requires_grad_()
    price = f64([1, 3, 2, 5, 4, 0.5, 6])
    limit = tc.Limit(cumulative=True, at_least=0.0, at_most=size)
    x = tc.solve(T.Linear(price), lower=-size, upper=size, limits=[limit]).x
    cotangent = normal(7)
    assert_near(torch.autograd.grad(x, size, cotangent)[0], cotangent @ x)


@pytest.mark.parametrize("dim", [0, 1, (0, 2)])
def test_the_ends_and_the_multipliers_lie_along_dim(dim):
    price, high = normal(4, 5, 3), uniform(0.2, 1, 4, 5, 1)
    found = battery(price, tc.Limit(cumulative=True, at_least=0.0, at_most=high), dim=dim)
    dims = dim if isinstance(dim, tuple) else (dim,)

    def last(value):
        return value.expand_as(price).movedim(dims, tuple(range(-len(dims), 0))).flatten(-len(dims))

    expected = battery(last(price), as_matrix(torch.ones(last(price).shape[-1]), 0.0, last(high)))
    assert found.limit_multipliers[0].shape == price.shape and found.kkt_residual().max() < 1e-12
    assert_near(last(found.x), expected.x)


def test_the_ends_alone_may_give_the_shape():
    found = tc.solve(T.Quadratic(1.0), limits=[tc.Limit(cumulative=True, at_least=f64([[2, 2, 3], [0, 0, 3]]))])
    assert_near(found.x, [[2, 0.5, 0.5], [1, 1, 1]])
    with pytest.raises(ValueError, match=r"must broadcast together.*at_most of limits\[0\] \(3,\)"):
        battery(normal(4), tc.Limit(cumulative=True, at_most=[1, 2, 3]))


def test_each_problem_of_a_batch_fails_alone():
    price, low = normal(5, 6), torch.zeros(5, 6).double()
    price[1, 2], low[2, 0], low[3, 4] = nan, 1.25, 2.0
    mask = torch.arange(5)[:, None] < 4
    found = battery(price, tc.Limit(cumulative=True, at_least=low, at_most=1.5), mask=mask, on_failure="nan")
    assert [tc.Status(int(each)).name for each in found.status] == [
        "OPTIMAL",
        "NAN_INPUT",
        "INFEASIBLE",
        "INVALID",
        "EMPTY",
    ]
    assert_near(found.x[0], battery(price[0]).x)


@pytest.mark.parametrize(
    ("low", "budget", "others", "text"),
    [
        ([0, 0, 3.5, 9, 0], None, [], r"limits\[0\] at step 2 \(at least 3.5\) cannot hold"),
        ([0, 0, 0, 3, 3], 1.0, [], r"the budget \(1\) and limits\[0\] at step 3 \(at least 3\) cannot all"),
        ([0, 2, 3, 0, 0], None, [tc.Limit([0, 1, 0, 0, 0], at_most=0.5)], r"limits\[0\] at step 1 .* and limits\[1\]"),
    ],
)
def test_a_conflict_names_its_first_step(low, budget, others, text):
    with pytest.raises(tc.InfeasibleError, match=text):
        tc.solve(
            T.Linear(normal(5)), budget, lower=-1, upper=1, limits=[tc.Limit(cumulative=True, at_least=low), *others]
        )


@pytest.mark.parametrize("form", [{"cumulative": True}, {"segments": [0, 1, 2]}])
@pytest.mark.parametrize("lower", [[0, 0, 0], [1, 0, 0]])
def test_a_limit_that_forces_an_entry_onto_a_pole_cannot_hold(form, lower):
    limit = tc.Limit(**form, at_most=[inf, lower[0] * ("cumulative" in form), 5])
    with pytest.raises(tc.InfeasibleError, match=r"limits\[0\]"):
        tc.solve(T.Log(f64([1, 1, 1])), 4.0, lower=lower, limits=[limit], backend="torch")


def test_crossed_ends_name_their_step():
    with pytest.raises(tc.InvalidProblemError, match=r"limits\[0\] \(step 1\) has at_least = 2 and at_most = 1"):
        battery(normal(3), tc.Limit(cumulative=True, at_least=[0, 2, 0], at_most=1))


@pytest.mark.parametrize("given", [{"matrix": [[1, 1]]}, {"segments": [0, 1]}, {"usage": T.Absolute()}])
def test_a_cumulative_limit_takes_only_weights(given):
    with pytest.raises(ValueError, match=f"takes only weights, got {next(iter(given))}"):
        tc.Limit(cumulative=True, **given)


def test_cumulative_is_a_boolean():
    with pytest.raises(TypeError, match="cumulative must be True or False, got 1"):
        tc.Limit(cumulative=1)


def test_the_labels_of_the_ends_are_those_of_the_entries():
    price, high = pd.Series([3.0, -1.0, -2.0], list("abc")), pd.Series([1.0, 0.5, 0.75], list("abc"))
    assert_near(battery(price, tc.Limit(cumulative=True, at_least=0.0, at_most=high)).x, [0, 0, 0.75])
    with pytest.raises(ValueError, match=r"at_most of limits\[0\] must have the same labels"):
        battery(price, tc.Limit(cumulative=True, at_most=high[::-1]))


class Pacing(torch.nn.Module):
    def forward(self, y, high):
        found = tc.solve(T.SquaredDistance(y), 1.0, lower=0.0, dim=0, limits=[tc.Limit(cumulative=True, at_most=high)])
        return found.x + found.limit_multipliers[0] + found.value


@pytest.mark.parametrize("mode", ["vmap", "compile", "export"])
def test_every_mode_agrees_with_eager(mode):
    inputs = normal(6, 3).requires_grad_(), torch.linspace(0.1, 1.1, 6).double()[:, None].requires_grad_()
    function = {
        "vmap": lambda: lambda y, high: torch.vmap(Pacing(), (None, 0))(y, high[None])[0],
        "compile": lambda: torch.compile(Pacing(), fullgraph=True, backend="aot_eager"),
        "export": lambda: torch.export.export(Pacing(), inputs).module(),
    }[mode]()
    found, expected = ((x, *torch.autograd.grad(x.sin().sum(), inputs)) for x in (function(*inputs), Pacing()(*inputs)))
    for own, other in zip(found, expected, strict=True):
        assert_near(own, other)


def test_a_module_learns_and_stores_its_ends():
    high = torch.nn.Parameter(f64([0.1, 0.5, 2.0]))
    layer = pickle.loads(pickle.dumps(tc.nn.SimplexProjection(limits=[tc.Limit(cumulative=True, at_most=high)])))
    x = layer(f64([3, 1, 1]))
    x[0].backward()
    assert_near(x, [0.1, 0.4, 0.5])
    assert list(layer.state_dict()) == ["limits.0.at_most"] and layer.limits[0].at_most.grad.tolist() == [1, 0, 0]


def test_a_limit_that_was_pickled_without_the_argument_is_not_cumulative():
    old = tc.Limit(at_most=1.0)
    del vars(old)["cumulative"]
    limit = pickle.loads(pickle.dumps(old))
    assert repr(limit) == "Limit(at_most=1.0)"
    assert_near(tc.solve(T.SquaredDistance(f64([3, -1])), limits=[limit]).x, [2.5, -1.5])
