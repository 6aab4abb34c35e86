"""Segmented sparsemax beside a segmented softmax, and the collectives of a sharded projection."""

import tempfile
from unittest import mock

import torch
import torch.distributed as dist
from torch import Tensor

import torch_conrap as tc
from benchmarks.harness import both_passes, check_agreement, heading, in_new_process, ms, race, row, times


def heavy_tailed_ids(entries: int, groups: int) -> Tensor:
    """Return shuffled ids whose groups have sizes from a Pareto law."""
    return torch.multinomial(torch.distributions.Pareto(1.0, 1.5).sample((groups,)).double(), entries, replacement=True)


def segmented_softmax(scores: Tensor, ids: Tensor, groups: int) -> Tensor:
    highest = scores.new_zeros(groups).scatter_reduce(0, ids, scores.detach(), "amax", include_self=False)
    weights = (scores - highest.index_select(0, ids)).exp()
    return weights / scores.new_zeros(groups).scatter_reduce(0, ids, weights, "sum").index_select(0, ids)


def segments() -> None:
    entries, groups = 5_000_000, 500_000
    y, shuffled = torch.randn(entries), heavy_tailed_ids(entries, groups)
    heading("5,000,000 entries in 500,000 groups, forward plus backward", ["ids", "sparsemax", "softmax", "ratio"])
    for name, ids in (("shuffled", shuffled), ("sorted", shuffled.sort().values)):
        largest = ids == ids.bincount().argmax()
        check_agreement(tc.sparsemax(y, segments=ids, num_segments=groups)[largest], tc.sparsemax(y[largest]), 1e-6)
        ours = both_passes(lambda y, ids=ids: tc.sparsemax(y, segments=ids, num_segments=groups), y)
        found = race(
            {"ours": ours, "softmax": both_passes(lambda y, ids=ids: segmented_softmax(y, ids, groups), y)}, 11
        )
        row(name, ms(found["ours"]), ms(found["softmax"]), times(found["ours"] / found["softmax"]))

    heading("Shuffled ids, ten entries per group", ["entries", "added peak memory"])
    work = "tc.sparsemax(y, segments=ids).backward(y.detach())"
    for entries in (5_000_000, 20_000_000):
        setup = f"""
from benchmarks.groups import heavy_tailed_ids
for n in (1000, {entries}):
    y, ids = torch.randn(n, requires_grad=True), heavy_tailed_ids(n, n // 10)
    n == 1000 and {work}
"""
        row(entries, f"{in_new_process(setup, work)[1]:.0f} MB")


def count_collectives(rank: int, store: str) -> None:
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
    torch.manual_seed(rank)
    torch.set_num_threads(1)
    projections = {
        "simplex": tc.project_simplex,
        "simplex, 0.01 * randn": lambda y, **options: tc.project_simplex(0.01 * y, **options),
        "capped simplex, budget n / 4": lambda y, **options: tc.project_capped_simplex(y, y.shape[-1] / 2, **options),
        "l1 ball": tc.project_l1_ball,
        "l2 ball": lambda y, **options: tc.project_lp_ball(y, p=2, **options),
    }
    sizes = (100, 10_000, 2_000_000)
    if rank == 0:
        heading(
            "All-reduces on 2 ranks, forward + backward, the worse of float32 and float64",
            ["", *(f"n = {n:.0e}" for n in sizes)],
        )
    for name, project in projections.items():
        counts = [
            max(_count(project, torch.randn(n // 2, dtype=dtype)) for dtype in (torch.float32, torch.float64))
            for n in sizes
        ]
        if rank == 0:
            row(name, *(f"{forward} + {backward}" for forward, backward in counts))
    dist.destroy_process_group()


def _count(project, y: Tensor) -> tuple[int, int]:
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
        x = project(y.requires_grad_(), group=dist.group.WORLD)
        forward = spy.call_count
        x.sum().backward()
    return forward, spy.call_count - forward


if __name__ == "__main__":
    torch.manual_seed(0)
    segments()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(count_collectives, (f"{folder}/store",), nprocs=2)
