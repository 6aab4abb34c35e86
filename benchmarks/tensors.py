"""The tensor backend: what one forward call launches and waits for, and its time beside the entmax package."""

from collections import Counter
from functools import partial

import entmax
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_conrap as tc
from benchmarks.harness import both_passes, check_agreement, heading, race, row, times
from benchmarks.layers import LAYERS, SHAPES
from torch_conrap.backends import dispatch


class Count(TorchDispatchMode):
    """Counts operations, and among them the reads of a value."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operations[function.__name__] += 1
        return function(*args, **(kwargs or {}))


def counted(layer, y) -> Count:
    """Count inside the solver. A mode around the whole call would see one operator."""
    count, run = Count(), dispatch.run

    def counting(problem):
        with count:
            return run(problem)

    dispatch.run = counting
    try:
        layer(y, backend="torch")
    finally:
        dispatch.run = run
    return count


def counts() -> None:
    heading("Operations and reads of one forward call", ["", *SHAPES])
    for name in ("sparsemax", "entmax 1.5", "entmax 1.3", "soft top-k, k = 8", "capped simplex, budget 8"):
        found = [counted(LAYERS[name], torch.randn(shape)).operations for shape in SHAPES]
        row(name, *(f"{each.total()}, {each['_local_scalar_dense.default']}" for each in found))


def beside_entmax() -> None:
    heading("Time over that of the entmax package, forward plus backward", ["", *SHAPES])
    for name, ours, peer in (("sparsemax", tc.sparsemax, entmax.sparsemax), ("entmax 1.5", tc.entmax, entmax.entmax15)):
        ours, ratios = partial(ours, backend="torch"), []
        for y in map(torch.randn, SHAPES):
            check_agreement(ours(y), peer(y), 1e-5)
            found = race({"ours": both_passes(ours, y), "peer": both_passes(peer, y)}, 5)
            ratios.append(times(found["ours"] / found["peer"]))
        row(name, *ratios)


if __name__ == "__main__":
    torch.manual_seed(0)
    counts()
    beside_entmax()
