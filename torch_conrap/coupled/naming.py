"""What messages call a limit and its rows."""

from collections.abc import Sequence

from torch_conrap.coupled.patterns import Groups, Lines, Prefixes
from torch_conrap.coupled.program import BUDGET, Constraint

_SHOWN_ROWS = 6


def title(limit: Constraint, rows: Sequence[int] = ()) -> str:
    """Return a limit's name in an error, with some of its rows."""
    if isinstance(limit.pattern, Lines):
        own = f"{word_for_row(limit)}_budget"
    else:
        own = "the budget" if limit.role == BUDGET else limit.caption.title(limit.role)
    labels = limit.caption.groups
    if not rows or (limit.pattern.count == 1 and not labels):
        return own
    shown = [f"'{labels[row]}'" if labels else str(row) for row in rows[:_SHOWN_ROWS]]
    listing = ", ".join(shown) + " and more" * (len(rows) > _SHOWN_ROWS)
    return f"{own} ({word_for_row(limit)}{'s' * (len(rows) > 1)} {listing})"


def word_for_row(limit: Constraint) -> str:
    """Return what each row of a limit is."""
    pattern = limit.pattern
    if isinstance(pattern, Lines):
        return "row" if pattern.axis == -1 else "column"
    if isinstance(pattern, Groups) and limit.caption.groups:
        return "group"
    return "step" if isinstance(pattern, Prefixes) else "row"
