"""The calls that the Triton tests run."""

from functools import partial

import torch_conrap as tc

T = tc.terms


def with_fee(y, **options):
    held = 0.1 * options["mask"].to(y.dtype) if "mask" in options else 0.1
    return tc.solve(T.SquaredDistance(y) + T.Absolute(0.2, held), 1.0, **options).x


CALLS = {
    "sparsemax": tc.sparsemax,
    "entmax 1.5": tc.entmax,
    "entmax 1.3": partial(tc.entmax, alpha=1.3),
    "normmax": tc.normmax,
    "capped softmax": partial(tc.capped_softmax, cap=0.4),
    "soft top-k": partial(tc.soft_topk, k=2),
    "hard top-k": partial(tc.soft_topk, k=2, hard=True),
    "capped simplex": partial(tc.project_capped_simplex, budget=2.0, cap=0.7),
    "knapsack": lambda y, **o: tc.project_knapsack(y, y.detach().cos().nan_to_num() + 2, 3.0, **o),
    "l1 ball": tc.project_l1_ball,
    "l3 ball": partial(tc.project_lp_ball, p=3),
    "sum": with_fee,
    "traced": lambda y, **o: tc.solve(T.Custom(lambda x, y: (x - y).cosh(), y), 1.0, lower=0.0, **o).x,
}
