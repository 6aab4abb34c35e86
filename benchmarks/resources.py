"""Growth of time and peak memory with the size, and the time of the first call. Each figure is from a new process."""

import os
import statistics
import tempfile

from benchmarks.harness import heading, in_new_process, ms, row

WORK = "torch.autograd.grad(function(y), y, cotangent)"


def setup(function: str, n: int) -> str:
    return f"""
import entmax
function = {function}
for n in (300_000, {n}):
    y, cotangent = torch.randn(n, requires_grad=True), torch.randn(n)
    n == 300_000 and {WORK}
"""


def growth() -> None:
    functions = {
        "softmax": "lambda y: y.softmax(-1)",
        "project_simplex": "tc.project_simplex",
        "project_capped_simplex, budget n / 4": "lambda y: tc.project_capped_simplex(y, len(y) / 4)",
        "entmax.sparsemax": "entmax.sparsemax",
    }
    sizes = (2_000_000, 6_000_000, 20_000_000)
    heading(
        "One row, forward plus backward, float32: time and added peak memory", ["", *(f"n = {n:.0e}" for n in sizes)]
    )
    for name, function in functions.items():
        runs = [min(in_new_process(setup(function, n), WORK) for _ in range(2)) for n in sizes]
        row(name, *(f"{ms(seconds)}, {megabytes:.0f} MB" for seconds, megabytes in runs))


def first_call() -> None:
    heading("The first sparsemax of a process, forward plus backward", ["empty kernel cache", "warm kernel cache"])
    with tempfile.TemporaryDirectory() as cache:
        arguments = "y = torch.randn(32, 64, requires_grad=True)", "tc.sparsemax(y).sum().backward()"
        cold, *warm = (in_new_process(*arguments, env=os.environ | {"NUMBA_CACHE_DIR": cache})[0] for _ in range(6))
    row(ms(cold), ms(statistics.median(warm)))


if __name__ == "__main__":
    growth()
    first_call()
