"""The solve for any system, by the active set's loop on a model whose basis may not change."""

from math import inf

import numpy as np
import torch
from torch import Tensor

from torch_conrap.coupled import active, tolerances
from torch_conrap.coupled.active.rounds import SOLVED
from torch_conrap.coupled.expansion import Usage, with_rows
from torch_conrap.coupled.kkt.system import Pair, System
from torch_conrap.coupled.model import Field, Values, as_array

# An entry with a smaller compliance does not move, and the square of its curvature would overflow.
_LEAST_COMPLIANCE = 2.0**-480


def solve(system: System, right: Pair) -> tuple[Pair, Tensor]:
    """Return ``v`` and ``nu``, which are 0 for what depends on the rest, and where they solve the whole system."""
    program = system.program
    compliance, binds, of_rows = map(as_array, (system.compliance, system.binds, right.rows))
    is_free = compliance > _LEAST_COMPLIANCE
    room = np.where(is_free, inf, 0.0)
    load = np.where(is_free, as_array(right.entries), 0.0)
    fields: dict[Field, Values] = {Field.LOWER: -room, Field.UPPER: room, Field.OFFSET: -load}
    fields[Field.CURVATURE] = 1 / np.where(is_free, compliance, inf)
    rates = [None if rate is None else np.where(is_free, as_array(rate), 0.0) for _, rate in system.jacobian.parts]
    ends = np.where(binds, of_rows, -inf), np.where(binds, of_rows, inf)
    model = with_rows(program, 1, fields, [Usage(rate) for rate in rates], ends, is_sparse=False)
    if program.matrix is not None:
        program.matrix.write(model)
    found = active.solve(model, 0.0, None, binds.shape[-1], 0, tolerances.EXACT)
    is_lost = ~np.isfinite(load.sum(-1, keepdims=True) + np.where(binds, of_rows, 0.0).sum(-1, keepdims=True))
    v, nu = np.where(is_lost & is_free, np.nan, found.x), np.where(is_lost & binds, np.nan, found.multiplier[:, 0])
    fields_found = v, nu, is_lost | (found.outcome[:, None] == SOLVED)
    *solution, is_exact = (torch.from_numpy(each).to(right.entries.device) for each in fields_found)
    return Pair(*solution), is_exact
