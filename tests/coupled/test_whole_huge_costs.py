"""Huge finite costs beside small ones, in whole numbers, against every choice in exact arithmetic."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import torch

import torch_conrap as tc
from tests.coupled.whole_instances import ends_of, lines_of
from tests.support import f32, f64

T = tc.terms


def huge_costs(rng, shape):
    """Return small costs, of which some are replaced by huge ones of one size or of several."""
    sizes = rng.choice([1e9, 1e12, 1e18, 1e20, 1e30], rng.choice([1, 1, 3]))
    huge = rng.choice(sizes, shape) * rng.choice([[1, 1], [1, 3], [1, -1]][rng.integers(3)], shape)
    small = rng.normal(size=shape) if rng.random() < 0.5 else rng.integers(-3, 4, shape)
    is_huge = rng.random(shape) < rng.choice([0.2, 0.5, 0.8])
    is_huge[..., 0] |= rng.random() < 0.5
    return np.where(is_huge, huge, small), is_huge


def huge_plan(rng):
    """Return a call, the linear and the quadratic costs, and the rows with their ends."""
    shape = [(3, 3), (4, 2), (2, 4), (4, 3)][rng.integers(4)]
    costs, is_huge = huge_costs(rng, shape)
    point = rng.integers(0, 2, shape)
    is_routing = rng.random() < 0.5
    senses = ["==" if is_routing else rng.choice(["==", "<=", ">="]), rng.choice(["==", "<="])]
    budgets = [point.sum(1), point.sum(0) + (senses[1] == "<=") * rng.integers(0, 2, shape[1])]
    curvature = ~is_huge * (not is_routing and rng.random() < 0.5) * 2.0

    def solve():
        options = {"column_sense": str(senses[1]), "on_failure": "nan"}
        if is_routing:
            return tc.soft_assignment(-f64(costs), *budgets, cap=1, hard=True, **options)
        term = T.Quadratic(f64(curvature), f64(costs)) if curvature.any() else T.Linear(f64(costs))
        return tc.solve_transport(term, *budgets, row_sense=str(senses[0]), upper=1, integer=True, **options).x

    ends = map(np.concatenate, zip(*map(ends_of, budgets, senses), strict=True))
    return solve, costs, curvature, lines_of(*shape).toarray(), *ends


def huge_nest(rng):
    """Do the same for groups or partial sums under a budget."""
    costs, is_huge = huge_costs(rng, (8,))
    point, ids = rng.integers(0, 2, 8), rng.integers(0, 3, 8)
    is_chain = rng.random() < 0.5
    rows = np.tril(np.ones((8, 8))) if is_chain else ids == np.arange(3)[:, None]
    low, high = rows @ point + rng.integers(0, 2, (2, len(rows))) * [[-1], [1]]
    kind = {"cumulative": True} if is_chain else {"segments": ids, "num_segments": 3}
    curvature = ~is_huge * rng.integers(0, 2) * 2.0
    term = T.Quadratic(f64(curvature), f64(costs)) if curvature.any() else T.Linear(f64(costs))

    def solve():
        limits = [tc.Limit(**kind, at_least=f64(low), at_most=f64(high))]
        return tc.solve_integer(term, int(point.sum()), upper=1, limits=limits, on_failure="nan").x

    return solve, costs, curvature, np.vstack([rows, np.ones(8)]), *(np.append(end, point.sum()) for end in (low, high))


def regret(solve, costs, curvature, rows, low, high):
    """Return by how much an answer of zeros and ones misses the best, or None if there is no answer."""
    x = solve().flatten().numpy()
    if np.isnan(x).any():
        return None
    prices = np.array([Fraction(a) + Fraction(b) / 2 for a, b in zip(costs.flat, curvature.flat, strict=True)])
    choices = np.array([x, *product((0, 1), repeat=len(x))], dtype=int)
    is_feasible = ((low <= choices @ rows.T) & (choices @ rows.T <= high)).all(-1)
    assert is_feasible[0]
    values = choices[is_feasible].astype(object) @ prices
    return values[0] - values.min()


@pytest.mark.parametrize("family", [huge_plan, huge_nest])
def test_small_costs_decide_what_huge_ones_leave_open(family):
    regrets = [regret(*family(np.random.default_rng(seed))) for seed in range(12)]
    assert regrets == [0] * 12


@pytest.mark.parametrize("huge", [1e9, 1e18, 1e30])
def test_an_expert_of_last_resort(huge):
    scores = f32([[-huge, 3], [-huge, 1], [-huge, 2]])
    batch = torch.stack([scores, scores.flip(0), scores.clamp(min=-9)])
    found = tc.soft_assignment(batch, 1, [2, 1], column_sense="<=", hard=True)
    assert found[..., 1].tolist() == [[1, 0, 0], [0, 0, 1], [1, 0, 0]]
