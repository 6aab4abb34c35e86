"""What messages call a limit and its rows."""

from collections.abc import Hashable, Sequence

from torch_conrap.coupled.patterns import Groups, Lines, Prefixes
from torch_conrap.coupled.program import BUDGET, Constraint
from torch_conrap.problem.legend import entry_labels, label_at, quoted

SHOWN_ROWS = 6


def title(limit: Constraint, rows: Sequence[int] = ()) -> str:
    """Return a limit's name in an error, with some of its rows."""
    if isinstance(limit.pattern, Lines):
        own = f"{word_for_row(limit)}_budget"
    else:
        own = "the budget" if limit.role == BUDGET else limit.caption.title(limit.role)
    shown = [quoted(label_of_row(limit, row)) for row in rows[:SHOWN_ROWS]]
    if not rows or (limit.pattern.count == 1 and shown == ["0"]):
        return own
    listing = ", ".join(shown) + " and more" * (len(rows) > SHOWN_ROWS)
    return f"{own} ({word_for_row(limit)}{'s' * (len(rows) > 1)} {listing})"


def label_of_row(limit: Constraint, row: int) -> Hashable:
    """Return the caller's label for a row of a limit, or else its number."""
    pattern = limit.pattern
    if limit.caption.groups:
        return limit.caption.groups[row]
    if isinstance(pattern, Prefixes):
        labels = entry_labels(limit.problem, row)
        return labels[0] if len(labels) == 1 else row
    if isinstance(pattern, Lines):
        return label_at(limit.problem, -2 if pattern.axis == -1 else -1, pattern.count, row)
    return label_at(limit.problem, limit.role, pattern.count, row)


def word_for_row(limit: Constraint) -> str:
    """Return what each row of a limit is."""
    pattern = limit.pattern
    if isinstance(pattern, Lines):
        return "row" if pattern.axis == -1 else "column"
    if isinstance(pattern, Groups):
        return "group"
    return "step" if isinstance(pattern, Prefixes) else "row"
