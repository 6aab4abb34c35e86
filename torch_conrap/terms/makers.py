"""Between what makes a term and the text that exported programs hold."""

from typing import cast

from torch_conrap.terms.base import BUILT_IN, Maker, Term
from torch_conrap.terms.piecewise import Pieces
from torch_conrap.terms.sums import Summands, summands
from torch_conrap.terms.traced import HEADER, Formulas

_PLUS = "\n+\n"  # between the parts of a sum; no other text has such a line
_PIECES = "PiecewiseLinear "  # before the number of kinks


def to_text(maker: Maker) -> str:
    """Return the text of a maker that ``can_compile``."""
    if isinstance(maker, type):
        return maker.__name__
    if isinstance(maker, Summands):
        return _PLUS.join([to_text(part) for part in maker.makers])
    return f"{_PIECES}{maker.kinks}" if isinstance(maker, Pieces) else maker.text  # type: ignore[attr-defined]


def from_text(text: str) -> tuple[Maker, tuple[str, ...]]:
    """Return the maker, and the names of its parameters."""
    maker: Summands | Pieces | Formulas | type[Term]
    if _PLUS in text:
        parts = [from_text(part) for part in text.split(_PLUS)]
        maker = summands([make for make, _ in parts], [len(names) for _, names in parts])
    elif text.startswith(_PIECES):
        maker = Pieces(int(text.removeprefix(_PIECES)))
    else:
        maker = Formulas(text) if text.startswith(HEADER + "\n") else BUILT_IN[text]
    return cast(Maker, maker), maker.names
