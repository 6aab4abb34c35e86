"""Two ways to keep a module's weights in a set."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.utils.hooks import RemovableHandle

from torch_conrap.functional.optimizer_hooks import Registration, register
from torch_conrap.problem.statement import Group

Projection = Callable[[Tensor], Tensor]
SomeModule = TypeVar("SomeModule", bound=nn.Module)


def constrain(module: SomeModule, name: str, projection: Projection) -> SomeModule:
    """Make ``module.<name>`` the projection of a free parameter, which starts as the projection of its present value.

    An entry that the projection holds at a bound gets no gradient; ``project_after_step`` has no such dead entries.

    >>> layer = tc.constrain(torch.nn.Linear(3, 2), "weight", tc.nn.SimplexProjection())
    >>> layer.weight.detach().sum(-1)
    tensor([1., 1.])
    """
    _check_projection(projection)
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, got {module!r:.80}")
    if not isinstance(getattr(module, name, None), Tensor):
        raise ValueError(f"name must be that of a parameter or buffer of {type(module).__name__}, got {name!r}")
    parametrize.register_parametrization(module, name, _Constraint(projection))
    return module


def project_after_step(
    optimizer: torch.optim.Optimizer, parameters: Tensor | Iterable[Tensor], projection: Projection
) -> RemovableHandle:
    """Project ``parameters`` in place, now and after every step of ``optimizer``, until the handle is removed.

    Training converges to the optimum within the set. For that, an optimiser that rescales gradients, such as Adam, is
    handed only the part of each gradient that the set lets it follow. ``grad`` reads after a step as it did before.

    >>> layer = torch.nn.Linear(3, 2)
    >>> optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
    >>> handle = tc.project_after_step(optimizer, [layer.weight], tc.nn.SimplexProjection())
    >>> handle.remove()
    """
    _check_projection(projection)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be a torch.optim.Optimizer, got {optimizer!r:.80}")
    tensors = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    if not tensors:
        raise ValueError("parameters must hold at least one tensor, got none")
    for tensor in tensors:
        if not isinstance(tensor, Tensor) or not tensor.is_leaf:
            raise TypeError(f"parameters must be leaf tensors such as module.weight, got {tensor!r:.80}")

    @torch.no_grad()
    def project(*_: object) -> None:
        for tensor in tensors:
            tensor.copy_(_project(projection, tensor.detach()))

    project()
    unregister = register(optimizer, Registration(tensors, partial(_project, projection), _group_of(projection)))
    return _Handle(optimizer.register_step_post_hook(project), unregister)


class _Handle(RemovableHandle):
    """The handle of a hook, which undoes a registration too."""

    def __init__(self, hook: RemovableHandle, unregister: Callable[[], None]) -> None:
        vars(self).update(vars(hook))
        self.unregister = unregister

    def remove(self) -> None:
        super().remove()
        self.unregister()

    def __reduce__(self) -> tuple[object, ...]:
        # A copy of an optimiser has no hooks, so a copy of its handle has nothing to remove.
        return RemovableHandle, (OrderedDict(),)


class _Constraint(nn.Module):
    def __init__(self, projection: Projection) -> None:
        super().__init__()
        self.projection = projection

    def forward(self, free: Tensor) -> Tensor:
        return _project(self.projection, free)

    def right_inverse(self, value: Tensor) -> Tensor:
        return _project(self.projection, value)


def _project(projection: Projection, weight: Tensor) -> Tensor:
    # Weights stay near their set, so the multiplier is near 0. Starting there leaves a feasible weight as it is.
    projected = projection(weight, warm_start=0.0) if _takes_options(projection) else projection(weight)  # type: ignore[call-arg]
    if projected.shape != weight.shape:
        raise ValueError(
            f"projection must keep the shape {tuple(weight.shape)} of the weights, got {tuple(projected.shape)}"
        )
    return projected.to(weight.dtype)


def _takes_options(projection: Projection) -> bool:
    """Tell whether the code that takes the arguments is the package's own, and knows the options of ``solve``."""
    function = projection.func if isinstance(projection, partial) else projection
    code = type(function).forward if isinstance(function, nn.Module) else function
    home = str(getattr(code, "__module__", ""))
    return home.startswith("torch_conrap.") and not home.endswith(".transport")


def _group_of(projection: Projection) -> Group:
    """Return the process group that one of the package's projections was given."""
    if not _takes_options(projection):
        return None
    return projection.keywords.get("group") if isinstance(projection, partial) else getattr(projection, "group", None)


def _check_projection(projection: object) -> None:
    if not callable(projection) or isinstance(projection, type):
        raise TypeError(
            f"projection must be a function or a module such as tc.nn.SimplexProjection(), got {projection!r:.80}"
        )
