"""A result as pandas holds it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_conrap.problem.legend import labels_along
from torch_conrap.problem.problem import Problem

if TYPE_CHECKING:
    import pandas


def to_pandas(problem: Problem, x: Tensor) -> "pandas.Series | pandas.DataFrame":
    """Return a copy of a value per entry with the caller's labels. A frame's rows run over all axes but the last."""
    import pandas

    values = (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)
    *rows, last = [
        pandas.RangeIndex(size) if (labels := labels_along(problem, axis, size)) is None else labels
        for axis, size in zip(range(-x.dim(), 0), x.shape, strict=True)
    ]
    if not rows:
        return pandas.Series(values, last, copy=True)
    index = rows[0] if len(rows) == 1 else pandas.MultiIndex.from_product(rows)
    return pandas.DataFrame(values.reshape(len(index), len(last)), index, last, copy=True)
