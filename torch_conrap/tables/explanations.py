"""Saying where a long table falls, which its model cannot."""

import torch
from torch import Tensor

from torch_conrap.backends import explanations
from torch_conrap.errors import ConrapError, InvalidProblemError, Status
from torch_conrap.problem.legend import entry_name
from torch_conrap.problem.problem import Problem
from torch_conrap.terms.tables import TABLE, holds_table


def falling_table(problem: Problem, status: Tensor) -> ConrapError | None:
    """Return the error for the first problem that failed, if one of its tables falls."""
    index, _ = explanations.first_failure(status)
    ids = problem.optional("segments")
    is_own = torch.ones(problem.shape, dtype=torch.bool, device=problem.device)
    is_own = problem.entries().among_present(is_own if ids is None else is_own & (ids == index[-1]))[index[:-1]]
    for name in filter(holds_table, problem.statement.names):
        table = problem.named(name)
        table = table.expand(*problem.shape[:-1], *table.shape[-2:])[index[:-1]]
        falls = table.diff() < 0
        if not (is_broken := is_own & falls.any(-1)).any():
            continue
        entry = int(is_broken.nonzero()[0])
        row = entry if len(table) > 1 else 0
        at = int(falls[row].nonzero()[0]) + 1
        label = problem.statement.label(name).replace(TABLE, f"[{at}]")
        earlier = name.rpartition(".")[2].replace(TABLE, f"[{at - 1}]")
        found = f"{float(table[row, at]):.7g} at entry {entry_name(problem, entry)}"
        reason = f"is invalid: {label} must be >= {earlier}, but is {found}.\nFix it"
        text = explanations.message(problem, index, reason)
        others = int((status >= Status.INFEASIBLE).sum()) - 1
        return InvalidProblemError(text + (f" {others} more failed too." if others else ""))
    return None
