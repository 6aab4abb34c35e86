"""A user's code, written against release 2659e73. The stored models refer to it, so it is never rewritten."""

from math import inf

import torch

import torch_conrap as tc


class Barrier(tc.terms.Term):
    """``-scale * log(x) + price * x``, with every method and attribute that ``Term`` offered."""

    scale: torch.Tensor
    price: torch.Tensor = 0.0
    per_problem = ("price",)
    is_quadratic, is_mild, is_sparse = False, False, False

    def value(self, x):
        return self.price * x - self.scale * torch.log(x)

    def derivative(self, x):
        return self.price - self.scale / x

    def second_derivative(self, x):
        return self.scale / x**2

    def inverse(self, slope):
        return torch.where(slope < self.price, self.scale / (self.price - slope), inf)

    def domain(self):
        return 0.0, inf

    def requirements(self):
        return {"scale": (self.scale > 0, "> 0")}

    def value_partial(self, name, x):
        return -torch.log(x) if name == "scale" else super().value_partial(name, x)

    def derivative_partial(self, name, x):
        return -1 / x if name == "scale" else super().derivative_partial(name, x)

    def compliance(self, x):
        return super().compliance(x)

    def inverse_derivative(self, slope, x):
        return x * x / self.scale

    def has_inverse(self):
        return super().has_inverse() and self.names == ("scale", "price")

    def is_infinite_at(self, x):
        return x <= 0

    def is_padding(self):
        return self.scale == -inf

    def parameters(self):
        return super().parameters()

    def maker(self):
        return super().maker()


class Steeper(tc.terms.Quadratic):
    """A subclass of a built-in term."""

    def value(self, x):
        return super().value(x) + 1


def barrier(y):
    return Barrier(y.exp(), 0.5)


def steeper(y):
    return Steeper(2.0, -y)


def shifted_cosh(x, centre):
    return torch.cosh(x - centre)


def custom(y):
    return tc.terms.Custom(shifted_cosh, y)


def weighted_square(x, weight):
    return weight * x * x


class Holder(torch.nn.Module):
    """Keeps the package's functions and objects as attributes."""

    def __init__(self):
        super().__init__()
        names = "sparsemax entmax normmax project_simplex project_capped_simplex project_l1_ball"
        self.mappings = [getattr(tc, name) for name in names.split()]
        self.others = [getattr(tc, name) for name in tc.__all__ if callable(getattr(tc, name))]
        self.terms = [getattr(tc.terms, name) for name in tc.terms.__all__]
        self.methods = [getattr(tc.methods, name)() for name in tc.methods.__all__]
        self.term, self.status = tc.terms.Exponential(torch.ones(5).double(), 2.0), tc.Status.OPTIMAL
        self.matrix = tc.LowRank(torch.ones(5).double(), torch.ones(5, 2).double())

    def forward(self, y):
        parts = [mapping(y) for mapping in self.mappings]
        parts += [tc.project_simplex(y, method=method) for method in self.methods]
        parts += [tc.solve(self.term, 1.0, weights=y.exp()).x, tc.solve_qp(self.matrix, y, 1.0, lower=0.0).x]
        return torch.stack(parts)


class Remembers(torch.nn.Module):
    """Keeps its last solutions, as a model that warm-starts does."""

    def __init__(self, y):
        super().__init__()
        self.last = tc.solve(tc.terms.Entropy(linear=y), 1.0, upper=0.4)
        self.portfolio = tc.solve_qp(torch.eye(5).double() + 1, y, 1.0, lower=0.0)
        self.factored = tc.solve_qp(tc.LowRank(1.0, torch.ones(5, 2).double()), y, 1.0, lower=0.0)

    def forward(self, y):
        kept = (self.last, self.portfolio, self.factored)
        return torch.stack([y * s.x + (s.value + s.multiplier + s.kkt_residual() + s.status)[:, None] for s in kept])
