"""Seeded families of small hard problems, judged by HiGHS, by Clarabel, or by an answer that was chosen first.

``FAMILIES[name](seed)`` is "right", "refused", or what is wrong.
"""

from functools import partial
from math import inf, nan
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
import torch
from scipy.optimize import Bounds, LinearConstraint, milp

import torch_conrap as tc

T = tc.terms
KINDS = ("total", "segments", "cumulative", "matrix")
SEPARABLE, WITH_P = ("linear", "quadratic"), ("dense", "sparse", "low rank")


class Rows(NamedTuple):
    kind: str  # one of KINDS, or "budget"
    weights: np.ndarray  # or the matrix
    segments: np.ndarray | None = None
    low: np.ndarray | None = None
    high: np.ndarray | None = None

    def matrix(self):
        if self.kind == "segments":
            return (self.segments == np.arange(len(self.low))[:, None]) * self.weights
        return np.tri(len(self.weights)) * self.weights if self.kind == "cumulative" else np.atleast_2d(self.weights)

    def limit(self):
        if self.kind == "total":
            return tc.Limit(self.weights, at_least=self.low[..., 0], at_most=self.high[..., 0])
        limit = partial(tc.Limit, at_least=self.low, at_most=self.high)
        if self.kind == "segments":
            return limit(self.weights, segments=self.segments, num_segments=self.low.shape[-1])
        return limit(matrix=self.weights) if self.kind == "matrix" else limit(self.weights, cumulative=True)


class Case(NamedTuple):
    """Minimise linear.x + diagonal.x^2 / 2 + |factors' x|^2 / 2 + sum(kinks * |x - centers|)."""

    form: str
    linear: np.ndarray
    diagonal: np.ndarray  # the scale of a smooth term
    factors: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: list[Rows]
    kinks: np.ndarray | None = None  # one column for an Absolute, and two for a PiecewiseLinear
    centers: np.ndarray | None = None
    turnover: tuple[np.ndarray, float] | None = None
    mask: np.ndarray | None = None

    def P(self):
        return self.factors @ self.factors.T + np.diag(self.diagonal)

    def kinked(self):
        if self.kinks.shape[1] == 1:
            return T.Absolute(self.kinks[:, 0], self.centers[:, 0])
        return T.PiecewiseLinear(self.kinks @ np.array([[-1, 1, 1], [-1, -1, 1]]), self.centers)

    def solve(self, **options):
        options |= {"lower": self.lower, "upper": self.upper, "on_failure": "nan"}
        options["limits"] = [rows.limit() for rows in self.rows if rows.kind != "budget"]
        for rows in self.rows:
            if rows.kind == "budget":
                options |= {"budget": rows.low[..., 0], "weights": rows.weights}
        if self.turnover is not None:
            options["limits"].append(tc.Limit(usage=T.Absolute(1.0, self.turnover[0]), at_most=self.turnover[1]))
        if self.mask is not None:
            options["mask"] = torch.tensor(self.mask)
        linear, cost = torch.tensor(self.linear), None if self.kinks is None else self.kinked()
        if self.form in WITH_P:
            P = tc.LowRank(self.diagonal, self.factors) if self.form == "low rank" else self.P()
            return tc.solve_qp(sp.csr_array(P) if self.form == "sparse" else P, linear, cost=cost, **options)
        term = {
            "linear": lambda: T.Linear(linear),
            "quadratic": lambda: T.Quadratic(self.diagonal, linear),
            "log": lambda: T.Log(self.diagonal, linear=linear),
            "power": lambda: T.Power(self.diagonal, 1.5, linear),
            "entropy": lambda: T.Entropy(self.diagonal, linear),
        }[self.form]()
        return tc.solve(term if cost is None else term + cost, **options)

    def value(self, x):
        value = self.linear @ x + (self.diagonal @ x**2 + ((x @ self.factors) ** 2).sum()) / 2
        if self.kinks is None:
            return value
        at_zero = abs(self.centers) if self.kinks.shape[1] == 2 else 0  # a PiecewiseLinear is 0 at 0
        return value + (self.kinks * (abs(x[:, None] - self.centers) - at_zero)).sum()

    def box(self):
        return [end if self.mask is None else np.where(self.mask, end, 0.0) for end in (self.lower, self.upper)]

    def stacked(self):
        parts = [(rows.matrix(), rows.low, rows.high) for rows in self.rows]
        return [np.concatenate(part) for part in zip(*parts, strict=True)]


# The judge


def lifted(case):
    """Return (cost, matrix, low, high) with the bounds as rows, and a further entry for each absolute value."""
    n = len(case.linear)
    scales, centers = ([], []) if case.kinks is None else (list(case.kinks.T), list(case.centers.T))
    if case.turnover is not None:
        scales, centers = [*scales, np.zeros(n)], [*centers, case.turnover[0]]
    x, *distances = np.split(np.eye(n * (1 + len(centers))), 1 + len(centers))
    matrix, low, high = case.stacked()
    parts = [(matrix @ x, low, high), (x, *case.box())]
    for distance, center in zip(distances, centers, strict=True):
        parts += [(distance - x, -center, np.full(n, inf)), (distance + x, center, np.full(n, inf))]
    if case.turnover is not None:
        parts.append((distances[-1].sum(0)[None], [-inf], [case.turnover[1]]))
    return np.concatenate([case.linear, *scales]), *[np.concatenate(part) for part in zip(*parts, strict=True)]


def highs(cost, matrix, low, high):
    """Return a minimiser of a bounded linear program, or None if it is infeasible."""
    found = milp(cost, constraints=LinearConstraint(matrix, low, high), bounds=Bounds(-inf, inf))
    assert found.status in (0, 2), found.message
    return found.x


def steepest_ray(case):
    """Return the least slope along a direction without curvature, where each infinite end is 1 away."""
    cost, matrix, low, high = lifted(case)
    flat = np.vstack([case.factors.T, np.diag(case.diagonal)]) @ np.eye(len(case.linear), len(cost))
    ends = [np.r_[np.sign(end) * np.isinf(end), np.zeros(len(flat))] for end in (low, high)]
    return cost @ highs(cost, np.vstack([matrix, flat]), *ends)


def reference(case):
    """Return the status of a well-scaled problem, and a minimiser if it has one."""
    cost, matrix, low, high = lifted(case)
    if highs(0 * cost, matrix, low, high) is None:
        return "INFEASIBLE", None
    if np.isinf(case.box()).any() and steepest_ray(case) < -1e-7:
        return "UNBOUNDED", None
    n, P = len(case.linear), case.P()
    if not P.any():
        return "OPTIMAL", highs(cost, matrix, low, high)[:n]
    equal = low == high
    above, below = (high < inf) & ~equal, (low > -inf) & ~equal
    rows = sp.csc_matrix(np.vstack([matrix[equal], matrix[above], -matrix[below]]))
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    settings.max_step_fraction = 0.9  # with its longer steps it cycles on a few of these
    P, ends = sp.csc_matrix(np.triu(np.pad(P, (0, len(cost) - n)))), np.r_[high[equal], high[above], -low[below]]
    found = clarabel.DefaultSolver(P, cost, rows, ends, cones, settings).solve()
    assert str(found.status) in ("Solved", "AlmostSolved"), found.status
    return "OPTIMAL", np.array(found.x[:n])


class Found(NamedTuple):
    status: str
    x: np.ndarray
    value: float | None = None
    residual: float = 0.0


def read(solution, at=()):
    status, x = tc.Status(int(solution.status[at])).name, solution.x[at].numpy().ravel()
    if status != "OPTIMAL":
        return Found(status, x)
    return Found(status, x, float(solution.value[at]), float(solution.kkt_residual()[at]))


def breach(case, x, unit=1.0):
    lower, upper = case.box()
    if not ((lower <= x) & (x <= upper)).all():
        return "outside its bounds"
    matrix, low, high = case.stacked()
    if (np.maximum(low - matrix @ x, matrix @ x - high) > 1e-11 * abs(matrix) @ (abs(x) + unit)).any():
        return "a limit is missed"
    if case.turnover is not None and abs(x - case.turnover[0]).sum() > case.turnover[1] + 1e-11 * (1 + abs(x).sum()):
        return "the turnover is exceeded"
    return None


def verdict(found, expected, fault, most_residual=1e-9):
    """``fault()`` says what is wrong with the point, if anything."""
    if found.status == "NOT_CONVERGED":
        return "refused"
    if found.status != expected:
        return f"{found.status}, not {expected}"
    if expected != "OPTIMAL":
        return "right"
    return fault() or ("right" if found.residual < most_residual else f"a residual of {found.residual:.1e}")


def off(what, error, allowed):
    return None if np.max(abs(error)) <= allowed else f"{what} is off by {np.max(abs(error)):.1e}"


def judged(case, found):
    """Judge the answer to ``case``, or to an ill-scaled problem that has the same one."""
    expected, best = reference(case)

    def fault():
        value = case.value(found.x)
        allowed = 1e-7 * (1 + abs(case.linear) @ abs(best))
        return (
            breach(case, found.x)
            or off("the value", value - case.value(best), allowed)
            or off("the reported value", 0 if found.value is None else found.value - value, allowed)
        )

    return verdict(found, expected, fault)


def worst(verdicts):
    return max(verdicts, key=lambda each: {"right": 0, "refused": 1}.get(each, 2))


# The problems


def numbers(rng, size, low, high, whole=True):
    return rng.integers(low, high + 1, size).astype(float) if whole else rng.uniform(low, high, size)


def ends_around(rng, at, open_share):
    gaps = np.where(rng.random((2, len(at))) < open_share, inf, rng.choice([0, 0, 1, 2], (2, len(at))))
    return at - gaps[0], at + gaps[1]


def placed(rng, rows, x, miss):
    """Give ``rows`` ends near its totals at ``x``. Each misses that total with the chance ``miss``."""
    at = rows.matrix() @ x
    at = at + rng.choice([-3, -1, 1, 3], len(at)) * (rng.random(len(at)) < miss)
    low, high = (at, at) if rows.kind == "budget" else ends_around(rng, at, 0.4)
    return rows._replace(low=low, high=high)


def drawn(rng, forms, kinds, *, n=None, whole=True, open_share=0.3, miss=0.0, budget=0.5):
    """Return a problem with many ties and zeros, and a point that is feasible unless ends ``miss`` it."""
    n, form = n or int(rng.integers(2, 8)), rng.choice(forms)
    x = numbers(rng, n, -2, 2)
    rows = [Rows("budget", np.ones(n))] if rng.random() < budget else []
    for kind in kinds:
        m = int(rng.integers(1, 4))
        weights = numbers(rng, (m, n) if kind == "matrix" else n, -1, 2, whole)
        if not whole:
            weights = np.round(weights * 2**20) / 2**20  # so that the totals are exact
        if kind != "matrix" and rng.random() < 0.4:
            weights = np.ones(n)
        rows.append(Rows(kind, weights, rng.integers(-1, m, n), np.zeros(m)))
    factors = numbers(rng, (n, rng.integers(1, n)), -2, 2, whole) * (rng.random((n, 1)) < 0.7) * (form in WITH_P)
    share = {"linear": 0, "quadratic": 0.7}.get(form, 0.15)
    diagonal = numbers(rng, n, 1, 2, whole) * (rng.random(n) < share)
    box, rows = ends_around(rng, x, open_share), [placed(rng, each, x, miss) for each in rows]
    return Case(form, numbers(rng, n, -3, 3, whole), diagonal, factors, *box, rows), x


def some_kinds(rng, least=1):
    return rng.choice(KINDS, rng.integers(least, 4))


def unlike_sizes(rng, forms, shared):
    """Parts with costs from 1e-30 to 1e30, and one minimiser. A row that they share has the smallest part's price."""
    form, kind, count = rng.choice(forms), rng.choice(KINDS[1:]), int(rng.integers(2, 4))
    part = np.repeat(np.arange(count), rng.integers(2, 5, count))
    n, sizes = len(part), 2.0 ** rng.integers(-100, 101, count)
    size, member = sizes[part], part == np.arange(count)[:, None]
    x = numbers(rng, n, 4, 24) / 8
    weights = np.ones(n) if rng.random() < 0.4 else numbers(rng, n, 4, 16) / 8
    if kind == "segments":
        rows = [Rows(kind, weights, part, np.zeros(count))]
    elif kind == "cumulative":
        rows = [Rows(kind, weights * own) for own in member]
    else:
        rows = [Rows(kind, np.repeat(member, 2, 0) * numbers(rng, (2 * count, n), -16, 16) / 8)]
    if shared:
        rows.append(Rows("budget", np.ones(n)) if rng.random() < 0.5 else Rows("total", numbers(rng, n, 4, 16) / 8))

    def ends(at, side):
        gaps = rng.choice([0.25, inf], (2, len(at)))
        return at - np.where(side < 0, 0, gaps[0]), at + np.where(side > 0, 0, gaps[1])

    slope, priced = np.zeros(n), [np.zeros((1, n))]
    for at, each in enumerate(rows):
        matrix = each.matrix()
        side = rng.choice([-1, 0, 1], len(matrix)) * matrix.any(1)
        if each.kind == "cumulative":
            side = side * (each.weights > 0)  # the other steps only repeat a row
        low, high = [matrix @ x] * 2 if each.kind == "budget" else ends(matrix @ x, side)
        rows[at] = each._replace(low=low, high=high)
        slope -= (side * rng.uniform(0.5, 2, len(side)) * np.where(matrix != 0, size, sizes.max()).min(1)) @ matrix
        if not shared or at < len(rows) - 1:
            priced.append(matrix[side != 0])
    side = rng.choice([-1, 0, 0, 1], n)
    if form == "linear":  # each part's own rows must fix its free entries, or rounding would choose the minimiser
        for entry in np.flatnonzero(side == 0):
            free = np.vstack(priced)[:, : entry + 1][:, side[: entry + 1] == 0]
            if np.linalg.matrix_rank(free, 0.1) < free.shape[1]:
                side[entry] = rng.choice([-1, 1])
    slope -= side * rng.uniform(0.5, 2, n) * size
    diagonal = size * rng.uniform(0.5, 2, n) * (form != "linear")
    factors = member.T * rng.normal(size=(n, 1)) * np.sqrt(size)[:, None] * (form in WITH_P)
    own = {"log": -diagonal / x, "power": 1.5 * diagonal * np.sqrt(x), "entropy": size * np.log(x * size / diagonal)}
    linear = slope - own.get(form, diagonal * x + factors @ (x @ factors))
    unit = size if form == "entropy" else np.ones(n)  # an entropy is as large as its prior
    lower, upper = ends(x, side)
    rows = [each._replace(weights=each.weights / unit) for each in rows]
    case = Case(form, linear / unit, diagonal, factors, lower * unit, upper * unit, rows)
    found = read(case.solve())
    return verdict(found, "OPTIMAL", lambda: breach(case, found.x, unit) or off("x", found.x / unit - x, 1e-7))


def judged_with_huge_costs(case, is_dear, found):
    """The dear entries, at least 0, must add up to the least that they can. The other costs decide the rest."""
    case = case._replace(linear=np.where(is_dear, 0.0, case.linear))
    least = is_dear @ highs(is_dear.astype(float), *lifted(case)[1:])
    if least < 1e-9:
        return judged(case._replace(upper=np.where(is_dear, 0.0, case.upper)), found)
    paid = Rows("total", is_dear.astype(float), None, np.array([least]), np.array([least]))
    return judged(case._replace(rows=[*case.rows, paid]), found._replace(value=None))


def huge_costs(rng, paid):
    case, x = drawn(rng, [*SEPARABLE, "dense"], some_kinds(rng), open_share=0.0)
    is_dear = rng.random(len(x)) < 0.4
    is_dear[rng.integers(len(x))] = True
    x = np.where(is_dear, float(paid), x)
    is_curved = ~(is_dear & paid)  # beside a huge cost of its own, an entry's curvature is below the last digit
    case = case._replace(
        linear=np.where(is_dear, 10 ** rng.uniform(9, 30, None if paid else len(x)), case.linear + rng.random(len(x))),
        diagonal=case.diagonal * is_curved,
        factors=case.factors * is_curved[:, None],
        lower=np.where(is_dear, 0.0, case.lower),
        upper=np.where(is_dear, rng.choice([3, inf]), case.upper),
        rows=[placed(rng, rows, x, 0.0) for rows in case.rows],
    )
    return judged_with_huge_costs(case, is_dear, read(case.solve()))


def planned(rng, term, costs, rows, columns, sense, **options):
    """Solve a plan by solve_transport, or by soft_assignment with these options."""
    costs, rows, columns = map(torch.tensor, (costs, rows, columns))
    if rng.random() < 0.6:
        return read(tc.solve_transport(term(costs), rows, columns, column_sense=sense, on_failure="nan"))
    try:
        return Found(
            "OPTIMAL", tc.soft_assignment(-costs, rows, columns, column_sense=sense, **options).numpy().ravel()
        )
    except tc.ConrapError as error:
        return Found("NOT_CONVERGED" if isinstance(error, tc.ConvergenceError) else type(error).__name__, None)


def routes(rng, paid):
    m, n = rng.integers(2, 6, 2)
    is_dear = rng.random((m, n)) < 0.35
    is_dear[np.arange(max(m, n)) % m, np.arange(max(m, n)) % n] = False
    plan = numbers(rng, (m, n), 1, 3) * ~is_dear
    if paid:  # a column of last resort, and routes that are needed in spite of their cost
        is_dear[:, 0] |= rng.random() < 0.5
        plan += is_dear * numbers(rng, (m, n), 0, 3)
    costs = np.where(is_dear, 10 ** rng.uniform(9, 30, None if paid else (m, n)), rng.uniform(0, 5, (m, n)))
    sense, curvature = rng.choice(["==", "<="]).item(), float(rng.integers(2))
    supply, demand = plan.sum(1), plan.sum(0) + (sense == "<=") * numbers(rng, n, 0, 1)
    term = partial(T.Quadratic, curvature) if curvature or rng.random() < 0.5 else T.Linear
    found = planned(rng, term, costs, supply, demand, sense, **{"sparse" if curvature else "hard": True})
    ones, (row, column) = np.ones(m * n), np.divmod(np.arange(m * n), n)
    least = demand if sense == "==" else np.full(n, -inf)
    lines = [Rows("segments", ones, row, supply, supply), Rows("segments", ones, column, least, demand)]
    case = Case("quadratic", costs.ravel(), curvature * ones, np.zeros((m * n, 1)), 0 * ones, inf * ones, lines)
    return judged_with_huge_costs(case, is_dear.ravel(), found)


def entropic_routes(rng, paid):
    m, n = rng.integers(2, 6, 2)
    is_closed = rng.random((m, n)) < 0.35
    is_closed[np.arange(max(m, n)) % m, np.arange(max(m, n)) % n] = False
    costs = np.where(is_closed, 10 ** rng.uniform(9, 30, (m, n)), rng.uniform(0, 3, (m, n)))
    if paid:
        costs[0] = 0.0
    plan = np.exp(rng.normal(size=(m, 1)) + rng.normal(size=n) - costs)
    if paid:  # the same cost on all of a row's routes changes no plan
        costs[0] = 10 ** rng.uniform(9, 30)
    found = planned(rng, partial(T.Entropy, 1.0), costs, plan.sum(1), plan.sum(0), "==")
    return verdict(found, "OPTIMAL", lambda: off("x", found.x - plan.ravel(), 1e-8 * plan.sum()))


def singular(rng, whole):
    case, _ = drawn(rng, WITH_P, some_kinds(rng, 0)[:1], whole=whole, open_share=0.7, budget=0.7)
    if not case.rows:
        case = case._replace(rows=[Rows("budget", np.ones(len(case.linear)), None, *np.ones((2, 1)))])
    return judged(case, read(case.solve()))


def lone_limit(rng, budget):
    case, _ = drawn(rng, SEPARABLE, [rng.choice(KINDS)], open_share=0.5, miss=0.2, budget=budget)
    return judged(case, read(case.solve()))


def lone_groups(rng):
    """Few entries in four groups, so that some are empty, and one group's fault is not hidden by another's."""
    case, x = drawn(rng, SEPARABLE, ["segments"], n=int(rng.integers(2, 5)), open_share=0.6, budget=0.0)
    groups = case.rows[0]._replace(segments=rng.integers(0, 4, len(x)), low=np.zeros(4))
    case = case._replace(rows=[placed(rng, groups, x, 0.15)])
    return judged(case, read(case.solve()))


def mixed(rng, n=None, miss=0.03):
    case, x = drawn(rng, SEPARABLE + WITH_P, some_kinds(rng), n=n, miss=miss)
    n, count = len(x), rng.integers(3)
    mask = (x != 0) | (rng.random(n) < 0.5) | (np.arange(n) == 0)  # the point stays feasible without its zeros
    if count:
        centers = np.sort(numbers(rng, (n, count), -2, 2)) * mask[:, None]
        case = case._replace(kinks=numbers(rng, (n, count), 0, 4) / 2, centers=centers)
    if rng.random() < 0.3:
        held = (x + numbers(rng, n, -1, 1)) * mask
        case = case._replace(turnover=(held, abs(x - held).sum() + rng.integers(3)))
    return case._replace(mask=None if mask.all() else mask), x


def degenerate(rng):
    case, _ = mixed(rng)
    return judged(case, read(case.solve()))


def varied(rng, case, x, miss):
    """Return a problem of the same shapes, with other costs and ends."""
    lower, upper = ends_around(rng, x, 0.3)
    rows = [placed(rng, each, x, miss) for each in case.rows]
    return case._replace(linear=numbers(rng, len(x), -3, 3), lower=lower, upper=upper, rows=rows)


def batches(rng):
    case, x = mixed(rng)
    cases = [varied(rng, case, x, 0.05) for _ in range(3)]
    odd = varied(rng, case, x, rng.choice([0.0, 1.0]))
    everyone = [*cases, odd._replace(linear=odd.linear * rng.choice([1, 1e20, 1e-20, nan]))]

    def stack(records, *names):
        return records[0]._replace(**{name: np.stack([getattr(each, name) for each in records]) for name in names})

    rows = [stack(same, "low", "high") for same in zip(*[each.rows for each in everyone], strict=True)]
    together = stack(everyone, "linear", "lower", "upper")._replace(rows=rows).solve()
    verdicts = []
    for at, case in enumerate(cases):
        among, alone = read(together, at), read(case.solve())
        if among.status != alone.status:
            return f"{among.status} in a batch, and {alone.status} alone"
        if alone.status == "OPTIMAL" and abs(among.value - alone.value) > 1e-10 * (1 + abs(alone.value)):
            return f"the value {among.value} in a batch, and {alone.value} alone"
        verdicts.append(judged(case, among))
    return worst(verdicts)


def warm_starts(rng):
    case, x = mixed(rng)
    nearby = case._replace(linear=case.linear + 0.05 * rng.normal(size=len(x)))
    earlier = [case, nearby, varied(rng, case, x, 0.0), varied(rng, case, x, 1.0), case._replace(linear=x * nan)]
    return judged(case, read(case.solve(warm_start=earlier[rng.integers(len(earlier))].solve())))


def idle_store(rng):
    """The store is empty and prices only fall, so the one best plan is to do nothing."""
    n, form = int(rng.integers(3, 13)), rng.choice(SEPARABLE)
    ones, prices = np.ones(n), np.cumsum(numbers(rng, n, 1, 3, rng.random() < 0.5))[::-1].copy()
    kind = rng.choice([*KINDS, "cumulative"])
    second = Rows(kind, numbers(rng, (2, n) if kind == "matrix" else n, 1, 3), np.arange(n) % 2, np.zeros(2))
    count = len(second.matrix())
    second = second._replace(low=np.full(count, rng.choice([-inf, -2])), high=np.full(count, rng.choice([0.0, 2, 2])))
    rows = [Rows("cumulative", ones, None, 0 * ones, 5 * ones), second]
    wear = ones * rng.uniform(0.1, 1) * (form == "quadratic")
    found = read(Case(form, prices, wear, np.zeros((n, 1)), -2 * ones, 2 * ones, rows).solve())
    return verdict(found, "OPTIMAL", lambda: off("x", found.x, 1e-11))


def own_answer(rng, today, tomorrow):
    """Today's portfolio is the only one that tomorrow's rules allow, to the rounding of its type."""
    n = int(rng.integers(4, 16))
    cap, sector_cap = rng.uniform(1 / 3, 0.45, 2).tolist()
    factors, sectors = rng.normal(size=(n, 3)), tc.Limit(segments=np.arange(n) % 3, at_most=sector_cap)
    P, is_separable = factors @ factors.T / 3 + np.eye(n), rng.random() < 0.3

    def solve(dtype, limits=(), **box):
        linear = torch.tensor(rng.normal(size=n), dtype=dtype)
        options = {"lower": 0.0, "upper": cap, "limits": [sectors, *limits], "on_failure": "nan"} | box
        if is_separable:
            return tc.solve(T.Quadratic(1.0, linear), 1.0, **options)
        return tc.solve_qp(torch.tensor(P, dtype=dtype), linear, 1.0, **options)

    held = solve(today).x
    if held.isnan().any():
        return "refused"
    still = {"limits": [tc.Limit(usage=T.Absolute(1.0, held), at_most=0.0)]}
    floor = {"lower": held, "upper": cap if today == tomorrow else 1.0}  # in a wider type the bounds would truly cross
    found = read(solve(tomorrow, **[still, still, floor, {"upper": held}][rng.integers(4)]))
    # A float32 holding misses the budget by its rounding, and so must any answer.
    error, residual = (1e-6, 1e-5) if today == torch.float32 else (1e-11, 1e-9)
    return verdict(found, "OPTIMAL", lambda: off("x", found.x - held.numpy(), error), residual)


def without_a_point(rng, forms, **options):
    while True:
        case, _ = drawn(rng, forms, some_kinds(rng), whole=rng.random() < 0.5, miss=0.3, **options)
        if highs(0 * case.linear, *lifted(case)[1:]) is None:
            return case


def infeasible(rng):
    return verdict(read(without_a_point(rng, SEPARABLE + WITH_P).solve()), "INFEASIBLE", None)


def with_far_ends(case, far):
    rows = [each._replace(low=each.low.clip(-far), high=each.high.clip(None, far)) for each in case.rows]
    return case._replace(lower=case.lower.clip(-far), upper=case.upper.clip(None, far), rows=rows)


def far_bounds(rng):
    """Ends of 1e9 to 1e30 stand for none."""
    while True:
        case, _ = drawn(rng, SEPARABLE + WITH_P, some_kinds(rng), whole=rng.random() < 0.5, open_share=0.6, miss=0.15)
        if reference(case)[0] != "UNBOUNDED":
            return judged(case, read(with_far_ends(case, 10 ** rng.uniform(9, 30)).solve()))


def reached_bounds(rng):
    """Only ends of 1e9 to 1e30 stop the fall, so the value is that far times the slope of the steepest ray."""
    slope, far = 0.0, 10 ** rng.uniform(9, 30)
    while slope > -1e-3:
        case, _ = drawn(rng, SEPARABLE, some_kinds(rng), open_share=0.7)
        slope = steepest_ray(case)
    case = with_far_ends(case, far)
    found = read(case.solve())
    return verdict(
        found, "OPTIMAL", lambda: breach(case, found.x) or off("the slope", case.value(found.x) / far - slope, 1e-6)
    )


def seeded(family, *arguments):
    return lambda seed: family(np.random.default_rng(seed), *arguments)


SMOOTH = ("log", "power", "entropy")
FAMILIES = {
    "parts apart": seeded(unlike_sizes, SEPARABLE, False),
    "parts apart, P": seeded(unlike_sizes, WITH_P, False),
    "parts apart, smooth": seeded(unlike_sizes, SMOOTH, False),
    "parts that share": seeded(unlike_sizes, SEPARABLE, True),
    "parts that share, P": seeded(unlike_sizes, WITH_P, True),
    "parts that share, smooth": seeded(unlike_sizes, SMOOTH, True),
    "closed entries": seeded(huge_costs, False),
    "closed routes": seeded(routes, False),
    "closed routes, entropy": seeded(entropic_routes, False),
    "paid entries": seeded(huge_costs, True),
    "paid routes": seeded(routes, True),
    "paid routes, entropy": seeded(entropic_routes, True),
    "singular P, whole": seeded(singular, True),
    "singular P, real": seeded(singular, False),
    "lone limit": seeded(lone_limit, 0.0),
    "lone limit and budget": seeded(lone_limit, 1.0),
    "lone groups": seeded(lone_groups),
    "batches": seeded(batches),
    "idle store": seeded(idle_store),
    "own answer, float32": seeded(own_answer, torch.float32, torch.float32),
    "own answer, float32 in float64": seeded(own_answer, torch.float32, torch.float64),
    "own answer, float64": seeded(own_answer, torch.float64, torch.float64),
    "infeasible": seeded(infeasible),
    "far bounds": seeded(far_bounds),
    "reached bounds": seeded(reached_bounds),
    "degenerate": seeded(degenerate),
    "warm starts": seeded(warm_starts),
}
