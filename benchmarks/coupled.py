"""``solve_qp`` beside qpth and cvxpylayers: forward plus backward in float64. Install qpth with ``--no-deps``."""

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from qpth.qp import QPFunction

import torch_conrap as tc
from benchmarks.harness import both_passes, check_agreement, heading, in_new_process, ms, race, row, times

PROBLEMS, N, CAP = 64, 100, 0.1


def beside_peers() -> None:
    draws = torch.randn(PROBLEMS, N, N)
    covariance, linear = draws @ draws.mT / N + 0.1 * torch.eye(N), 0.1 * torch.randn(PROBLEMS, N)
    box = torch.cat([torch.eye(N), -torch.eye(N)]), torch.cat([torch.full((N,), CAP), torch.zeros(N)])
    x, root, cost = cp.Variable(N), cp.Parameter((N, N)), cp.Parameter(N)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + cost @ x), [cp.sum(x) == 1, x >= 0, x <= CAP])
    layer = CvxpyLayer(problem, [root, cost], [x])
    solvers = {
        "auto": (lambda P, c: tc.solve_qp(P, c, 1.0, lower=0.0, upper=CAP).x, covariance),
        "hybrid": (lambda P, c: tc.solve_qp(P, c, 1.0, lower=0.0, upper=CAP, method="hybrid").x, covariance),
        "hybrid-search": (
            lambda P, c: tc.solve_qp(P, c, 1.0, lower=0.0, upper=CAP, method="hybrid-search").x,
            covariance,
        ),
        "qpth": (lambda P, c: QPFunction(verbose=-1)(P, c, *box, torch.ones(1, N), torch.ones(1)), covariance),
        "cvxpylayers": (lambda root, c: layer(root, c)[0], torch.linalg.cholesky(covariance).mT),
    }
    for solve, matrix in solvers.values():
        check_agreement(solvers["auto"][0](covariance, linear), solve(matrix, linear), 2e-3)
    found = race({name: both_passes(solve, matrix, linear) for name, (solve, matrix) in solvers.items()}, 5, stint=0.2)
    heading(f"{PROBLEMS} capped portfolios of {N} assets", ["solver", "time", "over auto"])
    for name, seconds in found.items():
        row(name, ms(seconds), times(seconds / found["auto"]))


def low_rank() -> None:
    heading("LowRank with 10 factors", ["n", "time", "added peak memory"])
    work = "tc.solve_qp(tc.LowRank(diagonal, factors), linear, 1.0, lower=-1.0, upper=1.0).x.square().sum().backward()"
    for n in (25_000, 100_000, 400_000):
        setup = f"""
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
for n in (1000, {n}):
    diagonal, factors, linear = 0.1 + torch.rand(n), torch.randn(n, 10, requires_grad=True), torch.randn(n)
    n == 1000 and {work}
"""
        seconds, megabytes = in_new_process(setup, work)
        row(n, ms(seconds), f"{megabytes:.0f} MB")


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    beside_peers()
    low_rank()
