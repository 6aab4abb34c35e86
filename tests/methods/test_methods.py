from math import ceil, inf, log, pi

import pytest
import torch

import torch_conrap as tc
from tests import families
from tests.support import assert_near, f64, normal, uniform
from torch_conrap.formulas.dual import Dual
from torch_conrap.methods import pool

M, T = tc.methods, tc.terms
PEGGING = [M.Pegging(variant) for variant in ("PIR", "DER", "DIR", "DBR")]
BREAKPOINT = [M.Breakpoint(variant) for variant in ("RUSB", "SB", "MB", "MMB")]
METHODS = [M.Chord(), M.Newton(), *PEGGING, *BREAKPOINT]


def assert_same(method, objective, budget, **arguments):
    found, expected = (tc.solve(objective, budget, method=choice, **arguments) for choice in (method, "auto"))
    assert_near(found.x, expected.x, 1e-11)
    assert found.kkt_residual().max() < 1e-13


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("name", [name for name in families.FAMILIES if name != "Linear"])
def test_every_method_solves_every_term_under_every_sense(method, name):
    objective, (lower, upper) = families.make(name, families.parameters(name, 3, 12)), families.box(12)
    weights = f64([1, 2, -1, 0.5, 0, 1, 3, -0.3, 1, 1, 2, 1])
    budget = torch.lerp(lower, upper, f64([[0.3], [0.5], [0.7]])) @ weights
    for sense in ("==",) if name == "Custom" else ("==", "<=", ">="):
        assert_same(method, objective, budget, weights=weights, sense=sense, lower=lower, upper=upper)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_infinite_and_equal_bounds_masks_and_segments(method):
    lower, upper = f64([0, -inf, 0.2, -inf, 0, 0]), f64([inf, 1, 0.2, inf, 0.1, 1])
    assert_same(method, T.SquaredDistance(normal(4, 6)), 2.0, weights=[1, 2, 1, 1, 0, 1], lower=lower, upper=upper)
    assert_same(method, T.Log(uniform(1, 2, 4, 6), 1, 0.5), 2.0, lower=0.0, mask=torch.rand(4, 6) < 0.7)
    assert_same(method, T.Reciprocal(uniform(1, 9, 2, 9)), 1.0, upper=0.45, segments=torch.arange(9) % 3)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_monotone_nonlinear_usage(method):
    usage, lower, upper = T.Power(uniform(1, 2, 10), 2.5), uniform(0, 0.8, 10), uniform(1, 2, 10)
    assert_same(
        method, T.Log(uniform(0.1, 5, 3, 10)), f64([10, 14, 999]), usage=usage, sense="<=", lower=lower, upper=upper
    )


@pytest.mark.parametrize("method", [M.Chord(), M.Newton()], ids=repr)
def test_a_usage_that_is_not_monotone_and_a_huge_multiplier(method):
    usage = T.Quadratic(uniform(1, 30, 20), -uniform(1, 35, 20))
    assert_same(
        method,
        T.Quadratic(1e30 * uniform(1, 20, 20), -1e30 * uniform(1, 25, 20)),
        -200.0,
        usage=usage,
        sense="<=",
        lower=0,
        upper=9,
    )


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_method_finds_the_multiplier_itself(method, monkeypatch):
    """The default search that follows every method must have next to nothing left to do."""
    added, complete = [], Dual.complete

    def counting(dual, state):
        finished = complete(dual, state)
        added.append(int((finished.bracket.steps - state.bracket.steps).max()))
        return finished

    monkeypatch.setattr(Dual, "complete", counting)
    objective = T.Quadratic(uniform(1, 20, 5, 400), -uniform(1, 25, 5, 400))
    tc.solve(
        objective,
        15000.0,
        weights=uniform(1, 30, 400),
        lower=uniform(0, 3, 400),
        upper=uniform(3, 11, 400),
        method=method,
    )
    assert added[-1] <= 2


def test_gradients_do_not_depend_on_the_method():
    y, cotangent = normal(3, 9).requires_grad_(), normal(3, 9)
    expected = torch.autograd.grad(tc.project_capped_simplex(y, 3.3), y, cotangent)[0]
    for method in METHODS:
        assert_near(torch.autograd.grad(tc.project_capped_simplex(y, 3.3, method=method), y, cotangent)[0], expected)


@pytest.mark.parametrize("gamma", [0.02, 0.1, 0.3, 0.49])
@pytest.mark.parametrize("term", [T.Linear, T.Quadratic, T.Reciprocal])
def test_chord_keeps_within_the_bound_of_theorem_2(gamma, term, monkeypatch):
    runs, run = [], M.Chord.run
    monkeypatch.setattr(M.Chord, "run", lambda *arguments: (runs.append(run(*arguments)), runs[-1])[1])
    found = tc.solve(term(uniform(1, 30, 20, 60)), uniform(5, 55, 20), lower=0.0, upper=1.0, method=M.Chord(gamma))
    assert runs[0][1].max() <= ceil(log(2 / pi * 2.0**-26, 1 - gamma))
    # The finish then bisects a tie down to adjacent floats, which are 2**-60 apart as angles or more.
    assert found.iterations.max() <= ceil(log(2 / pi * 2.0**-60, 1 - gamma))


def test_pegging_variants_invert_different_entries(monkeypatch):
    def inverted(variant, cap):
        sizes, respond = [], pool.Pool.respond
        with monkeypatch.context() as patch:
            patch.setattr(pool.Pool, "respond", lambda self, at: (sizes.append(len(self.ids)), respond(self, at))[1])
            tc.project_capped_simplex(
                torch.linspace(0, 1, 100).double(), 0.0, cap, floor=-cap + 0.01, method=M.Pegging(variant)
            )
        return sizes[1]  # the first call is for the entries that cannot move

    for cap in (0.1, 0.45):
        primal, explicit, implicit, blended = (inverted(variant, cap) for variant in ("PIR", "DER", "DIR", "DBR"))
        assert primal == explicit + implicit == 100
        assert blended == min(explicit, implicit)


def test_breakpoint_variants_do_different_work(monkeypatch):
    tested, sides, y = {}, pool.Pool.sides, normal(300)
    for method in BREAKPOINT:
        sizes = tested[method.variant] = []
        monkeypatch.setattr(
            pool.Pool, "sides", lambda self, at, sizes=sizes: (sizes.append(len(self.ids)), sides(self, at))[1]
        )
        tc.project_capped_simplex(y, 140.0, method=method)
    assert sum(tested["MMB"]) < sum(tested["MB"]) < sum(tested["RUSB"])
    assert len(tested["SB"]) <= 10  # log2 of the breakpoints


@pytest.mark.parametrize("method", ["pegging", "breakpoint"])
def test_a_broken_assumption_is_named(method):
    with pytest.raises(ValueError, match="strictly convex"):
        tc.solve(T.Linear(f64([1, 2])), 1, lower=0, upper=1, method=method)
    with pytest.raises(ValueError, match="monotone"):
        tc.project_lp_ball(f64([3, 4]), p=2, method=method)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: M.Chord(0.5), "gamma.*0.5"),
        (lambda: M.Pegging("MB"), "variant.*'MB'"),
        (lambda: M.Breakpoint("x"), "variant"),
    ],
)
def test_a_bad_setting_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
