"""The Triton backend. With a GPU this checks results and then times them; without one it prints what can be counted."""

import sys
from functools import partial
from importlib.util import find_spec
from unittest import mock

import torch

import torch_conrap as tc
from benchmarks.harness import both_passes, check_agreement, heading, ms, race, row, times
from torch_conrap.backends import dispatch
from torch_conrap.backends.triton import backend, launch, offline

LAYERS = {
    "sparsemax": tc.sparsemax,
    "entmax 1.5": tc.entmax,
    "capped simplex": partial(tc.project_capped_simplex, budget=8.0),
}


def peers() -> dict:
    found = {}
    if find_spec("entmax"):
        import entmax

        found |= {
            "entmax's sparsemax": (entmax.sparsemax, tc.sparsemax),
            "entmax's entmax15": (entmax.entmax15, tc.entmax),
        }
    if find_spec("liger_kernel"):
        from liger_kernel.transformers.functional import liger_sparsemax

        found["Liger's sparsemax"] = (liger_sparsemax, tc.sparsemax)
    return found


def synchronised(function, y):
    call = both_passes(function, y)
    return lambda: (call(), torch.cuda.synchronize())


def on_a_gpu() -> None:
    shapes = [(65536, 32), (16384, 1024), (4096, 4096), (256, 32000)]
    heading(f"Time over that of softmax on {torch.cuda.get_device_name()}", ["shape", "softmax", *LAYERS, *peers()])
    for shape in shapes:
        y = torch.randn(shape, device="cuda")
        for layer in LAYERS.values():
            check_agreement(layer(y, backend="triton").cpu(), layer(y.cpu()), 1e-5)
        for peer, ours in peers().values():
            check_agreement(peer(y), ours(y), 1e-4)
        contenders = {
            "softmax": partial(torch.softmax, dim=-1),
            **LAYERS,
            **{name: pair[0] for name, pair in peers().items()},
        }
        found = race({name: synchronised(function, y) for name, function in contenders.items()})
        unit = found.pop("softmax")
        row(shape, ms(unit), *(times(seconds / unit) for seconds in found.values()))


def counted(layer, length: int) -> tuple[list[launch.Variant], bool]:
    """Return the kernels of both passes, without running them, and whether the host waits."""
    variants, waits = [], []

    def noting(problem, may_raise=backend._may_raise):
        waits.append(may_raise(problem))
        return False

    with (
        mock.patch.object(dispatch, "backend_for", lambda *_: dispatch.BACKENDS["triton"]),
        mock.patch.object(backend.probation, "passes", lambda *_: True),
        mock.patch.object(backend, "_may_raise", noting),
        mock.patch.object(launch, "_launch", lambda variant, *_: variants.append(variant)),
    ):
        y = torch.randn(8, length, requires_grad=True)
        layer(y).backward(torch.randn_like(y))
    return variants, any(waits)


def without_a_gpu(lengths: list[int]) -> None:
    columns = ["", "row", "launches", "waits", "bytes per entry", "registers, forward and backward", "bytes spilled"]
    heading("Counts for both passes in float32, compiled for sm_80. Nothing is timed", columns)
    for name, layer in LAYERS.items():
        for length in lengths:
            variants, waits = counted(layer, length)
            moved = sum(
                column.dtype.itemsize for each in variants for column in each.recipe.columns if column.per_entry
            )
            needs = [offline.needs_of(offline.describe(variant), "sm_80") for variant in variants]
            registers = " and ".join(str(each.registers) for each in needs)
            row(name, length, len(variants), int(waits), moved, registers, sum(each.spilled_bytes for each in needs))


if __name__ == "__main__":
    torch.manual_seed(0)
    on_a_gpu() if torch.cuda.is_available() else without_a_gpu([int(word) for word in sys.argv[1:]] or [128, 4096])
