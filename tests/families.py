"""Each term with random parameters, and the same function as CVXPY states it."""

import warnings

import cvxpy as cp
import numpy as np
import torch

import torch_conrap as tc
from tests.support import f64, uniform

T, POSITIVE, SIGNED = tc.terms, (0.5, 2.0), (-1.0, 1.0)


def softplus(scale, centre):
    return T.Custom(lambda x, scale, centre: scale * torch.log1p(torch.exp(3 * (x - centre))), scale, centre)


def _powers(x, scale, exponent):
    return cp.hstack(
        [s * cp.power(cp.abs(x[i]), p, approx=False) for i, (s, p) in enumerate(zip(scale, exponent, strict=True))]
    )


# name: (constructor, range of each parameter, CVXPY expression without the linear part)
FAMILIES = {
    "Linear": (T.Linear, [SIGNED], lambda x: 0),
    "Quadratic": (T.Quadratic, [POSITIVE, SIGNED], lambda x, a: cp.multiply(a / 2, x**2)),
    "SquaredDistance": (T.SquaredDistance, [(0.0, 1.0), POSITIVE], lambda x, y, s: cp.multiply(s / 2, (x - y) ** 2)),
    "Reciprocal": (T.Reciprocal, [POSITIVE, SIGNED], lambda x, s: cp.multiply(s, cp.inv_pos(x))),
    "Exponential": (
        T.Exponential,
        [POSITIVE, POSITIVE, SIGNED],
        lambda x, s, r: cp.multiply(s, cp.exp(cp.multiply(-r, x)) - 1),
    ),
    "Log": (
        T.Log,
        [POSITIVE, POSITIVE, (0.1, 0.5), SIGNED],
        lambda x, s, g, h: cp.multiply(-s, cp.log(h + cp.multiply(g, x))),
    ),
    "Power": (T.Power, [POSITIVE, (1.3, 3.0), SIGNED], _powers),
    "Entropy": (T.Entropy, [POSITIVE, SIGNED], lambda x, p: -cp.entr(x) - cp.multiply(1 + np.log(p), x)),
    "BinaryEntropy": (T.BinaryEntropy, [SIGNED], lambda x: -cp.entr(x) - cp.entr(1 - x)),
    "Custom": (softplus, [POSITIVE, (0.0, 1.0)], lambda x, s, c: cp.multiply(s, cp.logistic(3 * (x - c)))),
}


def parameters(name, *shape):
    return [uniform(*limits, *shape) for limits in FAMILIES[name][1]]


def make(name, values):
    return FAMILIES[name][0](*values)


def box(*shape):
    return uniform(0.02, 0.3, *shape), uniform(0.6, 0.98, *shape)


def expression(name, values, x):
    values = [value.numpy() for value in values]
    linear = 0 if name in ("SquaredDistance", "Custom") else values.pop() @ x
    return cp.sum(FAMILIES[name][2](x, *values)) + linear


def by_cvxpy(objective, usage, budget, sense, lower, upper):
    """Return the minimiser and the minimum. The terms are pairs of a name and parameters."""
    x = cp.Variable(len(lower))
    used = expression(*usage, x)
    relation = (
        used == float(budget) if sense == "==" else used <= float(budget) if sense == "<=" else used >= float(budget)
    )
    problem = cp.Problem(cp.Minimize(expression(*objective, x)), [relation, x >= lower.numpy(), x <= upper.numpy()])
    with warnings.catch_warnings(action="ignore"):  # it warns when it falls short of the tolerance asked for
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return f64(x.value), problem.value


def binding_budget(objective, usage, lower, upper):
    """A budget between the least usage and that of the objective's own minimiser."""
    least = tc.solve(usage, np.inf, sense="<=", lower=lower, upper=upper).value
    free = tc.solve(objective, np.inf, sense="<=", lower=lower, upper=upper).x
    return (0.6 * least + 0.4 * usage.value(free).sum(-1)).detach()
