"""Small problems with whole-number data, which are mostly degenerate, and their derivatives by differences."""

import numpy as np
import torch

import torch_conrap as tc
from tests.support import f64

T = tc.terms
FORMS = ("chain", "groups", "rows", "turnover")
WANTED = ("lower", "upper", "one bound", "ends", "one end", "equality", "budget", "weights", "center", "linear")
STEP = 2.0**-16


def corner(seed, form, wanted):
    """Return the answer as a function of one operand, which may have a batch, and that operand."""
    rng = np.random.default_rng(seed)
    length = int(rng.integers(3, 6))

    def gaps(count):
        return rng.choice([0, 0, 1, 9], count)

    point = rng.integers(0, 3, length)
    center = point + rng.choice([0, 0, 1, -1], length)
    ids = np.arange(length) % 2
    matrix = {
        "chain": np.tril(np.ones((length, length))),
        "groups": ids == np.arange(2)[:, None],
        "rows": rng.integers(-1, 3, (3, length)),
        "turnover": np.ones((1, length)),
    }[form]
    weights = rng.integers(1, 3, length)
    totals = matrix @ (weights * (abs(point - center) if form == "turnover" else point))
    low, high = totals - gaps(len(totals)), totals + gaps(len(totals))
    data = {
        "lower": point - gaps(length) - 1 * (wanted == "upper"),
        "upper": point + gaps(length) + 1 * (wanted == "lower"),
        "one bound": [point.max()],
        "ends": high + 1 * (low == high),
        "one end": [0],
        "equality": totals[:1],
        "budget": [point.sum()],
        "weights": matrix.ravel() * np.tile(weights, 3) if form == "rows" else weights,
        "center": center,
        "linear": rng.integers(-2, 3, length) - point,
    }
    data = {name: f64(np.asarray(value, dtype=float)) for name, value in data.items()}
    has_budget, has_matrix = rng.random() < 0.6 or wanted == "budget", rng.random() < 0.4
    factor = f64(rng.integers(-1, 2, length))
    curvature = float(rng.random() < 0.7 or wanted == "linear")
    # Without curvature, whole costs would tie.
    data["linear"] += (1 - curvature) * f64(rng.random(length))
    fee = float(rng.integers(0, 2) or wanted == "center")

    def solve(value):
        own = data | {wanted: value}
        at_least, at_most = f64(low), (own["ends"] if wanted in ("ends", "one end") else f64(high)) + own["one end"]
        if wanted == "equality":
            is_first = torch.arange(len(low)) == 0
            at_least, at_most = (torch.where(is_first, value, end) for end in (at_least, at_most))
        if form == "turnover":
            limit = tc.Limit(usage=T.Absolute(own["weights"], own["center"]), at_most=at_most)
        elif form == "rows":
            limit = tc.Limit(matrix=own["weights"].unflatten(-1, (3, length)), at_least=at_least, at_most=at_most)
        else:
            kind = {"cumulative": True} if form == "chain" else {"segments": ids}
            limit = tc.Limit(own["weights"], **kind, at_least=at_least, at_most=at_most)
        upper = own["one bound"] if wanted == "one bound" else own["upper"]
        budget = own["budget"] if has_budget else None
        options = {"lower": own["lower"], "upper": upper, "limits": [limit], "on_failure": "nan"}
        cost = T.Absolute(fee, own["center"])
        if has_matrix:
            matrix = curvature * torch.eye(length) + factor.outer(factor)
            return tc.solve_qp(matrix, own["linear"], budget, cost=cost, **options).x
        return tc.solve(T.Quadratic(curvature, own["linear"]) + cost, budget, **options).x

    return solve, data[wanted]


def differences(solve, value):
    """Return the Jacobian by differences, where both sides agree, and which outputs are linear in all directions."""
    mixed = torch.randn(12, len(value), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    moves = torch.cat([torch.eye(len(value)), mixed])
    found = solve(value + STEP * torch.cat([moves, -moves, 0 * moves[:1]]))
    right, left = ((found[:-1] - found[-1]) / STEP).chunk(2)
    slopes = (right - left) / 2
    agree = (right + left).abs() < 1e-2
    is_linear = (slopes - moves @ slopes[: len(value)]).abs() < 1e-2
    return slopes[: len(value)].T, agree[: len(value)].T, (agree & is_linear).all(0)
