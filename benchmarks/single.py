"""One problem with limits: the whole public call, in float64, over Clarabel's set-up and solve on prebuilt matrices.

Name sections to run them alone: ``python -m benchmarks.single portfolio battery``.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
import torch

import torch_conrap as tc
from benchmarks.harness import both_passes, check_agreement, heading, ms, race, row

COLUMNS = ["ours", "Clarabel", "ours over Clarabel"]


def by_clarabel(P: Any, linear: np.ndarray, equal: list, at_most: list) -> Callable[..., Any]:
    """Return a call of Clarabel. Each constraint is (matrix, ends)."""
    matrix = sp.vstack([sp.csr_matrix(rows) for rows, _ in equal + at_most], format="csc")
    ends = np.concatenate([np.broadcast_to(end, rows.shape[0]) for rows, end in equal + at_most]).astype(float)
    count = sum(rows.shape[0] for rows, _ in equal)
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(ends) - count)]
    P, settings = sp.triu(P, format="csc"), clarabel.DefaultSettings()
    settings.verbose = False
    return lambda: clarabel.DefaultSolver(P, linear, matrix, ends, cones, settings).solve()


def compare(name: Any, ours: Callable[[], tc.Solution], theirs: Callable[[], Any], rounds: int = 5) -> float:
    """Print a row, and return our time."""
    check_agreement(ours().value, torch.tensor(theirs().obj_val), 1e-6)
    found = race({"ours": ours, "theirs": theirs}, rounds)
    row(name, *map(ms, found.values()), f"{found['ours'] / found['theirs']:.2f}x")
    return found["ours"]


class Market:
    """Assets in five capped sectors. Few of them trade, unless ``is_free`` spreads the risk and eases the turnover."""

    def __init__(self, n: int, is_free: bool = False) -> None:
        self.rng = rng = np.random.default_rng(n)
        exposures = 0.1 * rng.normal(size=(n, 8))
        self.P = 5 * (exposures @ exposures.T + np.diag(rng.uniform(0.01, 0.06, n)))
        self.linear = -rng.uniform(0, 0.1, n) * (3 / n if is_free else 1)
        self.sector, self.held = np.arange(n) % 5, np.full(n, 1 / n)
        self.cap, self.turnover = (max(0.05, 4 / n), 0.45) if is_free else (max(0.05, 2 / n), 0.3)

    def limits(self, held: Any) -> list[tc.Limit]:
        trades = tc.Limit(usage=tc.terms.Absolute(1.0, held), at_most=self.turnover)
        return [tc.Limit(segments=self.sector, at_most=0.25), trades]

    def ours(self, linear: Any, limits: list[tc.Limit], **options: Any) -> tc.Solution:
        return tc.solve_qp(self.P, linear, 1.0, lower=0.0, upper=self.cap, limits=limits, **options)

    def theirs(self, linear: np.ndarray, held: np.ndarray) -> Callable[[], Any]:
        n = len(held)
        x, traded = sp.eye(n, 2 * n, format="csr"), sp.eye(n, 2 * n, n, format="csr")
        sectors, ones = np.eye(5)[self.sector].T, np.ones((1, n))
        at_most = [(x, self.cap), (-x, 0), (sectors @ x, 0.25), (ones @ traded, self.turnover)]
        at_most += [(x - traded, held), (-x - traded, -held)]
        return by_clarabel(np.pad(self.P, (0, n)), np.pad(linear, (0, n)), [(ones @ x, 1)], at_most)


def portfolio() -> None:
    heading("One portfolio with sector caps and turnover", ["assets", *COLUMNS])
    for is_free in (False, True):
        for n in (30, 100, 300):
            market = Market(n, is_free)
            ours = partial(market.ours, market.linear, market.limits(market.held))
            x = ours().x.numpy()
            free = ((x > 0) & (x < market.cap) & (x != market.held)).sum()
            compare(f"{n}, {free} free", ours, market.theirs(market.linear, market.held))


def backtest(n: int = 100, days: int = 20) -> None:
    """Each day starts from the last day's holding, with a forecast that has moved a little."""
    market = Market(n)
    forecasts = market.linear + np.cumsum(0.002 * market.rng.normal(size=(days, n)), 0)

    def ours(is_warm: bool) -> list[tc.Solution]:
        found = [market.ours(forecasts[0], market.limits(market.held))]
        for linear in forecasts[1:]:
            options = {"warm_start": found[-1]} if is_warm else {}
            found.append(market.ours(linear, market.limits(found[-1].x), **options))
        return found

    heading(f"A backtest of {n} assets, per day", ["start", *COLUMNS])
    for name, is_warm in {"cold": False, "warm_start": True}.items():
        path = ours(is_warm)
        calls = list(map(market.theirs, forecasts, [market.held, *[day.x.numpy() for day in path]]))
        check_agreement(torch.stack([day.value for day in path]), torch.tensor([c().obj_val for c in calls]), 1e-6)
        found = race({"ours": partial(ours, is_warm), "theirs": lambda calls=calls: [call() for call in calls]}, 3)
        row(name, *[ms(seconds / days) for seconds in found.values()], f"{found['ours'] / found['theirs']:.2f}x")


def store(steps: int, wear: float, limits: list[tc.Limit], at_most: list, budget: float | None = None) -> tuple:
    """Return both calls for a battery with further limits. Clarabel gets them as rows, and the levels as entries."""
    prices = 1 + 0.5 * np.sin(2 * np.pi * np.arange(steps) / 24) + 0.2 * np.random.default_rng(0).normal(size=steps)
    cost = tc.terms.Quadratic(wear, prices) if wear else tc.terms.Linear(prices)
    limits = [tc.Limit(cumulative=True, at_least=0.0, at_most=4.0), *limits]
    x, level = sp.eye(steps, 2 * steps, format="csr"), sp.eye(steps, 2 * steps, steps, format="csr")
    equal = [(level - sp.eye(steps, k=-1) @ level - x, 0)] + ([] if budget is None else [(level[-1:], budget)])
    at_most = [(x, 1), (-x, 1), (level, 4), (-level, 0), *[(rows @ x, end) for rows, end in at_most]]
    theirs = by_clarabel(wear * x.T @ x, x.T @ prices, equal, at_most)
    return partial(tc.solve, cost, budget, lower=-1.0, upper=1.0, limits=limits), theirs


def ramped(steps: int, wear: float, budget: float | None) -> tuple:
    ramps = (sp.eye(steps - 1, steps, 1) - sp.eye(steps - 1, steps)).tocsr()
    limit = tc.Limit(matrix=ramps, at_least=-0.5, at_most=0.5)
    return store(steps, wear, [limit], [(ramps, 0.5), (-ramps, 0.5)], budget)


def battery(steps: int = 60) -> None:
    heading(f"One battery of {steps} steps", ["cost", *COLUMNS])
    for name, wear in {"linear": 0.0, "with wear": 0.2}.items():
        compare(name, *store(steps, wear, [], []))
        compare(f"{name}, with ramps", *ramped(steps, wear, None))


def year() -> None:
    heading("A battery with a budget and sparse ramp rows", ["steps", *COLUMNS])
    for steps in (4380, 8760):
        compare(steps, *ramped(steps, 0.0, 2.0), rounds=1)


def chain(steps: int = 480) -> None:
    """Net purchases are capped in many short groups, or in a few that reach along the whole chain."""
    for name, group_of in {"each day": lambda at: at // 24, "each hour of the day": lambda at: at % 24}.items():
        heading(f"A battery beside a cap for {name}", ["steps", *COLUMNS])
        seconds = []
        for length in (steps, 10 * steps):
            groups = group_of(np.arange(length))
            rows = sp.csr_matrix((np.ones(length), (groups, np.arange(length))))
            cap = 0.05 * (groups == 0).sum()
            calls = store(length, 0.2, [tc.Limit(segments=groups, at_most=cap)], [(rows, cap)])
            seconds.append(compare(length, *calls, rounds=1))
        row("long over short", f"{seconds[1] / seconds[0]:.0f}x", "", "")


def passes(n: int = 30) -> None:
    market = Market(n)
    linear, limits = torch.tensor(market.linear), market.limits(market.held)
    calls = {"forward": lambda: market.ours(linear, limits)}
    calls["both"] = both_passes(lambda costs: market.ours(costs, limits).x, linear)
    found = race(calls)
    heading(f"One portfolio of {n} assets", ["forward", "both passes", "both over forward"])
    row(*map(ms, found.values()), f"{found['both'] / found['forward']:.2f}x")


def batch(n: int = 100, problems: int = 64) -> None:
    market = Market(n)
    linear = -market.rng.uniform(0, 0.1, (problems, n))
    ours = partial(market.ours, linear, market.limits(market.held))
    calls = [market.theirs(costs, market.held) for costs in linear]
    check_agreement(ours().value, torch.tensor([call().obj_val for call in calls]), 1e-6)
    found = race({"ours": ours, "theirs": lambda: [call() for call in calls]}, 3)
    heading(f"{problems} portfolios of {n} assets", COLUMNS)
    row(*map(ms, found.values()), f"{found['ours'] / found['theirs']:.2f}x")


def simplex(n: int = 100) -> None:
    y, groups = torch.randn(n), torch.arange(n) % 5
    capped = partial(tc.project_simplex, y, limits=[tc.Limit(segments=groups, at_most=0.25)])
    at_most = [(-np.eye(n), 0), (np.eye(5)[groups].T, 0.25)]
    theirs = by_clarabel(np.eye(n), -y.numpy(), [(np.ones((1, n)), 1)], at_most)()
    check_agreement(capped() @ (capped() / 2 - y), torch.tensor(theirs.obj_val), 1e-6)
    found = race({"plain": partial(tc.project_simplex, y), "capped": capped})
    heading(f"One simplex of {n} entries", ["plain", "with group caps", "caps over plain"])
    row(*map(ms, found.values()), f"{found['capped'] / found['plain']:.0f}x")


SECTIONS = {each.__name__: each for each in (portfolio, backtest, battery, year, chain, passes, batch, simplex)}

if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
