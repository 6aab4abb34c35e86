"""The random problems of Hu, Kou and Yuan (section 5) and of Strömberg (section 3), in float64."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

import torch_conrap as tc

T = tc.terms


@dataclass
class Instance:
    """One problem. ``cost`` states its objective for CVXPY."""

    objective: T.Term
    cost: Callable[[cp.Variable], Any]
    usage: T.Term
    sense: str
    lower: Tensor
    upper: Tensor
    budget: float = 0.0

    def solve(self, method: Any = "auto") -> tc.Solution:
        bounds = {"lower": self.lower, "upper": self.upper}
        return tc.solve(self.objective, self.budget, usage=self.usage, sense=self.sense, method=method, **bounds)

    def minimum_by_cvxpy(self) -> float:
        x = cp.Variable(len(self.lower))
        used = self.usage.linear.numpy() @ x + (
            self.usage.curvature.numpy() @ x**2 / 2 if isinstance(self.usage, T.Quadratic) else 0
        )
        relation = used == self.budget if self.sense == "==" else used <= self.budget
        return cp.Problem(
            cp.Minimize(self.cost(x)), [relation, x >= self.lower.numpy(), x <= self.upper.numpy()]
        ).solve(solver=cp.CLARABEL)

    def tensors(self) -> list[Tensor]:
        values = [*self.objective.parameters().values(), *self.usage.parameters().values(), self.lower, self.upper]
        return [value for value in values if isinstance(value, Tensor)]


def hu(name: str, n: int) -> Instance:
    """Return one of the six problems. The paper gives no budget: this is the middle of its binding range."""

    def draw(low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand(n, dtype=torch.float64)

    if name in ("warehousing", "sampling"):
        k, c = draw(5, 30), draw(10, 30) if name == "warehousing" else 0.0
        objective, cost = (
            T.Reciprocal(k, c),
            lambda x: k.numpy() @ cp.inv_pos(x) + cp.sum(cp.multiply(np.asarray(c), x)),
        )
        instance = Instance(
            objective, cost, T.Linear(draw(1, 4)), "<=" if name == "warehousing" else "==", draw(0, 3), draw(3, 6)
        )
    elif name in ("quadratic", "portfolio"):
        d, c = draw(1, 20), -draw(1, 25)
        usage, sense = (
            (T.Quadratic(draw(1, 30), -draw(1, 35)), "<=") if name == "quadratic" else (T.Linear(draw(1, 30)), "==")
        )
        instance = Instance(
            T.Quadratic(d, c), lambda x: d.numpy() @ x**2 / 2 + c.numpy() @ x, usage, sense, draw(0, 3), draw(3, 11)
        )
    elif name == "search":
        m, c = draw(0.5, 8), draw(0.1, 3)
        instance = Instance(
            T.Exponential(m, c),
            lambda x: m.numpy() @ (cp.exp(cp.multiply(-c.numpy(), x)) - 1),
            T.Linear(draw(1, 3)),
            "==",
            draw(0, 0.1),
            draw(0.1, 5),
        )
    else:  # the paper misprints x * (log(x / c) - 1)
        c = draw(0.1, 1.9)
        instance = Instance(
            T.Entropy(c),
            lambda x: -cp.sum(cp.entr(x)) - (1 + c.log().numpy()) @ x,
            T.Linear(draw(1, 3)),
            "==",
            draw(2, 10),
            draw(10, 21),
        )

    def usage_at_minimum(term: T.Term) -> float:
        return float(
            instance.usage.value(
                term.inverse(torch.zeros(n, dtype=torch.float64)).clamp(instance.lower, instance.upper)
            ).sum()
        )

    most = (
        float(instance.usage.value(instance.upper).sum())
        if instance.sense == "=="
        else usage_at_minimum(instance.objective)
    )
    instance.budget = (usage_at_minimum(instance.usage) + most) / 2
    return instance


HU = ("warehousing", "quadratic", "portfolio", "sampling", "search", "entropy")
STROMBERG = ("portfolio", "sampling", "search", "entropy")


def stromberg(name: str, n: int, free_share: float) -> Instance:
    """Return a problem with that share of free entries: fix the multiplier, then place the bounds and the budget."""
    instance = hu(name, n)
    multiplier = {"portfolio": 0.1, "sampling": 1.0, "search": 0.01, "entropy": -1.0}[name]
    unbounded = instance.objective.inverse(-multiplier * instance.usage.linear)
    # Each box has a random width, and lies around, above or below the unbounded minimiser.
    place = torch.where(torch.randperm(n) < free_share * n, 0.0, torch.randn(n).sign()).double()
    width = 0.3 * unbounded.abs() * (0.1 + 0.9 * torch.rand_like(unbounded))
    centre = unbounded + width * (1.5 * place + 0.8 * (torch.rand_like(unbounded) - 0.5))
    instance.lower, instance.upper = centre - width / 2, centre + width / 2
    instance.budget = float(instance.usage.linear @ unbounded.clamp(instance.lower, instance.upper))
    return instance
