"""An optimiser's step under ``project_after_step``, beside the same step followed by a plain projection."""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn, optim

import torch_conrap as tc
from benchmarks.harness import heading, ms, row, times

SHAPES = [(8, 16), (256, 256), (1024, 1024)]
OPTIMIZERS = {"SGD": optim.SGD, "Adam": optim.Adam, "fused Adam": partial(optim.Adam, fused=True)}
PROJECTIONS = {
    "simplex": partial(tc.project_simplex, warm_start=0.0),
    "l2 ball": partial(tc.project_lp_ball, p=2, warm_start=0.0),
    "`clamp`": partial(torch.clamp, min=0, max=1),
}
STEPS = 32  # timed together, as one in so many does more
ROUNDS = 15


def project_plainly(optimizer: optim.Optimizer, weights: Tensor, projection: Callable[[Tensor], Tensor]) -> None:
    @torch.no_grad()
    def project(*_: object) -> None:
        weights.copy_(projection(weights))

    project()
    optimizer.register_step_post_hook(project)


def stepping(keep, make_optimizer, projection, start: Tensor, gradients: Tensor) -> Callable[[], None]:
    weights = nn.Parameter(start.clone())
    optimizer = make_optimizer([weights], lr=1e-3)
    keep(optimizer, weights, projection)

    def steps() -> None:
        for step in range(STEPS):
            weights.grad = gradients[step % len(gradients)]
            optimizer.step()

    return steps


def cpu_seconds(call: Callable[[], None]) -> float:
    """Time a call that is too long to slip in between the turns of other processes."""
    start = time.process_time()
    call()
    return time.process_time() - start


def compare(make_optimizer, projection, shape: tuple[int, int]) -> str:
    problem = make_optimizer, projection, torch.rand(shape), torch.randn(4, *shape)
    contenders = stepping(project_plainly, *problem), stepping(tc.project_after_step, *problem)
    rounds = [[cpu_seconds(steps) for steps in contenders] for _ in range(ROUNDS)]
    plain, ours = map(min, zip(*rounds, strict=True))
    return f"{ms(ours / STEPS)}, {times(ours / plain)}"


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    heading("One step, and its time over that of a plain step and projection", ["", *map(str, SHAPES)])
    for optimizer_name, make_optimizer in OPTIMIZERS.items():
        for set_name, projection in PROJECTIONS.items():
            row(f"{optimizer_name}, {set_name}", *(compare(make_optimizer, projection, shape) for shape in SHAPES))
