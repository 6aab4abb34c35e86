"""A batch of plans as the compiled loops read it, without a copy of any tensor.

Each row and each column has one more entry, its *slack*, which is minus its total and has no cost of its own.
So every line must add up to 0, and the ends of a line are the bounds of its slack.
"""

from math import inf
from typing import NamedTuple

from torch import Tensor

from torch_conrap.coupled.running_sums import Floats


class Grid(NamedTuple):
    """A value for each entry, with the strides of a plan, a row and a column."""

    values: Floats
    strides: tuple[int, int, int]
    slack: Floats  # in each plan, that of each row, of each column, and of the row and the column that those make


class Network(NamedTuple):
    """The rows and columns count the slack's."""

    rows: int
    columns: int
    x: Grid
    lower: Grid
    upper: Grid
    # A table of the costs of `reach` steps to each side of each entry's centre, or with a reach of 0 of all its steps.
    reach: int
    centres: Grid
    steps: Grid
    next_step: int  # the stride in that table
    row_prices: Floats
    column_prices: Floats
    noise: float  # a share of the prices that is only their rounding


def grid_of(flat: Tensor, folded: Tensor, slack: Tensor) -> Grid:
    """Return the grid of a view of a contiguous tensor on the CPU."""
    plan, row, column = (
        stride * (size > 1) for size, stride in zip(folded.shape[-3:], folded.stride()[-3:], strict=True)
    )
    return Grid(flat.view(-1).numpy(), (plan, row, column), slack.view(-1).numpy())


def value_at(grid: Grid, network: Network, plan: int, row: int, column: int) -> float:
    """Return the value of an entry."""
    if _is_slack(network, row, column):
        return grid.slack[_slack_place(network, plan, row, column)]
    return grid.values[_place(grid, plan, row, column)]


def add_to_x(network: Network, plan: int, row: int, column: int, amount: float) -> None:
    """Move an entry."""
    if _is_slack(network, row, column):
        network.x.slack[_slack_place(network, plan, row, column)] += amount
    else:
        network.x.values[_place(network.x, plan, row, column)] += amount


def costs_at(network: Network, plan: int, row: int, column: int) -> tuple[float, float]:
    """Return the cost of an entry's next unit and of its last, with its prices, or inf and -inf at its bounds.

    Beyond the table they make a move look too cheap.
    """
    x = value_at(network.x, network, plan, row, column)
    if _is_slack(network, row, column):
        rise = fall = network.steps.slack[_slack_place(network, plan, row, column)]
    else:
        first = _place(network.steps, plan, row, column)
        rise = fall = network.steps.values[first]
        if network.reach:
            last = 2 * network.reach - 1
            at = int(x - value_at(network.centres, network, plan, row, column)) + network.reach
            rise = network.steps.values[first + min(at, last) * network.next_step]
            fall = network.steps.values[first + max(at - 1, 0) * network.next_step]
    one, other = network.row_prices[plan * network.rows + row], network.column_prices[plan * network.columns + column]
    # A huge price cancels a huge cost, such as that of padding, before it can swallow the other price.
    larger, smaller = (one, other) if abs(one) > abs(other) else (other, one)
    return (
        rise + larger + smaller if x < value_at(network.upper, network, plan, row, column) else inf,
        fall + larger + smaller if x > value_at(network.lower, network, plan, row, column) else -inf,
    )


def room_at(network: Network, plan: int, row: int, column: int, way: float) -> float:
    """Return how far an entry is known to move up, or down, at the cost of its next step."""
    x = value_at(network.x, network, plan, row, column)
    if network.reach and not _is_slack(network, row, column):
        return 1.0 if way * (x - value_at(network.centres, network, plan, row, column)) < network.reach else 0.0
    return way * (value_at(network.upper if way > 0 else network.lower, network, plan, row, column) - x)


def _is_slack(network: Network, row: int, column: int) -> bool:
    return row == network.rows - 1 or column == network.columns - 1


def _place(grid: Grid, plan: int, row: int, column: int) -> int:
    return plan * grid.strides[0] + row * grid.strides[1] + column * grid.strides[2]


def _slack_place(network: Network, plan: int, row: int, column: int) -> int:
    return plan * (network.rows + network.columns - 1) + row + (column if row == network.rows - 1 else 0)
