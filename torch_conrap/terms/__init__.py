"""Convex functions of one entry. Any term can be the objective or the usage of a problem."""

from torch_conrap.terms.base import Term
from torch_conrap.terms.custom import Custom
from torch_conrap.terms.entropy import BinaryEntropy, Entropy
from torch_conrap.terms.piecewise import Absolute, PiecewiseLinear
from torch_conrap.terms.power import Power
from torch_conrap.terms.quadratic import Linear, Quadratic, SquaredDistance
from torch_conrap.terms.saturation import Saturation
from torch_conrap.terms.utility import Exponential, Log, Reciprocal

__all__ = [
    "Absolute",
    "BinaryEntropy",
    "Custom",
    "Entropy",
    "Exponential",
    "Linear",
    "Log",
    "PiecewiseLinear",
    "Power",
    "Quadratic",
    "Reciprocal",
    "Saturation",
    "SquaredDistance",
    "Term",
]
