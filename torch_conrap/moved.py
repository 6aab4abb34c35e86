"""Where earlier releases kept what a pickled model may name. Importing this makes the old paths loadable."""

import sys
from importlib import import_module
from types import ModuleType

# Old module: the new one, and the names that went there.
_MOVED = {
    "activations": ("functional.activations", "capped_softmax entmax normmax soft_topk sparsemax"),
    "axes": ("problem.axes", "Axes"),
    "coupled.solver": ("coupled.solve_qp", "_CoupledSolution solve_qp"),
    "losses": ("functional.losses", "entmax_loss normmax_loss sparsemax_loss"),
    "posing": ("frontend.posing", "Posed"),
    "problem": ("problem.problem", "Answer Statement"),
    "projections": (
        "functional.projections",
        "project_capped_simplex project_knapsack project_l1_ball project_lp_ball project_simplex",
    ),
    "solution": ("functional.solution", "Solution"),
    "solver": ("functional.solve", "solve"),
    "weights": ("functional.weights", "_Constraint constrain project_after_step"),
}


def _module(path: str) -> ModuleType:
    """Return the module at an old path, which is made if nothing lives there now."""
    if path not in sys.modules:
        parent, _, name = path.rpartition(".")
        sys.modules[path] = ModuleType(path)
        setattr(_module(parent), name, sys.modules[path])
    return sys.modules[path]


for _old, (_new, _names) in _MOVED.items():
    for _name in _names.split():
        _found = getattr(import_module(f"torch_conrap.{_new}"), _name)
        setattr(_module(f"torch_conrap.{_old}"), _name, _found)
