"""The functions of the package as modules."""

from torch_conrap.nn.activations import CappedSoftmax, Entmax, Normmax, SoftTopK, Sparsemax
from torch_conrap.nn.allocation import Allocation
from torch_conrap.nn.losses import EntmaxLoss, NormmaxLoss, SparsemaxLoss
from torch_conrap.nn.projections import (
    CappedSimplexProjection,
    KnapsackProjection,
    L1BallProjection,
    LpBallProjection,
    SimplexProjection,
)
from torch_conrap.nn.transport import SoftAssignment

__all__ = [
    "Allocation",
    "CappedSimplexProjection",
    "CappedSoftmax",
    "Entmax",
    "EntmaxLoss",
    "KnapsackProjection",
    "L1BallProjection",
    "LpBallProjection",
    "Normmax",
    "NormmaxLoss",
    "SimplexProjection",
    "SoftAssignment",
    "SoftTopK",
    "Sparsemax",
    "SparsemaxLoss",
]
