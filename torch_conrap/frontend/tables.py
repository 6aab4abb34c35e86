"""Taking the long tables of a call whole, where short ones are taken apart into a parameter per column."""

from torch import Tensor

from torch_conrap.distributed.meshes import is_dtensor
from torch_conrap.frontend.request import Request
from torch_conrap.problem.axes import Axes
from torch_conrap.terms import PiecewiseLinear, Term
from torch_conrap.terms.sums import Sum
from torch_conrap.terms.tables import PiecewiseLinearTables, has_long_tables, holds_table, is_long


def kept_whole(request: Request) -> dict[str, Term]:
    """Return the terms, with long tables kept whole. Ranks can share only what is taken apart."""
    whole = {role: _with_whole_tables(term) for role, term in request.terms.items() if has_long_tables(term)}
    terms = {**request.terms, **whole}
    if not whole or request.options.get("group") is not None:
        return dict(request.terms)
    return dict(request.terms) if any([is_dtensor(x) for x in request.given(terms).values()]) else terms  # noqa: C419


def per_entry(name: str, value: object) -> object:
    """Return one column of a table, which has the say of a parameter in shapes, types and devices."""
    return value[..., 0] if holds_table(name) and isinstance(value, Tensor) else value


def arranged(axes: Axes, table: Tensor) -> Tensor:
    """Return a table with the axes of a problem merged into the last but one."""
    table = table.reshape((1,) * (len(axes.shape) + 1 - table.dim()) + tuple(table.shape))
    return axes.arrange(table.movedim(-1, 0)).movedim(0, -1)


def _with_whole_tables(term: Term) -> Term:
    parts = [
        PiecewiseLinearTables(part.slopes, part.breakpoints)
        if isinstance(part, PiecewiseLinear) and is_long(part)
        else part
        for part in term._parts()
    ]
    return Sum(*parts) if isinstance(term, Sum) else parts[0]
