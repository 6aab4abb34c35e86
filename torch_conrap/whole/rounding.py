"""Rounding a problem's bounds and ends inwards."""

from math import inf

import torch

from torch_conrap.coupled.program import Program
from torch_conrap.formulas.whole_numbers import FAR, finite_box_of
from torch_conrap.methods.naming import WholeNumbers
from torch_conrap.problem.problem import Operand, Problem


def rounded(problem: Problem, method: WholeNumbers | None) -> Program:
    """Return a flat batch with whole bounds and ends, and no tolerance for the types that they came in.

    Its budget has been rounded already. It has a point in whole numbers if it has any, so with no ``method`` it
    shows the continuous solver what cannot hold.
    """
    changes: dict[str, Operand] = dict(zip(("lower", "upper"), finite_box_of(problem.entries()), strict=True))
    for name in problem.operands:
        if name.endswith((":at_least", ":at_most")):
            outwards = 1 if name.endswith(":at_most") else -1
            end = (outwards * problem.named(name)).floor()
            changes[name] = outwards * end.masked_fill(end >= FAR, inf)
    if method is None:
        changes["warm_start"] = None
    epsilon = torch.finfo(torch.float64).eps
    assert problem.statement.coupling is not None
    coupling = problem.statement.coupling._replace(result_rounding=epsilon)
    statement = problem.statement._replace(method=method, resolution=epsilon, coupling=coupling)
    return Program(Problem(statement, problem.operands | changes, problem.layout))
