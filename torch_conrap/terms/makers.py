"""Between what makes a term and the text that exported programs hold."""

from torch_conrap.terms.base import BUILT_IN, Maker
from torch_conrap.terms.traced import HEADER, Formulas


def to_text(maker: Maker) -> str:
    """Return the text of a maker that ``can_compile``."""
    return maker.__name__ if isinstance(maker, type) else maker.text  # type: ignore[attr-defined]


def from_text(text: str) -> tuple[Maker, tuple[str, ...]]:
    """Return the maker, and the names of its parameters."""
    maker = Formulas(text) if text.startswith(HEADER + "\n") else BUILT_IN[text]
    return maker, maker.names
