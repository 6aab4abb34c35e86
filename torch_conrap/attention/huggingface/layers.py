"""Which config each module of a model answers to, and whether those that name entmax get it."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel

from torch_conrap.attention.huggingface.configs import family, is_ours, name_of
from torch_conrap.attention.huggingface.reading import Attends, how_attends


class Layer(NamedTuple):
    """A module of a model."""

    path: str
    module: nn.Module
    config: PreTrainedConfig  # its own, or that of the nearest module around it
    source: PreTrainedConfig  # the part of the model's config that speaks for it, and is saved

    def __str__(self) -> str:
        return f"{self.path} ({type(self.module).__name__})"

    @property
    def runs_entmax(self) -> bool:
        """Tell whether the module calls our attention."""
        return is_ours(self.config) and how_attends(self.module) is Attends.BY_NAME


def layers_of(model: PreTrainedModel) -> Iterator[Layer]:
    """Yield a model and all its modules."""
    declared = list(family(model.config))

    def walk(layer: Layer) -> Iterator[Layer]:
        config = vars(layer.module).get("config")
        if isinstance(config, PreTrainedConfig) and config is not layer.config:
            # A copy is known by its class and its name. Any other config answers to the one around it.
            same = (each for each in declared if each is config)
            alike = (each for each in (layer.source, *declared) if _are_alike(each, config))
            layer = layer._replace(config=config, source=next(chain(same, alike), layer.source))
        yield layer
        for name, child in layer.module.named_children():
            yield from walk(layer._replace(path=f"{layer.path}.{name}", module=child))

    return walk(Layer("model", model, model.config, model.config))


def _are_alike(one: PreTrainedConfig, other: PreTrainedConfig) -> bool:
    return type(one) is type(other) and name_of(one) == name_of(other)


def require_entmax(model: PreTrainedModel) -> None:
    """Raise unless all the attention is entmax wherever a config names it."""
    layers = [layer for layer in layers_of(model) if is_ours(layer.config) or is_ours(layer.source)]
    for layer in layers:
        name = name_of(layer.config if is_ours(layer.config) else layer.source)
        how = how_attends(layer.module)
        if how is Attends.BY_SOFTMAX:
            raise refusal(model, name, f"{layer} has a softmax of its own")
        if how is Attends.BY_NAME and not is_ours(layer.config):
            raise refusal(model, name, f"{layer} has a config of its own, which names {name_of(layer.config)!r}")
    names = [name_of(config) for config in family(model.config) if is_ours(config)]
    if names and not any(layer.runs_entmax for layer in layers):
        raise refusal(model, names[0], "none of its layers looks its attention up by that name")


def require_declared(model: PreTrainedModel) -> None:
    """Raise if the model's config, which is all that is saved, is wrong about where entmax runs."""
    for layer in layers_of(model):
        used, saved = name_of(layer.config), name_of(layer.source)
        is_wrong = used != saved and (is_ours(layer.config) or is_ours(layer.source))
        if is_wrong and how_attends(layer.module) is Attends.BY_NAME:
            raise ValueError(
                f"A model with entmax attention must name it in its own config to be saved, but {layer} has "
                f"attn_implementation={used!r} where that says {saved!r}. "
                f"Call set_attn_implementation on the whole {type(model).__name__}."
            )


def refusal(model: PreTrainedModel, name: str | None, reason: str) -> ValueError:
    """Return the error for a model that cannot take a name."""
    return ValueError(
        f"attn_implementation={name!r} must put entmax attention in every attention layer, "
        f"but {type(model).__name__} has no support for that: {reason}. "
        'Use "eager", or a dict that names entmax only for the sub-configs that can run it.'
    )
