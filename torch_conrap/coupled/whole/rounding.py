"""Rounding a program's bounds and ends inwards."""

from math import inf

import torch

from torch_conrap.coupled.program import Program
from torch_conrap.formulas.whole_numbers import FAR, finite_box_of
from torch_conrap.methods.naming import WholeNumbers
from torch_conrap.problem.problem import Operand, Problem


def rounded(program: Program, method: WholeNumbers | None) -> Program:
    """Return a flat batch with whole bounds and ends, and no tolerance for the types that they came in.

    Its budget has been rounded already. It has a point in whole numbers if it has any, so with no ``method`` it
    shows the continuous solver what cannot hold.
    """
    problem = program.problem
    changes: dict[str, Operand] = dict(zip(("lower", "upper"), finite_box_of(program.entries), strict=True))
    for limit in program.stated[1:]:
        changes[f"{limit.role}:at_least"] = limit.low.ceil().masked_fill(limit.low <= -FAR, -inf)
        changes[f"{limit.role}:at_most"] = limit.high.floor().masked_fill(limit.high >= FAR, inf)
    if method is None:
        changes["warm_start"] = None
    epsilon = torch.finfo(torch.float64).eps
    coupling = program.coupling._replace(result_rounding=epsilon)
    statement = problem.statement._replace(method=method, resolution=epsilon, coupling=coupling)
    return Program(Problem(statement, problem.operands | changes))
