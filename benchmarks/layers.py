"""Every layer beside ``torch.softmax``, and every loss beside ``cross_entropy``: forward plus backward in float32.

Arguments pick the rows whose names contain them.
"""

import sys
from functools import partial

import torch
from torch.nn.functional import cross_entropy

import torch_conrap as tc
from benchmarks.harness import both_passes, heading, ms, race, row, times

SHAPES = [(16384, 32), (4096, 128), (2048, 1024)]
ACTIVATIONS = {
    "sparsemax": tc.sparsemax,
    "entmax 1.5": tc.entmax,
    "entmax 1.3": partial(tc.entmax, alpha=1.3),
    "normmax": tc.normmax,
    "capped softmax, cap 0.1": partial(tc.capped_softmax, cap=0.1),
    "soft top-k, k = 8": partial(tc.soft_topk, k=8),
}
LAYERS = ACTIVATIONS | {
    "hard top-k, k = 8": partial(tc.soft_topk, k=8, hard=True),
    "capped simplex, budget 8": partial(tc.project_capped_simplex, budget=8.0),
    "l1 ball": tc.project_l1_ball,
    "l2 ball": partial(tc.project_lp_ball, p=2),
    "l3 ball": partial(tc.project_lp_ball, p=3),
    "Linear, budget 7.5": lambda y: tc.solve(tc.terms.Linear(y), 7.5, lower=0.0, upper=1.0).x,
    "Custom(cosh)": lambda y: tc.solve(tc.terms.Custom(lambda x, y: torch.cosh(x - y), y), 1.0, lower=0.0).x,
}
LOSSES = {
    "sparsemax loss": tc.sparsemax_loss,
    "entmax 1.5 loss": tc.entmax_loss,
    "normmax loss": tc.normmax_loss,
}


def chosen(rows):
    return {
        name: value for name, value in rows.items() if not sys.argv[1:] or any(word in name for word in sys.argv[1:])
    }


def over(ours, peer, y) -> str:
    found = race({"ours": both_passes(ours, y), "peer": both_passes(peer, y)}, 9, 0.02)
    return times(found["ours"] / found["peer"])


def layers() -> None:
    softmax, inputs = partial(torch.softmax, dim=-1), [torch.randn(shape) for shape in SHAPES]
    heading("Time over that of softmax", ["", *SHAPES, (32, 64)])
    row("softmax", *(ms(race({"own": both_passes(softmax, y)})["own"]) for y in [*inputs, torch.randn(32, 64)]))
    for name, layer in chosen(LAYERS).items():
        small = over(layer, softmax, torch.randn(32, 64)) if name in ACTIVATIONS else ""
        row(name, *(over(layer, softmax, y) for y in inputs), small)
    variants = {
        "sparsemax along dim=1 of NCHW": (lambda y: y.view(-1, 16, 16, y.shape[-1]).movedim(-1, 1).contiguous(), 1),
        "sparsemax in bfloat16": (torch.Tensor.bfloat16, -1),
    }
    for name, (change, dim) in chosen(variants).items():
        row(
            name,
            *(over(partial(tc.sparsemax, dim=dim), partial(torch.softmax, dim=dim), change(y)) for y in inputs),
            "",
        )


def losses() -> None:
    shapes = [*SHAPES, (256, 32000)]
    heading("Time over that of cross_entropy", ["", *shapes])
    for name, loss in chosen(LOSSES).items():
        targets = [torch.randint(shape[1], shape[:1]) for shape in shapes]
        pairs = [(partial(loss, target=target), partial(cross_entropy, target=target)) for target in targets]
        row(name, *(over(*pair, torch.randn(shape)) for pair, shape in zip(pairs, shapes, strict=True)))


if __name__ == "__main__":
    torch.manual_seed(0)
    layers()
    losses()
