"""The registered names, and how a config keeps its name and its alpha when it is saved."""

from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any

import torch
from transformers import AttentionInterface, AttentionMaskInterface, PreTrainedConfig

from torch_conrap.attention.huggingface.calls import attend
from torch_conrap.attention.huggingface.masks import make_mask
from torch_conrap.frontend.options import Value

ALPHAS: dict[str, Value] = {}
_NAME = "_attn_implementation_internal"
# The key under which a saved config holds its name and alpha.
_RECORD = "entmax_attention"


def register(name: str, alpha: Value) -> None:
    """Give transformers the attention and the masks for a name."""
    ALPHAS[name] = alpha
    AttentionInterface.register(name, partial(attend, alpha))
    AttentionMaskInterface.register(name, make_mask)


def family(config: PreTrainedConfig) -> Iterator[PreTrainedConfig]:
    """Yield a config, and those of its parts at any depth."""
    yield config
    for part in _parts(config).values():
        yield from family(part)


def _parts(config: PreTrainedConfig) -> dict[str, PreTrainedConfig]:
    found = {key: getattr(config, key, None) for key in config.sub_configs}
    return {key: part for key, part in found.items() if isinstance(part, PreTrainedConfig)}


def name_of(config: PreTrainedConfig) -> str | None:
    """Return the attention that a config names for its own layers."""
    return getattr(config, _NAME, None)


def set_name(config: PreTrainedConfig, name: str | None) -> None:
    """Name the attention of a config, and not that of its parts."""
    setattr(config, _NAME, name)


def is_ours(config: PreTrainedConfig) -> bool:
    """Tell whether a config names entmax for its own layers."""
    return name_of(config) in ALPHAS


def recording(to_dict: Callable[..., dict[str, Any]]) -> Callable[..., dict[str, Any]]:
    """Let a config's ``to_dict`` hold our names. Transformers reads ``attn_implementation``, but never writes it."""

    @wraps(to_dict)
    def wrapped(config: PreTrainedConfig, *args: Any, **kwargs: Any) -> dict[str, Any]:
        saved = to_dict(config, *args, **kwargs)
        if names := _our_names(config):
            saved["attn_implementation"] = names
        if is_ours(config):
            name = config._attn_implementation
            saved.setdefault(_RECORD, {"name": name, "alpha": _saved_alpha(name)})
        return saved

    return wrapped


def _our_names(config: PreTrainedConfig) -> str | dict[str, Any]:
    """Return the ``attn_implementation`` that sets our names. The others are chosen anew on each machine."""
    parts = _parts(config)
    if is_ours(config) and not parts:
        return config._attn_implementation
    own = {"": config._attn_implementation} if is_ours(config) else {}
    return own | {key: names for key, part in parts.items() if (names := _our_names(part))}


def resume(config: PreTrainedConfig) -> None:
    """Hold a config that was loaded to what it was saved with, unless it has been given another name since."""
    for each in family(config):
        record = vars(each).get(_RECORD)
        if record is None:
            continue
        if name_of(each) in (None, record["name"]):
            _require_alpha(record["name"], record["alpha"])
            set_name(each, record["name"])
        delattr(each, _RECORD)


def allow_output_attentions() -> None:
    """Lift for our names the rule that only a config with "eager" may ask for the weights."""
    rule, flag = PreTrainedConfig.validate_output_attentions, PreTrainedConfig.output_attentions

    @wraps(rule)
    def validate(config: PreTrainedConfig) -> None:
        if not is_ours(config):
            rule(config)

    def set_flag(config: PreTrainedConfig, value: bool) -> None:
        if is_ours(config):
            config._output_attentions = value
        else:
            flag.fset(config, value)

    PreTrainedConfig.validate_output_attentions = validate
    PreTrainedConfig.output_attentions = flag.setter(set_flag)
    kinds = [PreTrainedConfig]
    for kind in kinds:  # each class has listed its rules when it was defined
        kinds.extend(kind.__subclasses__())
        rules = vars(kind).get("__class_validators__", [])
        rules[:] = [validate if each is rule else each for each in rules]


def pickled_state(config: PreTrainedConfig) -> dict[str, Any]:
    """Return a config's ``__getstate__``."""
    if not is_ours(config):
        return vars(config)
    return vars(config) | {_NAME: _PickledName(config._attn_implementation)}


class _PickledName(str):
    """A name that takes its alpha along."""

    def __reduce__(self) -> tuple[Callable[..., str], tuple[object, ...]]:
        return _unpickled_name, (str(self), _saved_alpha(self))


def _unpickled_name(name: str, alpha: float | list[float]) -> str:
    from torch_conrap.attention.huggingface import register_attention

    if name not in ALPHAS:  # a spawned worker gets its model before any code of its user has run
        register_attention(name, alpha=alpha)
    _require_alpha(name, alpha)
    return name


def _saved_alpha(name: str) -> float | list[float]:
    return torch.as_tensor(ALPHAS[name], dtype=torch.float64, device="cpu").squeeze().tolist()


def _require_alpha(name: str, alpha: float | list[float]) -> None:
    if name in ALPHAS and _saved_alpha(name) == alpha:
        return
    found = f"registered with alpha={_saved_alpha(name)}" if name in ALPHAS else "not registered"
    raise ValueError(
        f"This model was saved with entmax attention at alpha={alpha}, but attn_implementation={name!r} is {found}. "
        f"Call register_attention({name!r}, alpha={alpha}) first, or load it with another attn_implementation."
    )
