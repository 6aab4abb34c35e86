"""Hooks that swap gradients for the length of an optimiser's step, and put them back however it ends."""

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial, wraps
from types import MethodType
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_conrap.functional.optimizer_steps import Step, begin_step, needs_other_gradients, release
from torch_conrap.functional.weight_sets import WeightSet
from torch_conrap.problem.statement import Group

Arguments = tuple[Any, ...]
Keywords = dict[str, Any]
Closure = Callable[..., Any]

# Weak on both sides, as a projection may refer to the optimiser.
_HOOKS: weakref.WeakValueDictionary[weakref.ref[Optimizer], "_Hooks"] = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Registration:
    """Tensors, their projection, and the process group over which it runs."""

    tensors: list[Tensor]
    project: Callable[[Tensor], Tensor]
    group: Group


def register(optimizer: Optimizer, registration: Registration) -> Callable[[], None]:
    """Make the steps of ``optimizer`` mind a registration's set, and return the function that undoes this."""
    if not needs_other_gradients(optimizer):
        return lambda: None
    key = weakref.ref(optimizer)
    hooks = _HOOKS[key] = _HOOKS.get(key) or _Hooks(optimizer)
    hooks.add(registration)
    return partial(hooks.remove, registration)


class _Hooks:
    """The hooks on one optimiser, which all its registrations share. They do not keep it alive."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = weakref.ref(optimizer)
        self.registrations: list[Registration] = []
        self.sets: dict[Tensor, WeightSet] = {}
        self.swaps: ExitStack | None = None
        restore = torch.compiler.disable(self._restore)
        self.handles = [
            optimizer.register_step_pre_hook(torch.compiler.disable(self._before_step)),
            optimizer.register_step_post_hook(restore),
        ]
        self.guard = _StepGuard(optimizer, restore)

    def add(self, registration: Registration) -> None:
        self.registrations.append(registration)
        self._rebuild_sets(registration.tensors)

    def remove(self, registration: Registration) -> None:
        optimizer = self.optimizer()
        if optimizer is None or registration not in self.registrations:
            return
        self.registrations.remove(registration)
        self._rebuild_sets(registration.tensors)
        for tensor in registration.tensors:
            release(optimizer, tensor)
        if not self.registrations:
            for handle in self.handles:
                handle.remove()
            self.guard.remove(optimizer)
            del _HOOKS[self.optimizer]

    def _rebuild_sets(self, tensors: list[Tensor]) -> None:
        for tensor in tensors:
            self.sets.pop(tensor, None)
            own = [each for each in self.registrations if any(tensor is other for other in each.tensors)]
            if own and tensor.numel():
                self.sets[tensor] = WeightSet(tensor, [each.project for each in own], own[-1].group)

    def _before_step(self, optimizer: Optimizer, args: Arguments, kwargs: Keywords) -> tuple[Arguments, Keywords]:
        if callable(kwargs.get("closure")):
            return args, {**kwargs, "closure": self._swapping(optimizer, kwargs["closure"])}
        if len(args) > 1 and callable(args[1]):
            return (args[0], self._swapping(optimizer, args[1]), *args[2:]), kwargs
        self._swap(optimizer, begin_step(optimizer, {}))
        return args, kwargs

    def _swapping(self, optimizer: Optimizer, closure: Closure) -> Closure:
        """Return ``closure``, made to swap the gradients that it computes."""
        step = begin_step(optimizer, {tensor: tensor.detach().clone() for tensor in self.sets})
        restore, swap = torch.compiler.disable(self._restore), torch.compiler.disable(self._swap)

        def evaluate(*args: object, **kwargs: object) -> Any:
            restore()
            loss = closure(*args, **kwargs)
            penalty = swap(optimizer, step)
            return loss + penalty if penalty else loss

        return evaluate

    @torch.no_grad()
    def _swap(self, optimizer: Optimizer, step: Step) -> float:
        """Swap the gradients, and return what that adds to the loss."""
        if self.swaps is not None:  # hooks run again when a subclass calls `super().step()`
            return 0.0
        self.swaps = ExitStack()
        return sum(
            self.swaps.enter_context(step.swapped(tensor, self.sets[tensor], settings))
            for settings in optimizer.param_groups
            for tensor in settings["params"]
            if tensor in self.sets and tensor.grad is not None
        )

    def _restore(self, *_: object) -> None:
        swaps, self.swaps = self.swaps, None
        if swaps is not None:
            swaps.close()


class _StepGuard:
    """Wraps an optimiser's ``step`` to clean up after an exception, which skips the hooks."""

    def __init__(self, optimizer: Optimizer, clean_up: Callable[[], None]) -> None:
        self.replaced = replaced = vars(optimizer).get("step")
        kind: Any = type(optimizer)
        owner = weakref.ref(optimizer)

        @wraps(replaced or kind.step)
        def step(_: Optimizer, *args: object, **kwargs: object) -> Any:
            try:
                return replaced(*args, **kwargs) if replaced else kind.step(owner(), *args, **kwargs)
            except BaseException:
                clean_up()
                raise

        # A scheduler needs a method to wrap. One bound to the optimiser itself would leave it to the garbage collector.
        self.method = vars(optimizer)["step"] = MethodType(step, weakref.proxy(optimizer))

    def remove(self, optimizer: Optimizer) -> None:
        if optimizer.step is not self.method:  # it was wrapped in turn, so it stays, with nothing to clean up
            return
        del vars(optimizer)["step"]
        if self.replaced:
            vars(optimizer)["step"] = self.replaced
