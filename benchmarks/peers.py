"""Speed-ups over entmax, optax, Moreau and cvxpylayers: forward plus backward, after checking that the answers agree."""

from functools import partial

import cvxpy as cp
import entmax
import moreau
import torch
from cvxpylayers.torch import CvxpyLayer
from moreau.torch import Solver

import torch_conrap as tc
from benchmarks.harness import SHAPES, both_passes, check_agreement, heading, ms, race, row, times


def with_hints(function):
    """The function at its defaults, and with each hint of the support's size."""
    return [function, *(partial(function, k=k) for k in (8, 32, 100))]


def speed_up(ours, peers, *inputs, tolerance=2e-4) -> str:
    """Return the speed-up over the first peer, and in brackets over the fastest if there are more."""
    check_agreement(ours(*inputs), peers[0](*inputs), tolerance)
    found = race(
        {"ours": both_passes(ours, *inputs)} | {at: both_passes(peer, *inputs) for at, peer in enumerate(peers)}, 3
    )
    own = found.pop("ours")
    return times(found[0] / own) + (f" ({times(min(found.values()) / own)})" if peers[1:] else "")


def activations() -> None:
    pairs = {
        "sparsemax": (tc.sparsemax, with_hints(entmax.sparsemax), 1),
        "sparsemax, 0.01 * randn": (tc.sparsemax, with_hints(entmax.sparsemax), 0.01),
        "entmax15": (tc.entmax, with_hints(entmax.entmax15), 1),
        "entmax_bisect, alpha 1.3": (partial(tc.entmax, alpha=1.3), [partial(entmax.entmax_bisect, alpha=1.3)], 1),
        "normmax_bisect": (tc.normmax, [entmax.normmax_bisect], 1),
        "budget_bisect, budget 8": (
            partial(tc.soft_topk, k=8, sparse=True),
            [partial(entmax.budget_bisect, budget=8)],
            1,
        ),
    }
    heading("Speed-up over entmax at its defaults (and at its best k), float32", ["", *SHAPES])
    for name, (ours, peers, scale) in pairs.items():
        row(name, *(speed_up(ours, peers, scale * torch.randn(shape)) for shape in SHAPES))

    losses = {
        "SparsemaxLoss": (tc.sparsemax_loss, entmax.SparsemaxLoss()),
        "Entmax15Loss": (tc.entmax_loss, entmax.Entmax15Loss()),
        "EntmaxBisectLoss, alpha 1.3": (partial(tc.entmax_loss, alpha=1.3), entmax.EntmaxBisectLoss(1.3)),
        "NormmaxBisectLoss": (tc.normmax_loss, entmax.NormmaxBisectLoss()),
    }
    for name, (ours, peer) in losses.items():
        targets = [torch.randint(shape[1], shape[:1]) for shape in SHAPES]
        calls = [(partial(ours, target=target), [partial(peer, target=target)]) for target in targets]
        row(name, *(speed_up(*call, torch.randn(shape)) for call, shape in zip(calls, SHAPES, strict=True)))


def sparsemax_elsewhere() -> None:
    import jax  # late, so that its threads do not disturb the other tables
    import optax

    project = jax.vmap(optax.projections.projection_simplex)
    gradient = jax.jit(lambda y, cotangent: jax.vjp(project, y)[1](cotangent)[0])
    heading(
        "Speed-up of sparsemax, float32", ["shape", "over entmax", "tensor backend over entmax", "over optax under jit"]
    )
    for shape in [(32, 64), *SHAPES, (1, 2_000_000)]:
        y = torch.randn(shape)
        array = jax.numpy.asarray(y.numpy())
        check_agreement(tc.sparsemax(y), torch.tensor(jax.device_get(project(array))), 1e-5)
        check_agreement(tc.sparsemax(y, backend="torch"), entmax.sparsemax(y), 1e-5)
        functions = {"ours": tc.sparsemax, "tensor": partial(tc.sparsemax, backend="torch"), "entmax": entmax.sparsemax}
        found = race(
            {name: both_passes(function, y) for name, function in functions.items()}, 31 if shape[0] == 32 else 7
        )
        beside = race(
            {
                "ours": both_passes(tc.sparsemax, y),
                "optax": lambda array=array: gradient(array, array).block_until_ready(),
            },
            3,
        )
        row(
            shape,
            times(found["entmax"] / found["ours"]),
            times(found["entmax"] / found["tensor"]),
            times(beside["optax"] / beside["ours"]),
        )


def by_moreau(method: str, budget: float, rows: int, n: int):
    """Return the projection onto the capped simplex by one of Moreau's solvers."""
    constraints = torch.cat([torch.ones(1, n), -torch.eye(n), torch.eye(n)]).double().to_sparse_csr()
    cones = moreau.Cones(num_zero_cones=1, num_nonneg_cones=2 * n)
    structure = (torch.arange(n + 1), torch.arange(n), constraints.crow_indices(), constraints.col_indices())
    solver = Solver(n, 2 * n + 1, *structure, cones, moreau.Settings(solver=method, device="cpu", batch_size=rows))
    ends = torch.cat([torch.tensor([budget]), torch.zeros(n), torch.ones(n)]).double().repeat(rows, 1)
    return lambda y: solver.solve(torch.ones(n).double(), constraints.values(), -y, ends).x


def capped_simplex() -> None:
    x, point = cp.Variable(100), cp.Parameter(100)
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.sum(x) == 8, x >= 0, x <= 1]), [point], [x]
    )
    y, ours = torch.randn(64, 100, dtype=torch.float64), partial(tc.project_capped_simplex, budget=8.0)
    peers = {f"Moreau, {method}": by_moreau(method, 8.0, 64, 100) for method in ("ipm", "active_set")}
    peers["cvxpylayers"] = lambda y: layer(y)[0]
    for peer in peers.values():
        check_agreement(ours(y), peer(y), 5e-3)
    found = race({name: both_passes(call, y) for name, call in ({"ours": ours} | peers).items()})
    heading("Speed-up on a (64, 100) capped simplex, float64", ["torch_conrap", *peers])
    row(ms(found["ours"]), *(times(found[name] / found["ours"]) for name in peers))


if __name__ == "__main__":
    torch.manual_seed(0)
    activations()
    capped_simplex()
    sparsemax_elsewhere()
