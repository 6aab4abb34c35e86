"""What a model pickled by an earlier release may name. Importing this makes the old paths loadable."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

import torch

from torch_conrap.functional.integers import WholeSolution
from torch_conrap.functional.solution import Solution
from torch_conrap.nn.layer import HeldTerm
from torch_conrap.problem.axes import Axes, Layout, Mesh
from torch_conrap.problem.coupling import DENSE, FACTORS, Coupling
from torch_conrap.problem.problem import Operand, Problem
from torch_conrap.problem.statement import Statement

# Old module: the new one, and the names that went there.
_MOVED = {
    "activations": ("functional.activations", "capped_softmax entmax normmax soft_topk sparsemax"),
    "axes": ("problem.axes", "Axes"),
    "coupled.solver": ("functional.solve_qp", "solve_qp"),
    "coupled.solve_qp": ("functional.solve_qp", "solve_qp"),
    "frontend.labels": ("frontend.arrays", "Column"),
    "losses": ("functional.losses", "entmax_loss normmax_loss sparsemax_loss"),
    "problem": ("problem.problem", "Answer"),
    "projections": (
        "functional.projections",
        "project_capped_simplex project_knapsack project_l1_ball project_lp_ball project_simplex",
    ),
    "solution": ("functional.solution", "Solution"),
    "solver": ("functional.solve", "solve"),
    "weights": ("functional.weights", "_Constraint constrain project_after_step"),
}


class _Fields:
    """Takes the attributes of an object whose class is gone."""


class _Posed:
    """What a pickled ``Solution`` held in place of its ``Problem``."""

    def __new__(cls, old: Any, operands: list[Operand], axes: Axes, dtype: torch.dtype, mesh: Mesh | None) -> Any:
        statement = Statement._make(getattr(old, field, None) for field in Statement._fields)
        statement = statement._replace(names=(*statement.names, "warm_start", "segments"))
        return Problem(statement, dict(zip(statement.names, operands, strict=True)), Layout(axes, dtype, mesh))


class _CoupledSolution(Solution):
    """A solution of ``solve_qp`` that held its matrix beside a problem on that matrix's diagonal."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__class__ = Solution  # type: ignore[assignment]
        old = self._problem
        (*diagonal, matrix) = vars(self).pop("_matrix").parts
        name = FACTORS if diagonal else DENSE
        rounding = old.statement.resolution
        statement = old.statement._replace(
            names=(*old.statement.names, name), coupling=Coupling((), name, "auto", rounding, rounding)
        )
        changes = {"objective.curvature": diagonal[0] if diagonal else 0.0, name: matrix.flatten(-2)}
        self._problem = Problem(statement, old.operands | changes, old.layout)


_REPLACED = {
    ("problem", "Statement"): _Fields,
    ("kernels.ragged", "Ragged"): _Fields,
    ("posing", "Posed"): _Posed,
    ("functional.integers", "_WholeSolution"): WholeSolution,
    ("nn.allocation", "_HeldTerm"): HeldTerm,
    ("coupled.solver", "_CoupledSolution"): _CoupledSolution,
    ("coupled.solve_qp", "_CoupledSolution"): _CoupledSolution,
}


def _module(path: str) -> ModuleType:
    """Return the module at an old path, which is made if nothing lives there now."""
    if path not in sys.modules:
        parent, _, name = path.rpartition(".")
        sys.modules[path] = ModuleType(path)
        setattr(_module(parent), name, sys.modules[path])
    return sys.modules[path]


_FOUND = {
    (old, name): getattr(import_module(f"torch_conrap.{new}"), name)
    for old, (new, names) in _MOVED.items()
    for name in names.split()
}
for (_old, _name), _value in (_FOUND | _REPLACED).items():
    setattr(_module(f"torch_conrap.{_old}"), _name, _value)
