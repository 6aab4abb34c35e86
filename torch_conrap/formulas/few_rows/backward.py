"""The backward rule under a few linear limits. It does not refine, so it says where that would be needed."""

from collections.abc import Sequence
from functools import reduce
from operator import and_

import torch
from torch import Tensor

from torch_conrap.errors import Status
from torch_conrap.formulas.few_rows.rows import Block, Rows, solved
from torch_conrap.formulas.kkt import Linearisation
from torch_conrap.graph.elementwise import indicator
from torch_conrap.problem.problem import Problem


def pull_back(problem: Problem, setting: tuple[Sequence[Block], Sequence[str]]) -> dict[str, Tensor]:
    """Return the gradients of some of the objective's parameters, which count only where the ``status`` is 0."""
    (blocks, wanted), zero = setting, problem.tensor(0.0)
    rows, entries, load = Rows(problem, blocks), problem.separable_part(), problem.named("cotangent")
    kkt = Linearisation(entries, problem.named("x"), zero)
    compliance = kkt.compliances()
    unheld = torch.where(kkt.curved, load, 0.0) * compliance
    parts, flat = rows.within(weight * unheld for weight in rows.weights), zero > 0 if kkt.flat is None else kkt.flat
    (pulls, (flats,)), gram = rows.sums([parts, [indicator(flat, zero)]], rows.gram(rows.weights, compliance))
    binds = [(each != 0) | (low == high) for each, low, high in zip(rows.multipliers, rows.low, rows.high, strict=True)]
    v = torch.where(kkt.curved, load - rows.price(solved(gram, pulls, binds)), 0.0) * compliance

    # Only where the curvature has no floor can one entry's load drown the others.
    size = v.abs() + unheld.abs() if entries.objective_traits.score else v.abs()
    checks = rows.within(weight * v for weight in rows.weights) + rows.within(w.abs() * size for w in rows.weights)
    gradients = {name: kkt.gradient(name, load, v, v) for name in wanted}
    sums, stored = problem.reduction().sums_and_store(
        checks, {f"gradient of {name}": gradients[name] for name in wanted}
    )
    tolerance, count = problem.named("tolerance"), len(binds)
    holds = [~binds[k] | (sums[k].abs() <= tolerance * sums[count + k]) for k in range(count)]
    is_sound = reduce(and_, holds, (problem.named("status") == float(Status.OPTIMAL)) & (flats == 0))
    status = torch.where(is_sound, zero, float(Status.NOT_CONVERGED))
    return {**dict(zip(wanted, stored.values(), strict=True)), "status": status}
