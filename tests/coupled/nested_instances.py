"""Seeded random problems with a cumulative limit or nested groups, each stated for this package and for CVXPY."""

from math import inf

import cvxpy as cp
import numpy as np
import torch

import torch_conrap as tc
from tests.coupled.instances import Instance

T = tc.terms
OBJECTIVES = ("distance", "entropy", "log", "linear", "kinked", "partly flat", "table", "custom")


def nested_instance(seed, shape, objective, *, degenerate=False, feasible=True, bounded=True, beside=None, n=None):
    """The limits hold at a planted point, unless they need not be ``feasible``. Degenerate data is whole numbers."""
    rng = np.random.default_rng(seed)
    n = n or int(rng.integers(1, 60))

    def draw(*size):
        return rng.integers(-2, 3, size).astype(float) if degenerate else rng.normal(size=size)

    def gap(size):
        gaps = rng.choice([0, 1, 1, 2, inf] if degenerate else [0, 0.1, 0.3, 1, inf], size)
        return gaps if feasible else gaps - 3.0 * (rng.random(size) < 1 / size)

    x = cp.Variable(n)
    point = np.abs(draw(n)) + 1.0 if objective in ("entropy", "log") else draw(n)
    widths = [0.5, 1, 2, *[inf] * (0 if bounded or objective == "log" else 6), *[0] * degenerate]
    lower, upper = point - rng.choice(widths, n), point + rng.choice(widths, n)
    mask = rng.random(n) < rng.choice([0.8, 1, 1])
    mask[0] = True
    point = point * mask
    weights = [np.ones(n), np.abs(draw(n)) + 0.5, draw(n)][rng.integers(3)]
    has_floor, has_cap = mask & (lower > -inf), mask & (upper < inf)
    rules = [x[has_floor] >= lower[has_floor], x[has_cap] <= upper[has_cap], x[~mask] == 0]

    def between(matrix):
        high = matrix @ point + gap(len(matrix))
        low = np.minimum(matrix @ point - gap(len(matrix)), high)
        rules.extend([(matrix @ x)[high < inf] <= high[high < inf], (matrix @ x)[low > -inf] >= low[low > -inf]])
        return {"at_least": low, "at_most": high}

    if shape == "chain":
        limits = [tc.Limit(weights, cumulative=True, **between(np.tri(n) * weights))]
    else:
        limits, ids = [], rng.integers(0, 12, n)
        for count in (12, 4, 2)[: rng.integers(1, 4)]:
            own = ids * count // 12
            own = np.where(own == rng.integers(2 * count), -1, own)
            members = own == np.arange(count)[:, None]
            limits.insert(
                rng.integers(3), tc.Limit(weights, segments=own, num_segments=count, **between(members * weights))
            )
    if beside == "rows":
        limits.append(tc.Limit(matrix=(matrix := draw(2, n)), **between(matrix)))
    if beside == "chain":
        limits.append(tc.Limit(other := draw(n), cumulative=True, **between(np.tri(n) * other)))

    arguments = {"lower": lower, "upper": upper, "limits": limits, "mask": mask}
    if (sense := str(rng.choice(["==", "==", "<=", ">=", "none", "none"]))) != "none":
        arguments |= {"budget": (budget := float(weights @ point)), "sense": sense, "weights": weights}
        rules.append({"==": weights @ x == budget, "<=": weights @ x <= budget, ">=": weights @ x >= budget}[sense])

    c, held, curvature = 2 * draw(n), draw(n), rng.choice([0.0, 1.0], n)
    slopes, breakpoints = np.linspace(-3, 3, 41), np.linspace(-2, 2, 40)
    y = x[mask]
    term, cost = {
        "distance": lambda: (T.SquaredDistance(c), cp.sum_squares(y - c[mask]) / 2),
        "entropy": lambda: (T.Entropy(linear=c), cp.sum(-cp.entr(y) - y) + c[mask] @ y),
        "log": lambda: (T.Log(np.abs(c) + 1), -(np.abs(c[mask]) + 1) @ cp.log(y)),
        "linear": lambda: (T.Linear(c), c[mask] @ y),
        "kinked": lambda: (T.Absolute(1.0, held * mask, c / 2), cp.norm1(y - held[mask]) + c[mask] / 2 @ y),
        "partly flat": lambda: (T.Quadratic(curvature, c), curvature[mask] @ cp.square(y) / 2 + c[mask] @ y),
        "table": lambda: (
            T.PiecewiseLinear(torch.tensor(slopes), torch.tensor(breakpoints)) + T.Linear(c),
            (c[mask] - 3) @ y + 0.15 * sum(cp.sum(cp.pos(y - at) - max(-at, 0)) for at in breakpoints),
        ),
        "custom": lambda: (
            T.Custom(lambda x, c: (x - c) ** 4 / 12 + x * x, torch.tensor(c)),
            cp.sum(cp.power(y - c[mask], 4)) / 12 + cp.sum_squares(y),
        ),
    }[objective]()
    if beside == "matrix":
        root = draw(n, 3)
        problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(root.T @ x) / 2), rules)
        P = tc.LowRank(0.0, root) if seed % 2 else root @ root.T
        return Instance(lambda **o: tc.solve_qp(P, 0.0, cost=term, **arguments, **o), x, problem)
    return Instance(lambda **o: tc.solve(term, **arguments, **o), x, cp.Problem(cp.Minimize(cost), rules))
