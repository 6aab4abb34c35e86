"""Random problems in whole numbers, and their optimal values by SciPy's exact solvers."""

from math import inf

import numpy as np
import torch
from scipy import optimize, sparse

import torch_conrap as tc
from tests.support import f64

T = tc.terms
TERMS = {
    "linear": lambda a, b: T.Linear(b),
    "tied": lambda a, b: T.Linear(b.round()),
    "quadratic": lambda a, b: T.Quadratic(a, 3 * b),
    "tied quadratic": lambda a, b: T.Quadratic(1.0, b.round()),
    "partly flat": lambda a, b: T.Quadratic(a * (a > 1), b),
    "kinked": lambda a, b: T.Absolute(a, 1.3 + b),
    "reciprocal": lambda a, b: T.Reciprocal(a**4, b),
    "entropy": lambda a, b: T.Entropy(a, b),
    "sum": lambda a, b: T.Exponential(a, 0.3) + T.Absolute(0.1, 2 + b),
    "custom": lambda a, b: T.Custom(lambda x, a, b: a * (0.5 * x - b).cosh(), a, b),
}


def least_cost(term, mask, lower, upper, matrix, low, high):
    """Give each unit step a 0/1 variable, and return the optimum of that program, or inf. The box is small."""
    lower, upper = lower.ceil(), upper.floor()
    lower = lower.clamp(min=1) * mask if isinstance(term, T.Reciprocal) else lower
    if (lower > upper).any():
        return inf
    span = max(int((upper - lower).max()), 1)
    points = torch.minimum(lower + torch.arange(span + 1).view(-1, *[1] * lower.dim()), upper)
    values = torch.where(mask, term.value(points), 0.0).flatten(1).numpy()
    start = matrix @ lower.flatten().numpy()
    found = optimize.milp(
        np.diff(values, axis=0).ravel(),
        integrality=1,
        bounds=(0, points.diff(dim=0).flatten().numpy()),
        constraints=(sparse.hstack([sparse.csr_array(matrix)] * span), np.ceil(low) - start, np.floor(high) - start)
        if (np.ceil(low) <= np.floor(high)).all()
        else (np.zeros((1, span * matrix.shape[1])), 1, 1),
        options={"mip_rel_gap": 0},
    )
    assert found.status in (0, 2), found.message
    return inf if found.status else values[0].sum() + np.diff(values, axis=0).ravel() @ found.x.round()


def lines_of(rows, columns):
    return sparse.vstack(
        [sparse.kron(sparse.eye(rows), np.ones((1, columns))), sparse.kron(np.ones((1, rows)), sparse.eye(columns))]
    ).tocsr()


def ends_of(budget, sense):
    budget = np.asarray(budget, dtype=float)
    return np.where(sense == "<=", -inf, budget), np.where(sense == ">=", inf, budget)


def random_box(rng, name, shape):
    """Return a term, bounds with fractions, a mask, and a point in whole numbers that mostly lies within them."""
    term = TERMS[name](f64(rng.uniform(0.5, 2, shape)), f64(rng.normal(size=shape)))
    point = rng.integers(1, 4, shape) - (0 if name in ("reciprocal", "entropy") else rng.integers(0, 3))
    mask = rng.random(shape) < rng.choice([0.8, 1.0])
    mask.flat[0] = True
    for part in term._parts():
        if isinstance(part, T.Absolute):  # padding holds nothing
            part.center = part.center * torch.tensor(mask)
    lower = point - rng.uniform(-0.01, 4, shape)
    lower = np.maximum(lower, 0) if name in ("reciprocal", "entropy") else lower
    upper = np.maximum(lower, point + rng.uniform(0, 5, shape))
    return term, f64(lower), f64(upper), torch.tensor(mask), point * mask


def random_plan(rng, name):
    """Return the arguments of ``solve_transport``, its rows as a matrix, and their ends."""
    shape = tuple(rng.choice([1, 2, 3, 5, 8, 30], 2, p=[0.1, 0.25, 0.25, 0.2, 0.1, 0.1]))
    term, lower, upper, mask, point = random_box(rng, name, shape)
    senses = rng.choice(["==", "<=", ">="], 2, p=[0.5, 0.25, 0.25]).tolist()
    budgets = [
        (point.sum(axis) + {"==": 0, "<=": 1, ">=": -1}[sense] * rng.uniform(-0.1, 3, shape[1 - axis]))
        * mask.any(axis).numpy()
        for axis, sense in zip((1, 0), senses, strict=True)
    ]
    given = dict(zip(("row_budget", "column_budget", "row_sense", "column_sense"), budgets + senses, strict=True))
    low, high = map(np.concatenate, zip(*map(ends_of, budgets, senses), strict=True))
    return {"objective": term, "lower": lower, "upper": upper, "mask": mask, **given}, lines_of(*shape), low, high


def random_nest(rng, name):
    """Do the same for ``solve_integer``, with nested groups or partial sums."""
    length = rng.choice([1, 2, 5, 12, 40])
    term, lower, upper, mask, point = random_box(rng, name, (length,))
    sense = str(rng.choice(["==", "<=", ">=", "none"]))
    budget = point.sum() + {"<=": 1, ">=": -1}.get(sense, 0) * rng.uniform(0, 3)
    matrices, ends = [np.ones((1, length))], [ends_of([inf], "<=") if sense == "none" else ends_of([budget], sense)]
    kinds = [{"cumulative": True}]
    if rng.random() < 0.6:
        ids = rng.integers(-1, 8, length)
        kinds = [
            {"segments": ids // size, "num_segments": 8 // size} for size in rng.choice([1, 2, 4], rng.integers(1, 4))
        ]
        if rng.random() < 0.3:  # a group of the finer limit that holds groups of the coarser one
            kinds = [{"segments": np.where(ids < 4, ids, 4)}, {"segments": np.where(ids < 4, ids // 4, ids - 3)}]
            kinds = [own | {"num_segments": 5} for own in kinds]
    limits = []
    for kind in kinds + [{}] * (rng.random() < 0.2):
        matrix = np.tril(np.ones((length, length))) if "cumulative" in kind else np.ones((1, length))
        matrix = kind["segments"] == np.arange(kind["num_segments"])[:, None] if "segments" in kind else matrix
        gaps = rng.choice([0, 0, 0.5, 1, 1.7, 3, inf, inf], (2, len(matrix)))
        low, high = matrix @ point - gaps[0], matrix @ point + gaps[1]
        if rng.random() < 0.1:
            low[0], high[0] = low[0] + 0.5, high[0] + 0.5
        shape = low.shape if kind else ()
        limits.append(tc.Limit(**kind, at_least=f64(low).view(shape), at_most=f64(high).view(shape)))
        matrices.append(matrix)
        ends.append((low, high))
    given = {} if sense == "none" else {"budget": float(budget), "sense": sense}
    arguments = {"objective": term, "lower": lower, "upper": upper, "mask": mask, "limits": limits, **given}
    return arguments, np.concatenate(matrices), *map(np.concatenate, zip(*ends, strict=True))


def check(solve, arguments, matrix, low, high):
    """Compare an answer with SciPy's, and tell whether there was one."""
    found = solve(**arguments, on_failure="nan")
    lower, upper = (arguments[name] * arguments["mask"] for name in ("lower", "upper"))
    best = least_cost(arguments["objective"], arguments["mask"], lower, upper, matrix, low, high)
    assert found.status == (tc.Status.INFEASIBLE if best == inf else tc.Status.OPTIMAL)
    if best < inf:
        x = found.x
        totals = matrix @ x.flatten().numpy()
        assert torch.equal(x, x.round()) and ((lower <= x) & (x <= upper)).all()
        assert ((low <= totals) & (totals <= high)).all()
        assert abs(found.value - best) <= 1e-9 * (1 + abs(best))
        assert found.kkt_residual() < 1e-12
    return best < inf
