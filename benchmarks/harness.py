"""Timing contenders side by side, and printing the results as Markdown."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

SHAPES = [(4096, 128), (8192, 512), (256, 32000)]


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 7, stint: float = 0.04) -> dict[str, float]:
    """Return each contender's median seconds per call. They take turns, so that a slow spell hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for call in contenders.values():
        call()  # compiles, and warms the allocator
    for _ in range(rounds):
        for name, call in contenders.items():
            laps: list[float] = []
            while sum(laps) < stint:
                start = time.perf_counter()
                call()
                laps.append(time.perf_counter() - start)
            times[name].append(min(laps))
    return {name: statistics.median(laps) for name, laps in times.items()}


def both_passes(function: Callable[..., Tensor], *inputs: Tensor) -> Callable[[], Any]:
    """Return a call that runs ``function`` forward and backward."""
    leaves = [value.detach().requires_grad_() for value in inputs]
    cotangent = torch.randn_like(function(*leaves))
    return lambda: torch.autograd.grad(function(*leaves), leaves, cotangent)


def check_agreement(ours: Tensor, theirs: Tensor, tolerance: float) -> None:
    """Stop the benchmark if two answers differ."""
    torch.testing.assert_close(ours.detach().double(), theirs.detach().double(), atol=tolerance, rtol=tolerance)


def in_new_process(setup: str, work: str, **run_arguments: Any) -> tuple[float, float]:
    """Return the seconds that ``work`` takes after ``setup``, and by how many MB it raises peak memory. Linux only."""
    program = f"""
import json, re, time, torch, torch_conrap as tc
peak = lambda: int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
{setup}
with open("/proc/self/clear_refs", "w") as file:
    file.write("5")  # resets the peak
before, start = peak(), time.perf_counter()
{work}
print(json.dumps([time.perf_counter() - start, peak() - before]))
"""
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True, **run_arguments
    )
    seconds, megabytes = json.loads(result.stdout.splitlines()[-1])
    return seconds, megabytes


def heading(title: str, columns: Sequence[str]) -> None:
    """Start a table."""
    print(f"\n{title} ({torch.get_num_threads()} threads)\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    """Print one row of a table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ms(seconds: float) -> str:
    """Format a time."""
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def times(ratio: float) -> str:
    """Format a ratio."""
    return f"{ratio:.1f}x" if ratio < 10 else f"{ratio:.0f}x"
