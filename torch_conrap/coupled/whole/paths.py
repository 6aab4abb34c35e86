"""Successive shortest paths between the columns of a plan whose rows and columns must all add up to 0.

Each row is first made the best for the columns' prices. A column with too much then hands it, along the cheapest path
of moves within rows, to one with too little. The distances change the prices so that every row stays the best.
These are compiled loops, and know no term: they read costs from a table of the steps around each entry.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from torch_conrap.backends.cpu.loops import compiled
from torch_conrap.coupled.nesting import Codes, Floats, Places
from torch_conrap.coupled.whole.tournament import Tournament, change, first_fall, play, winner

# How a plan ends. The second needs a table around its new entries.
BALANCED, AT_END_OF_TABLE, INFEASIBLE = range(3)


class Network(NamedTuple):
    """A batch of plans. The last row and the last column are slack: they cost nothing, however far they move."""

    reach: int  # how many steps the table has on each side of an entry's centre, or 0 if all steps cost the same
    noise: float  # a share of the prices that is only their rounding
    x: Floats
    centres: Floats
    lower: Floats
    upper: Floats
    steps: Floats
    row_prices: Floats
    column_prices: Floats


class Search(NamedTuple):
    """A value for each column of one plan."""

    excess: Floats
    potentials: Floats  # what has been added to the price
    distances: Floats
    is_settled: Codes
    previous: Places  # the column before it on the path
    movers: Places  # the row in which that one hands it a unit


def empty_search(columns: int) -> Search:
    """Return the memory for a plan."""
    excess, potentials, distances = np.empty((3, columns))
    previous, movers = np.empty((2, columns), np.int64)
    return Search(excess, potentials, distances, np.empty(columns, np.int8), previous, movers)


@compiled
def balance(count: int, state: list[tuple[Network, Tournament, Search]], outcomes: Codes) -> int:
    """Change ``x`` and the prices of each plan in place."""
    network, tree, search = state[0]
    for plan in range(count):
        for column in range(tree.columns):
            search.excess[column] = search.potentials[column] = 0.0
        for row in range(plan * tree.rows, (plan + 1) * tree.rows):
            for column in range(tree.columns):
                search.excess[column] += network.x[row * tree.columns + column]
        outcome = BALANCED
        for row in range(tree.rows):
            outcome = max(outcome, _settle(network, tree, search, plan, row))
        if outcome == BALANCED:
            play(tree)
            for source in range(tree.columns):
                if outcome != INFEASIBLE:
                    outcome = max(outcome, _drain(network, tree, search, plan, source))
            _reprice(network, tree, search, plan)
        outcomes[plan] = outcome
    return 0


def _costs(network: Network, entry: int, row_price: float, column_price: float) -> tuple[float, float]:
    """Return an entry's rise and fall, with its prices. Beyond the table they make a move look too cheap."""
    x = network.x[entry]
    if network.reach:
        width = 2 * network.reach
        at = int(min(max(x - network.centres[entry] + network.reach, 0.0), width))
        rise, fall = network.steps[entry * width + min(at, width - 1)], network.steps[entry * width + max(at - 1, 0)]
    else:
        rise = fall = network.steps[entry]
    # A huge price cancels a huge cost, such as that of padding, before it can swallow the other price.
    larger, smaller = (row_price, column_price) if abs(row_price) > abs(column_price) else (column_price, row_price)
    return (
        rise + larger + smaller if x < network.upper[entry] else inf,
        fall + larger + smaller if x > network.lower[entry] else -inf,
    )


def _room(network: Network, tree: Tournament, plan: int, row: int, column: int, way: float) -> float:
    """Return how far an entry is known to move up, or down, at the cost of its next step."""
    entry = (plan * tree.rows + row) * tree.columns + column
    x = network.x[entry]
    if network.reach and row < tree.rows - 1 and column < tree.columns - 1:
        return 1.0 if way * (x - network.centres[entry]) < network.reach else 0.0
    return network.upper[entry] - x if way > 0 else x - network.lower[entry]


def _moved(
    network: Network, tree: Tournament, search: Search, plan: int, row: int, column: int, amount: float
) -> tuple[float, float]:
    """Add to an entry, and return its new costs."""
    line = plan * tree.rows + row
    network.x[line * tree.columns + column] += amount
    search.excess[column] += amount
    column_price = network.column_prices[plan * tree.columns + column]
    return _costs(network, line * tree.columns + column, network.row_prices[line], column_price)


def _settle(network: Network, tree: Tournament, search: Search, plan: int, row: int) -> int:
    """Make a row add up to 0, and move its units until none would cost less elsewhere."""
    line = plan * tree.rows + row
    rises, falls, prices = row * tree.columns, first_fall(tree, row), plan * tree.columns
    row_price = network.row_prices[line]
    total = 0.0
    for column in range(tree.columns):
        entry = line * tree.columns + column
        total += network.x[entry]
        costs = _costs(network, entry, row_price, network.column_prices[prices + column])
        tree.rises[rises + column], tree.falls[falls + column * tree.block] = costs
    while True:
        target, rise = _cheapest(tree, search, rises) if total <= 0 else (0, -inf)
        source, fall = _dearest(tree, search, falls) if total >= 0 else (0, inf)
        if total == 0:
            size = abs(network.column_prices[prices + source]) + abs(network.column_prices[prices + target])
            if source == target or not fall - rise > network.noise * (size + abs(row_price)):
                return BALANCED
        elif rise == inf or fall == -inf:
            return INFEASIBLE
        amount = abs(total) if total else inf
        moves = (target, 1.0 if total <= 0 else 0.0), (source, -1.0 if total >= 0 else 0.0)
        for column, way in moves:
            amount = min(amount, _room(network, tree, plan, row, column, way)) if way else amount
        if not 0 < amount < inf:
            return AT_END_OF_TABLE
        for column, way in moves:
            if way:
                total += way * amount
                costs = _moved(network, tree, search, plan, row, column, way * amount)
                tree.rises[rises + column], tree.falls[falls + column * tree.block] = costs


def _cheapest(tree: Tournament, search: Search, rises: int) -> tuple[int, float]:
    """Return the column of a row's least rise, and that. Of equal ones it is the emptiest, which spares paths."""
    found, least = 0, inf
    for column in range(tree.columns):
        rise = tree.rises[rises + column]
        if rise <= least and (rise < least or search.excess[column] < search.excess[found]):
            found, least = column, rise
    return found, least


def _dearest(tree: Tournament, search: Search, falls: int) -> tuple[int, float]:
    """Do the same for the greatest fall."""
    found, most = 0, -inf
    for column in range(tree.columns):
        fall = tree.falls[falls + column * tree.block]
        if fall > -inf and (fall > most or (fall == most and search.excess[column] > search.excess[found])):
            found, most = column, fall
    return found, most


def _drain(network: Network, tree: Tournament, search: Search, plan: int, source: int) -> int:
    """Hand on all of a column's excess."""
    while search.excess[source] > 0:
        end = _nearest_lack(tree, search, source)
        if end < 0:
            return INFEASIBLE
        amount = min(search.excess[source], -search.excess[end])
        column = end
        while column != source:
            before = search.previous[column]
            row = search.movers[column] = winner(tree, before, column)
            amount = min(amount, _room(network, tree, plan, row, before, -1.0))
            amount = min(amount, _room(network, tree, plan, row, column, 1.0))
            column = before
        if not amount > 0:
            return AT_END_OF_TABLE
        column = end
        while column != source:
            before, row = search.previous[column], search.movers[column]
            for each, added in ((before, -amount), (column, amount)):
                rise, fall = _moved(network, tree, search, plan, row, each, added)
                change(tree, row, each, rise, fall)
            column = before
    return BALANCED


def _nearest_lack(tree: Tournament, search: Search, source: int) -> int:
    """Return the nearest column with too little, or -1, by Dijkstra's method. The path to it then costs nothing."""
    distances, potentials = search.distances, search.potentials
    for column in range(tree.columns):
        distances[column] = inf
        search.is_settled[column] = 0
    last = source
    distances[source] = reached = 0.0
    while not search.excess[last] < 0:
        search.is_settled[last] = 1
        nearest, least = -1, inf
        for column in range(tree.columns):
            if search.is_settled[column]:
                continue
            # Only rounding makes a cost negative.
            cost = max(tree.nodes[last * tree.columns + column] + (potentials[column] - potentials[last]), 0.0)
            if reached + cost < distances[column]:
                distances[column] = reached + cost
                search.previous[column] = last
            if distances[column] < least or (distances[column] == least < inf and search.excess[column] < 0):
                nearest, least = column, distances[column]
        if nearest < 0:
            return -1
        last, reached = nearest, least
    for column in range(tree.columns):
        if search.is_settled[column]:
            potentials[column] += reached - distances[column]
    return last


def _reprice(network: Network, tree: Tournament, search: Search, plan: int) -> None:
    """Add the potentials to the prices, so that slack still has none, and change each row's as little as will do."""
    slack = search.potentials[tree.columns - 1]
    size = 0.0
    for column in range(tree.columns):
        size = max(size, search.potentials[column])
        search.potentials[column] -= slack
    for column in range(tree.columns - 1):
        _add(network.column_prices, plan * tree.columns + column, search.potentials[column], network.noise, size)
    for row in range(tree.rows - 1):
        rises, falls = row * tree.columns, first_fall(tree, row)
        least_rise, most_fall = 0.0, 0.0
        for column in range(tree.columns):
            least_rise = min(least_rise, tree.rises[rises + column] + search.potentials[column])
            most_fall = max(most_fall, tree.falls[falls + column * tree.block] + search.potentials[column])
        added = -least_rise if -least_rise > most_fall else -most_fall
        _add(network.row_prices, plan * tree.rows + row, added, network.noise, size)


def _add(prices: Floats, at: int, added: float, noise: float, size: float) -> None:
    """Add to a price. What rounding leaves of an exact 0 is dropped."""
    price = prices[at] + added
    prices[at] = price if abs(price) > noise * (size + abs(added)) else 0.0
