"""Warnings for input that is valid, but seldom means what its author thinks."""

import inspect
import warnings
from math import inf

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.problem.coupling import role_of
from torch_conrap.problem.problem import Problem
from torch_conrap.terms import Absolute


def check_dense_triangles(matrix: Tensor) -> None:
    """Warn if some ``P`` of a batch holds only one of its triangles."""
    if not pytorch_state.is_plain_eager(matrix):
        return
    is_full = matrix.diagonal(1, -2, -1).any(-1) & matrix.diagonal(-1, -2, -1).any(-1)
    if not is_full.all():  # the neighbours of the diagonal spare most calls a pass over the matrix
        is_stored = matrix != 0
        _check_triangles(is_stored.triu(1).flatten(-2), is_stored.tril(-1).flatten(-2))


def check_sparse_triangles(rows: Tensor, columns: Tensor, values: Tensor) -> None:
    """Do the same for a sparse ``P``."""
    if pytorch_state.is_plain_eager(values):
        _check_triangles((rows < columns) & (values != 0), (rows > columns) & (values != 0))


def _check_triangles(is_above: Tensor, is_below: Tensor) -> None:
    if (is_above.any(-1) != is_below.any(-1)).any():
        _warn(
            "P is triangular. Its symmetric part (P + P.mT) / 2 is used, which halves every value off the diagonal. "
            "If it is one triangle of a covariance, pass the whole: P + P.mT, with the diagonal counted once."
        )


def check_masked_holdings(problem: Problem) -> None:
    """Warn if an entry is left out whose ``Absolute`` would count its move to 0."""
    statement = problem.statement
    if not any([name.endswith(".center") for name in statement.names]):  # noqa: C419
        return
    may_wait = problem.device.type == "cpu" or statement.on_failure != "nan" or statement.coupling is not None
    if not (may_wait and pytorch_state.is_plain_eager(*problem.operands.values())):
        return
    if (present := problem.entries().present) is None or present.all():
        return
    titles = {"objective": "the objective", "usage": "the usage"}
    if (coupling := statement.coupling) is not None:
        titles |= {role_of(at): coupling.caption(at).title(role_of(at)) for at in range(len(coupling.limits))}
    for role, title in titles.items():
        ids = problem.operands.get(f"{role}:segments")
        is_dropped = ~present & (ids >= 0) if isinstance(ids, Tensor) else ~present
        for part in problem.term(role)._parts():
            if isinstance(part, Absolute):
                at_zero = torch.abs(part.scale * part.center)
                if (is_held := is_dropped & (at_zero > 0) & (at_zero < inf)).any():
                    _warn(
                        f"entry {int(is_held.nonzero()[0, -1])} is masked out, so its move from center to x = 0 does "
                        f"not count in the Absolute of {title}. "
                        "To force a sale that counts, keep the entry and give it upper=0 and lower=0. "
                        "For padding, give it center=0."
                    )


def _warn(message: str) -> None:
    """Warn at the caller's line."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch_conrap", "torch"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)
