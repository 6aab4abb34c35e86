"""What each kind of optimiser must be handed as a gradient, for its projected steps to end at the optimum."""

import inspect
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from torch_conrap.functional.weight_sets import Penalty, WeightSet

Settings = dict[str, Any]  # one of an optimiser's `param_groups`

# Their step is a sum of gradients, so projecting it is enough.
_LINEAR = (optim.SGD, optim.ASGD)
# They scale each entry's step by itself, so projecting it is enough in a box.
_ENTRYWISE = (
    *(optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam, optim.SparseAdam),
    *(optim.Adadelta, optim.Adagrad, optim.Adafactor, optim.RMSprop, optim.Rprop),
)
# Whether `weight_decay` shrinks the weights directly, or joins the gradient. By name, as older PyTorch has no Muon.
_IS_DECAY_DECOUPLED = {
    **dict.fromkeys(["AdamW", "Adafactor", "Muon"], True),
    **dict.fromkeys(["Adadelta", "Adagrad", "Adam", "Adamax", "ASGD", "NAdam", "RAdam", "RMSprop", "SGD"], False),
}


class Step(Protocol):
    """One call of an optimiser's ``step``, which may compute gradients several times."""

    def swapped(self, weights: Tensor, within: WeightSet, settings: Settings) -> AbstractContextManager[float]:
        """Return a context in which the optimiser sees another gradient. It gives what that adds to the loss."""


def needs_other_gradients(optimizer: Optimizer) -> bool:
    """Tell whether it is not enough to project the optimiser's own steps."""
    return not _steps_as(optimizer, _LINEAR)


def begin_step(optimizer: Optimizer, starts: dict[Tensor, Tensor]) -> Step:
    """Return the rule for a step. ``starts`` has copies of the weights, if a closure may find them elsewhere."""
    return _PenalisedStep() if isinstance(optimizer, optim.LBFGS) else _MappedStep(optimizer, starts)


def release(optimizer: Optimizer, weights: Tensor) -> None:
    """Leave the optimiser's state fit for steps of its own."""
    if weights.dtype == torch.float16:
        _cast_state(optimizer.state.get(weights, {}), torch.float16)


class _MappedStep:
    """Hands over the gradient mapping."""

    def __init__(self, optimizer: Optimizer, starts: dict[Tensor, Tensor]) -> None:
        self.optimizer = optimizer
        self.starts = starts

    @contextmanager
    def swapped(self, weights: Tensor, within: WeightSet, settings: Settings) -> Iterator[float]:
        gradient = self._gradient(weights, within, settings)
        if weights.dtype == torch.float16:
            swap = _stepping_in_float32(self.optimizer, settings, weights, gradient)
        else:
            swap = _having_gradient(weights, gradient)
        with swap:
            yield 0.0

    def _gradient(self, weights: Tensor, within: WeightSet, settings: Settings) -> Tensor:
        given = _gradient_of(weights)
        # GradScaler leaves it to a fused step to skip on overflow, and to divide the gradient by the loss's scale.
        if getattr(self.optimizer, "found_inf", False):
            return given
        loss_scale = float(getattr(self.optimizer, "grad_scale", None) or 1)

        x = _widened(self.starts.get(weights, weights))
        sign = -1 if settings.get("maximize") else 1
        decay = sign * loss_scale * _coupled_decay(self.optimizer, settings)
        gradient = _widened(given.to_dense())
        if decay:
            gradient = gradient.add(x, alpha=decay)

        within.look_for_ties(x, gradient, sign)
        if not within.tied_axes and _steps_as(self.optimizer, _ENTRYWISE):
            return given
        mapped = within.mapped(x, gradient, _rate(settings), sign)
        if decay:
            mapped.sub_(x, alpha=decay)  # the optimiser adds it again
        return _sparse_like(given, mapped, within) if given.is_sparse else mapped


class _PenalisedStep:
    """Adds one penalty to the loss for the whole step, as L-BFGS needs the loss and the gradient of one function."""

    def __init__(self) -> None:
        self.penalties: dict[Tensor, Penalty] = {}
        self.first_values: dict[Tensor, float] = {}

    @contextmanager
    def swapped(self, weights: Tensor, within: WeightSet, settings: Settings) -> Iterator[float]:
        x, gradient = _widened(weights), _widened(_gradient_of(weights).to_dense())
        if weights not in self.penalties:
            self.penalties[weights] = within.penalty(x, gradient, _rate(settings))
        value, push = self.penalties[weights].value_and_gradient(x)
        with _having_gradient(weights, gradient + push):
            yield value - self.first_values.setdefault(weights, value)  # the step returns its first loss, unchanged


@contextmanager
def _having_gradient(weights: Tensor, gradient: Tensor) -> Iterator[None]:
    given = _gradient_of(weights)
    weights.grad = gradient.type_as(given)
    try:
        yield
    finally:
        if weights.grad is not None:  # some optimisers clear the gradients themselves
            weights.grad = given


@contextmanager
def _stepping_in_float32(optimizer: Optimizer, settings: Settings, weights: Tensor, gradient: Tensor) -> Iterator[None]:
    """Have the optimiser step a float32 copy. A mapped gradient tends to 0, and in float16 Adam would divide by 0."""
    index = next(index for index, tensor in enumerate(settings["params"]) if tensor is weights)
    copy = weights.detach().float().requires_grad_()
    copy.grad = gradient.to(torch.float32, copy=True)
    _cast_state(optimizer.state[weights], torch.float32)
    settings["params"][index] = copy
    optimizer.state[copy] = optimizer.state.pop(weights)
    try:
        yield
    finally:
        settings["params"][index] = weights
        optimizer.state[weights] = optimizer.state.pop(copy)
        weights.detach().copy_(copy.detach())
        if copy.grad is None:
            weights.grad = None


def _sparse_like(given: Tensor, mapped: Tensor, within: WeightSet) -> Tensor:
    if any(axis < given.sparse_dim() for axis in within.tied_axes):  # then the set moves other rows too
        return mapped.to_sparse(given.sparse_dim())
    return mapped.sparse_mask(given.coalesce())


def _cast_state(state: dict[str, Any], dtype: torch.dtype) -> None:
    for name, value in state.items():
        if isinstance(value, Tensor) and value.is_floating_point() and value.dim():  # counters keep their type
            state[name] = value.to(dtype)


def _coupled_decay(optimizer: Optimizer, settings: Settings) -> float:
    """Return the multiple of the weights that the optimiser will add to their gradient."""
    decay = float(settings.get("weight_decay") or 0)
    if not decay:
        return 0.0
    names = [kind.__name__ for kind in type(optimizer).__mro__ if kind.__module__.startswith("torch.optim")]
    is_decoupled = settings.get("decoupled_weight_decay", _IS_DECAY_DECOUPLED.get(names[0]))
    if is_decoupled is None:
        raise ValueError(
            f"optimizer must tell project_after_step what weight_decay={decay} means, as the optimum depends on it: "
            f"{type(optimizer).__name__} may add it to the gradient as Adam does, or shrink the weights as AdamW does. "
            'Set "decoupled_weight_decay" in its param_groups, to False for the first or True for the second.'
        )
    return 0.0 if is_decoupled else decay


def _steps_as(optimizer: Optimizer, kinds: tuple[type[Optimizer], ...]) -> bool:
    """Tell whether the optimiser is of one of these kinds, and has not overridden its step."""
    step = inspect.unwrap(type(optimizer).step)
    return any(isinstance(optimizer, kind) and step is inspect.unwrap(kind.step) for kind in kinds)


def _rate(settings: Settings) -> float:
    rate = settings.get("lr")
    return 1.0 if rate is None else abs(float(rate))  # some optimisers find their own


def _gradient_of(weights: Tensor) -> Tensor:
    assert weights.grad is not None
    return weights.grad


def _widened(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor
