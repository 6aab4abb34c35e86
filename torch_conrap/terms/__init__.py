"""Convex functions of one entry. Any term can be the objective or the usage of a problem."""

from torch_conrap.terms.base import Term
from torch_conrap.terms.custom import Custom
from torch_conrap.terms.entropy import BinaryEntropy, Entropy
from torch_conrap.terms.power import Power
from torch_conrap.terms.quadratic import Linear, Quadratic, SquaredDistance
from torch_conrap.terms.utility import Exponential, Log, Reciprocal

__all__ = [
    "BinaryEntropy",
    "Custom",
    "Entropy",
    "Exponential",
    "Linear",
    "Log",
    "Power",
    "Quadratic",
    "Reciprocal",
    "SquaredDistance",
    "Term",
]
