from math import inf, nan

import numba
import numpy as np
import pytest
import torch
from numba.extending import intrinsic

from torch_conrap.backends.cpu.lanes import Lanes

SPECIAL = [0.0, 1.0, -1.0, inf, -inf, nan, 5e-324, 1e-310, 1e308, -1e308, 800.0, -800.0]


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_it_is_within_a_few_units_in_the_last_place(name):
    @intrinsic
    def formula(_, x):
        return x(x), lambda _, builder, __, values: getattr(torch, name)(Lanes(builder, values[0])).value

    compiled = numba.njit(lambda x: formula(x))
    rng = np.random.default_rng(0)
    points = np.concatenate(
        [rng.uniform(-700, 700, 3000), rng.uniform(-1, 2, 3000), 10.0 ** rng.uniform(-300, 2, 3000), SPECIAL]
    )
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(points)
    np.testing.assert_allclose([compiled(x) for x in points], expected, rtol=4 * np.finfo(float).eps)
