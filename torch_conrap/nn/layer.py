"""The base of all modules: a function's arguments, held as parameters, buffers or plain attributes."""

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_conrap.frontend.labels import Labels
from torch_conrap.frontend.limits import Limit, as_limits
from torch_conrap.frontend.options import check_option_names
from torch_conrap.terms import Term


class Layer(nn.Module):
    """Holds each argument under its own name, which is also its key in the ``state_dict``."""

    def __init__(self, options: Mapping[str, object], /, **arguments: object) -> None:
        super().__init__()
        check_option_names(options)
        given = {name: value for name, value in {**arguments, **options}.items() if name != "limits" or value}
        self.argument_names = tuple(given)
        for name, value in given.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                # A copy, so that loading a state_dict leaves the caller's tensor alone.
                self.register_buffer(name, value.clone())
            else:
                setattr(self, name, _held(name, value))

    def arguments(self, overrides: Mapping[str, object]) -> dict[str, Any]:
        """Return the arguments for one call."""
        return {**{name: _released(getattr(self, name)) for name in self.argument_names}, **overrides}

    def extra_repr(self) -> str:
        held = [(name, getattr(self, name)) for name in self.argument_names]
        return ", ".join(f"{name}={_describe(value)}" for name, value in held if not isinstance(value, nn.Module))


class LearnsAlpha(Layer):
    """A layer whose ``alpha``, if it is learned, is mirrored at 1: no step can make it invalid, or leave it stuck."""

    alpha: Any

    @property
    def effective_alpha(self) -> Any:
        """The alpha in use: ``1 + abs(alpha - 1)`` if it is learned, and ``alpha`` itself otherwise."""
        alpha = self.alpha
        return torch.where(alpha >= 1, alpha, 2 - alpha) if "alpha" in self._parameters else alpha

    def arguments(self, overrides: Mapping[str, object]) -> dict[str, Any]:
        return super().arguments({"alpha": self.effective_alpha, **overrides})


class HeldTerm(Layer):
    """A term whose parameters are learned, moved and stored with the module."""

    def __init__(self, term: Term) -> None:
        make, given = term._recipe()
        super().__init__({}, **given)
        self.make = make

    def forward(self) -> Term:
        return self.make(*self.arguments({}).values())


class HeldLimit(Layer):
    """The same for a limit. Its name and labels are also in the buffer ``caption``, as the bytes of a JSON text."""

    name: str | None = None
    groups: tuple[Hashable, ...] = ()
    texts: tuple[str, ...] = ()

    def __init__(self, limit: Limit) -> None:
        given = {name: value for name, value in vars(limit).items() if value is not None and value is not False}
        given.pop("name", None)
        groups = limit.segments.groups if isinstance(limit.segments, Labels) else ()
        if isinstance(limit.segments, Labels):
            given["segments"] = torch.as_tensor(limit.segments.ids, dtype=torch.int64)
        super().__init__({}, **{name: HeldEnds(x) if isinstance(x, Mapping) else x for name, x in given.items()})
        self._set_caption(limit.name, groups)

    def forward(self) -> Limit:
        given = self.arguments({})
        if self.groups:
            given |= {"segments": Labels(given["segments"], self.groups, self.texts), "num_segments": None}
        return Limit(**given, name=self.name)

    def extra_repr(self) -> str:
        return super().extra_repr() + ("" if self.name is None else f", name={self.name!r}")

    def _set_caption(self, name: str | None, groups: tuple[Hashable, ...]) -> None:
        if name is None and not groups:
            return
        self.name, self.groups, self.texts = name, groups, tuple(map(str, groups))
        self.register_buffer("caption", self._as_bytes(next((buffer.device for buffer in self.buffers()), None)))

    def _as_bytes(self, device: torch.device | None) -> Tensor:
        text = json.dumps([self.name, [*map(_as_stored, self.groups)]])
        return torch.tensor(list(text.encode()), dtype=torch.uint8, device=device)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """Take the stored name and labels, and keep the present ones where none were stored."""
        name, groups = self.name, self.groups
        stored = state_dict.get(prefix + "caption")
        if stored is not None and not stored.is_meta:
            stored_name, labels = json.loads(bytes(stored.byte().tolist()))
            own = {_as_stored(label): label for label in groups}
            name = name if stored_name is None else stored_name
            groups = tuple([own.get(label, label) for label in labels]) or groups
        elif stored is None and groups:  # ids that are labels here may have been no tensor there
            state_dict.setdefault(prefix + "segments", self.get_buffer("segments"))
        self._set_caption(name, groups)
        if "caption" in self._buffers:
            state_dict[prefix + "caption"] = self._as_bytes(None if stored is None else stored.device)
        super()._load_from_state_dict(state_dict, prefix, *others)
        errors, known = others[-1], set(groups)
        for end, held in self.named_children():
            if isinstance(held, HeldEnds) and (lost := [label for label in held.labels if label not in known]):
                errors.append(f"{prefix}{end} has the label {lost[0]!r}, which is not among the stored ones.")


class HeldEnds(Layer):
    """The same for a mapping from label to end. That of ``"oil"`` is held as ``of_oil``."""

    def __init__(self, ends: Mapping[Hashable, object]) -> None:
        names = [re.sub("[^A-Za-z0-9]", lambda sign: f"_{ord(sign[0]):x}_", str(label)) for label in ends]
        super().__init__({}, **{f"of_{name}": end for name, end in zip(names, ends.values(), strict=True)})
        self.labels = tuple(ends)

    def forward(self) -> dict[Hashable, object]:
        return dict(zip(self.labels, self.arguments({}).values(), strict=True))


def _as_stored(label: Hashable) -> Hashable:
    return label if type(label) in (str, int, float, bool) else str(label)


def _held(name: str, value: object) -> object:
    if name == "limits":
        return nn.ModuleList([HeldLimit(limit) for limit in as_limits(value)])
    return HeldTerm(value) if isinstance(value, Term) else value


def _released(value: object) -> object:
    if isinstance(value, nn.ModuleList):
        return [limit() for limit in value]
    return value() if isinstance(value, (HeldTerm, HeldEnds)) else value


def _describe(value: object) -> str:
    return f"{type(value).__name__}{tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
