"""Successive shortest paths between the columns of a plan whose rows and columns must all add up to 0.

Each row is first made the best for the columns' prices. A column with too much then hands it, along the cheapest path
of moves within rows, to one with too little. The distances change the prices so that every row stays the best.
These are compiled loops, and know no term.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from torch_conrap.backends.cpu.loops import compiled
from torch_conrap.coupled.nesting import Codes, Floats, Places
from torch_conrap.whole.network import Network, add_to_x, costs_at, room_at, value_at
from torch_conrap.whole.tournament import Tournament, clear, enter, holder_place, lesser, play, update, winner

# How a plan ends. The second needs a table around its new entries.
BALANCED, AT_END_OF_TABLE, INFEASIBLE = range(3)


class Search(NamedTuple):
    """A value for each column of one plan, and last one for each row."""

    excess: Floats
    potentials: Floats  # what has been added to the price
    distances: Floats
    barriers: Floats  # inf once the distance is settled, and 0 before
    previous: Places  # the column before it on the path
    movers: Places  # the row in which that one hands it a unit
    dearest: Floats  # the cost of a row's dearest unit, with the potentials


def empty_search(rows: int, columns: int) -> Search:
    """Return the memory for a plan."""
    excess, potentials, distances, barriers = np.empty((4, columns))
    previous, movers = np.empty((2, columns), np.int64)
    return Search(excess, potentials, distances, barriers, previous, movers, np.empty(rows))


@compiled
def balance(count: int, state: list[tuple[Network, Tournament, Search]], outcomes: Codes) -> int:
    """Change ``x`` and the prices of each plan in place."""
    network, tree, search = state[0]
    for plan in range(count):
        for column in range(tree.columns):
            search.excess[column] = search.potentials[column] = 0.0
        outcome = BALANCED
        clear(tree)
        for turn in range(network.rows):
            row = turn - 1 if turn else network.rows - 1  # the slack first, which says how much each column lacks
            outcome = max(outcome, _settle(network, tree, search, plan, row))
            enter(tree, row)
        if outcome == BALANCED:
            play(tree)
            outcome = _drain(network, tree, search, plan)
            _reprice(network, tree, search, plan)
        outcomes[plan] = outcome
    return 0


def _take_up(network: Network, tree: Tournament, plan: int, row: int) -> None:
    """Make a row the one at hand."""
    for column in range(network.columns):
        tree.rises[row * tree.columns + column], tree.falls[column] = costs_at(network, plan, row, column)


def _move(network: Network, search: Search, plan: int, row: int, column: int, amount: float) -> None:
    add_to_x(network, plan, row, column, amount)
    search.excess[column] += amount


def _settle(network: Network, tree: Tournament, search: Search, plan: int, row: int) -> int:
    """Make a row add up to 0, and move its units until none would cost less elsewhere."""
    _take_up(network, tree, plan, row)
    total = 0.0
    for column in range(network.columns):
        x = value_at(network.x, network, plan, row, column)
        if x:
            total += x
            search.excess[column] += x
    is_ordered = False  # whether no unit that it has costs more than one that it lacks. Greedy moves keep that.
    while total or not is_ordered:
        target, rise = _cheapest(tree, search, row) if total < 0 or not is_ordered else (0, inf)
        source, fall = _dearest(tree, search) if total > 0 or not is_ordered else (0, -inf)
        is_ordered = is_ordered or source == target or not fall - rise > _rounding(network, plan, row, source, target)
        rises, falls = total < 0 or not is_ordered, total > 0 or not is_ordered
        if (rises and rise == inf) or (falls and fall == -inf):
            return INFEASIBLE
        amount = abs(total) if is_ordered else inf
        amount = min(amount, room_at(network, plan, row, target, 1.0)) if rises else amount
        amount = min(amount, room_at(network, plan, row, source, -1.0)) if falls else amount
        if (rises or falls) and not 0 < amount < inf:
            if is_ordered:
                return AT_END_OF_TABLE
            is_ordered = True  # so long an exchange is due to an error in the prices, which the way back corrects
            continue
        for column, added in ((target, rises * amount), (source, falls * -amount)):
            if added:
                total += added
                _move(network, search, plan, row, column, added)
                tree.rises[row * tree.columns + column], tree.falls[column] = costs_at(network, plan, row, column)
    return BALANCED


def _rounding(network: Network, plan: int, row: int, source: int, target: int) -> float:
    """Return the gain of a move that is only the rounding of its prices."""
    first = plan * network.columns
    of_columns = abs(network.column_prices[first + source]) + abs(network.column_prices[first + target])
    return network.noise * (of_columns + abs(network.row_prices[plan * network.rows + row]))


def _cheapest(tree: Tournament, search: Search, row: int) -> tuple[int, float]:
    """Return the column of a row's least rise, and that. Of equal ones it is the emptiest, which spares paths."""
    first = row * tree.columns
    least = inf
    for column in range(tree.columns):
        least = lesser(tree.rises[first + column], least)
    found, excess = 0, inf
    for column in range(tree.columns):
        if tree.rises[first + column] == least and search.excess[column] < excess:
            found, excess = column, search.excess[column]
    return found, least


def _dearest(tree: Tournament, search: Search) -> tuple[int, float]:
    """Do the same for the greatest fall of the row at hand."""
    found, most = 0, -inf
    for column in range(tree.columns):
        fall = tree.falls[column]
        if fall > -inf and (fall > most or (fall == most and search.excess[column] > search.excess[found])):
            found, most = column, fall
    return found, most


def _drain(network: Network, tree: Tournament, search: Search, plan: int) -> int:
    """Hand on all excess. The columns take turns, which keeps the prices even and so the paths short."""
    has_moved = True
    while has_moved:
        has_moved, outcome = False, BALANCED
        for source in range(tree.columns):
            if search.excess[source] > 0:
                end = _nearest_lack(tree, search, source)
                if end < 0:
                    return INFEASIBLE
                has_moved |= _augment(network, tree, search, plan, source, end)
                outcome = AT_END_OF_TABLE
    return outcome


def _augment(network: Network, tree: Tournament, search: Search, plan: int, source: int, end: int) -> bool:
    """Move as much as can be along the last path, and tell whether that was anything."""
    amount = min(search.excess[source], -search.excess[end])
    column = end
    while column != source:
        before = search.previous[column]
        row = search.movers[column] = winner(tree, before, column)
        amount = min(amount, room_at(network, plan, row, before, -1.0), room_at(network, plan, row, column, 1.0))
        column = before
    column = end
    while column != source and amount > 0:
        before, row = search.previous[column], search.movers[column]
        _take_up(network, tree, plan, row)
        for each, added in ((before, -amount), (column, amount)):
            _move(network, search, plan, row, each, added)
            rise, fall = costs_at(network, plan, row, each)
            update(tree, row, each, rise, fall)
        column = before
    return amount > 0


def _nearest_lack(tree: Tournament, search: Search, source: int) -> int:
    """Return the nearest column with too little, or -1, by Dijkstra's method. The path to it then costs nothing."""
    distances, barriers = search.distances, search.barriers
    for column in range(tree.columns):
        distances[column], barriers[column] = inf, 0.0
    last = source
    distances[source] = 0.0
    while not search.excess[last] < 0:
        barriers[last] = inf
        _relax(tree, search, last)
        last = _nearest(tree, search)
        if last < 0:
            return -1
    reached = distances[last]
    for column in range(tree.columns):
        search.potentials[column] += reached - lesser(distances[column], reached)
    return last


def _relax(tree: Tournament, search: Search, last: int) -> None:
    """Shorten the paths that can go through a column. The loop has no branch, so it runs on vectors."""
    reached, potential = search.distances[last], search.potentials[last]
    for column in range(tree.columns):
        cost = tree.nodes[last * tree.columns + column] + (search.potentials[column] - potential)
        distance = reached + (0.0 if cost < 0.0 else cost)  # only rounding makes a cost negative
        known, before = search.distances[column], search.previous[column]
        search.previous[column] = last if distance < known else before
        search.distances[column] = lesser(distance, known)


def _nearest(tree: Tournament, search: Search) -> int:
    """Return the nearest column that is not settled, or -1. Of equal ones it is one with too little."""
    least = inf
    for column in range(tree.columns):
        least = lesser(search.distances[column] + search.barriers[column], least)
    found = -1
    for column in range(tree.columns):
        is_nearest = search.distances[column] + search.barriers[column] == least
        rank = column + tree.columns * (search.excess[column] < 0)
        found = max(found, rank if is_nearest else -1)
    return found % tree.columns if least < inf else -1


def _reprice(network: Network, tree: Tournament, search: Search, plan: int) -> None:
    """Add the potentials to the prices, so that slack still has none, and give each row that of its dearest unit."""
    potentials, dearest = search.potentials, search.dearest
    slack = potentials[tree.columns - 1]
    size = 0.0
    for column in range(tree.columns):
        size = max(size, potentials[column])
        potentials[column] -= slack
    for row in range(network.rows):
        dearest[row] = -inf
    for own in range(tree.leaves * tree.columns):
        for slot in range(tree.counts[own]):
            at = holder_place(tree, own, slot)
            row = tree.holders[at]
            dearest[row] = max(dearest[row], tree.held_falls[at] + potentials[own % tree.columns])
    for row in range(network.rows - 1):
        cost = dearest[row]
        if cost == -inf:  # it has nothing to give up, so its price only has to keep it from taking more
            cost = 0.0
            for column in range(tree.columns):
                cost = lesser(tree.rises[row * tree.columns + column] + potentials[column], cost)
        _add(network.row_prices, plan * network.rows + row, -cost, network.noise, size)
    for column in range(tree.columns - 1):
        _add(network.column_prices, plan * tree.columns + column, potentials[column], network.noise, size)


def _add(prices: Floats, at: int, added: float, noise: float, size: float) -> None:
    """Add to a price. What rounding leaves of an exact 0 is dropped."""
    price = prices[at] + added
    prices[at] = price if abs(price) > noise * (size + abs(added)) else 0.0
