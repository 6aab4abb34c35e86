"""``solve_integer`` beside ``solve`` on the same problem, forward only."""

from functools import partial

import torch

import torch_conrap as tc
from benchmarks.harness import heading, ms, race, row, times

T = tc.terms
TERMS = {
    "Quadratic": lambda scale: T.Quadratic(1 / scale),
    "Reciprocal": lambda scale: T.Reciprocal(scale**2),
    "Log": T.Log,
    "Quadratic, all tied": lambda scale: T.Quadratic(torch.ones_like(scale)),
}
WORK = [
    ((1_000_000,), 10**12 + 7, torch.float64),
    ((4096, 128), 5000, torch.float64),
    ((4096, 128), 5000, torch.float32),
]

if __name__ == "__main__":
    torch.manual_seed(0)
    heading(
        "Time, and over that of solve",
        ["", *(f"{shape}, budget {budget:.0e}, {dtype}" for shape, budget, dtype in WORK)],
    )
    for name, make in TERMS.items():
        cells = []
        for shape, budget, dtype in WORK:
            term = make(torch.randn(shape, dtype=dtype).exp())
            found = race(
                {solve.__name__: partial(solve, term, budget, lower=0) for solve in (tc.solve, tc.solve_integer)}
            )
            cells.append(f"{ms(found['solve_integer'])}, {times(found['solve_integer'] / found['solve'])}")
        row(name, *cells)
