"""Our part in building a model, setting its attention and saving it.

Transformers takes any registered name for any model, forgets it on saving, and has no hooks for these moments.
So its methods are wrapped. For a model without one of our names, they do what they did.
"""

from collections.abc import Callable
from contextvars import ContextVar
from copy import deepcopy
from functools import cache, wraps
from typing import Any

from transformers import PreTrainedConfig, PreTrainedModel

from torch_conrap.attention.huggingface import configs
from torch_conrap.attention.huggingface.calls import pass_on_output_attentions
from torch_conrap.attention.huggingface.configs import ALPHAS, family, is_ours, name_of
from torch_conrap.attention.huggingface.layers import layers_of, refusal, require_declared, require_entmax

Names = list[tuple[PreTrainedConfig, str | None]]

_is_building = ContextVar("is_building", default=False)
_checked_inits: set[Callable[..., None]] = set()


@cache
def install() -> None:
    """Wrap the methods, once."""
    PreTrainedModel.__new__ = staticmethod(_new)
    PreTrainedModel.set_attn_implementation = _checked_switch(PreTrainedModel.set_attn_implementation)
    PreTrainedModel.save_pretrained = _checked_save(PreTrainedModel.save_pretrained)
    PreTrainedConfig.to_dict = configs.recording(PreTrainedConfig.to_dict)
    PreTrainedConfig.to_diff_dict = configs.recording(PreTrainedConfig.to_diff_dict)
    PreTrainedConfig.__getstate__ = configs.pickled_state
    configs.allow_output_attentions()


def _new(kind: type, /, *args: object, **kwargs: object) -> object:
    """Wrap the ``__init__`` that is about to run. A subclass may add layers after ``post_init``, or never call it."""
    owner: Any = next(base for base in kind.__mro__ if "__init__" in vars(base))
    if owner.__init__ not in _checked_inits:
        owner.__init__ = _checked_init(owner.__init__)
        _checked_inits.add(owner.__init__)
    return object.__new__(kind)


def _checked_init(init: Callable[..., None]) -> Callable[..., None]:
    @wraps(init)
    def wrapped(model: PreTrainedModel, /, *args: object, **kwargs: object) -> None:
        for value in (*args, *kwargs.values()):
            if isinstance(value, PreTrainedConfig):
                configs.resume(value)
        if _is_building.get():  # only the whole is judged: a part may well have no attention
            return init(model, *args, **kwargs)
        token = _is_building.set(True)
        try:
            init(model, *args, **kwargs)
        except KeyError as error:
            if error.args in [(name,) for name in ALPHAS]:
                raise refusal(model, error.args[0], "it picks its attention from a table of its own") from error
            raise
        finally:
            _is_building.reset(token)
        if isinstance(vars(model).get("config"), PreTrainedConfig):
            _accept(model)

    return wrapped


def _checked_switch(switch: Callable[..., None]) -> Callable[..., None]:
    @wraps(switch)
    def wrapped(model: PreTrainedModel, attn_implementation: object, *args: object, **kwargs: object) -> None:
        wishes = _wishes(model, attn_implementation)
        ours = [(config, name) for config, name in wishes if is_ours(config) or name in ALPHAS]
        if not ours:
            return switch(model, attn_implementation, *args, **kwargs)
        before = [(config, name_of(config)) for config, _ in wishes]
        try:
            switch(model, attn_implementation, *args, **kwargs)
            # Transformers passes over the copies of a config, and over the classes that it has doubts about.
            _set_names([(config, name) for config, name in ours if is_ours(config) or name in ALPHAS])
            _accept(model)
        except Exception:
            _set_names(before)
            raise

    return wrapped


def _wishes(model: PreTrainedModel, attn_implementation: object) -> Names:
    """Return every config in a model, with the name that ``attn_implementation`` means for it."""
    wanted = deepcopy(model.config)
    wanted._attn_implementation = attn_implementation
    declared = [(config, name_of(wish)) for config, wish in zip(family(model.config), family(wanted), strict=True)]
    names = {id(config): name for config, name in declared}
    return declared + [(layer.config, names[id(layer.source)]) for layer in layers_of(model)]


def _set_names(names: Names) -> None:
    for config, name in names:
        configs.set_name(config, name)


def _accept(model: PreTrainedModel) -> None:
    require_entmax(model)
    for layer in layers_of(model):
        pass_on_output_attentions(layer.module, layer.runs_entmax)


def _checked_save(save: Callable[..., object]) -> Callable[..., object]:
    @wraps(save)
    def wrapped(model: PreTrainedModel, *args: object, **kwargs: object) -> object:
        require_declared(model)
        return save(model, *args, **kwargs)

    return wrapped
