"""A missing value in labelled data is a gap that a join or a ``reindex`` left. The error says where."""

import numpy as np
import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.frontend import labelled
from torch_conrap.frontend.alignment import Placed
from torch_conrap.problem.legend import quoted


def check(argument: Placed, present: Tensor | None = None) -> None:
    """Raise for a missing value, unless it belongs to entries that may not be ``present``."""
    name, value, axes = argument
    gaps = labelled.gaps_in(value)
    if not (gaps.any() and pytorch_state.hold_memory([present])):
        return
    is_gap = torch.from_numpy(np.array(gaps))
    if present is not None:
        is_gap = is_gap & _counted(present.cpu(), argument)
    if not is_gap.any():
        return
    labels = labelled.axes_of(value)
    # An axis of size 1 may have been broadcast.
    places = [at % size for at, size in zip(is_gap.nonzero()[0].tolist(), np.shape(value), strict=True)]  # type: ignore[call-overload]
    where = ", ".join(quoted(at if own is None else own[at]) for at, own in zip(places, labels, strict=True))
    can_be_masked = name != "mask" and any(isinstance(axis, int) for axis in axes)
    way = ", or mask that entry out" if can_be_masked else ""
    raise ValueError(f"{name} must have no missing value, but has one at the label {where}. Fill it in{way}.")


def _counted(present: Tensor, argument: Placed) -> Tensor:
    """Tell which values of an argument some entry that is present reads."""
    own = [axis if isinstance(axis, int) and -axis <= present.dim() else None for axis in argument.axes]
    if len(own) > 1 and own[-1] is not None and own[-1] == own[-2]:  # a P, whose row and column both count
        lines = _counted(present, argument._replace(axes=argument.axes[:-1]))
        return lines.unsqueeze(-1) & lines.unsqueeze(-2)
    kept = [axis for axis in own if axis is not None]
    others = [axis for axis in range(-present.dim(), 0) if axis not in kept]
    by_own_axes = present.permute([*kept, *others]).unsqueeze(-1).flatten(len(kept)).any(-1)
    return by_own_axes.reshape([1 if axis is None else present.shape[axis] for axis in own])
