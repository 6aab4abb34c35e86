"""For each pair of columns, the row in which it is cheapest to move a unit from one to the other.

Rows come in blocks, which are the leaves of a binary tree. Each node has the least cost below it for every pair.
So a change costs a pass over part of one block and a walk to the root. These are compiled loops.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from torch_conrap.coupled.nesting import Floats, Places

# A block has this many rows for each column. The tree then takes half the memory of the plan.
_ROWS_PER_COLUMN = 4


class Tournament(NamedTuple):
    """The tree of one plan. A *holder* is an entry that can give up a unit."""

    columns: int
    block: int  # its number of rows
    leaves: int
    nodes: Floats  # the root first, and the leaves last
    counts: Places  # of the holders in each leaf and column
    # The row of each holder, and the cost of its last unit. All first holders come before all second ones.
    holders: Places
    held_falls: Floats
    rises: Floats  # the cost of each entry's next unit, or inf
    falls: Floats  # the cost of each one's last unit, or -inf, in the row at hand


def empty_tournament(rows: int, columns: int) -> Tournament:
    """Return the memory for a plan."""
    block = min(rows, _ROWS_PER_COLUMN * columns)
    leaves = -(-rows // block)
    return Tournament(
        columns,
        block,
        leaves,
        nodes=np.empty((2 * leaves - 1) * columns**2),
        counts=np.empty(leaves * columns, np.int64),
        holders=np.empty(block * leaves * columns, np.int64),
        held_falls=np.empty(block * leaves * columns),
        rises=np.empty(rows * columns),
        falls=np.empty(columns),
    )


def clear(tree: Tournament) -> None:
    """Take all rows out of the leaves."""
    pairs = tree.columns * tree.columns
    for at in range((tree.leaves - 1) * pairs, (2 * tree.leaves - 1) * pairs):
        tree.nodes[at] = inf
    for at in range(tree.leaves * tree.columns):
        tree.counts[at] = 0


def enter(tree: Tournament, row: int) -> None:
    """Put the row at hand into its leaf."""
    leaf, first = row // tree.block, row * tree.columns
    for source in range(tree.columns):
        fall = tree.falls[source]
        if fall > -inf:
            _add_holder(tree, leaf * tree.columns + source, row, fall)
            at = ((tree.leaves - 1 + leaf) * tree.columns + source) * tree.columns
            for target in range(tree.columns):
                tree.nodes[at + target] = lesser(tree.rises[first + target] - fall, tree.nodes[at + target])


def play(tree: Tournament) -> None:
    """Fill in the nodes above the leaves."""
    pairs = tree.columns * tree.columns
    for parent in range(tree.leaves - 2, -1, -1):
        left = (2 * parent + 1) * pairs
        for pair in range(pairs):
            tree.nodes[parent * pairs + pair] = lesser(tree.nodes[left + pair], tree.nodes[left + pairs + pair])


def winner(tree: Tournament, source: int, target: int) -> int:
    """Return a row that has the root's cost."""
    pairs = tree.columns * tree.columns
    pair = source * tree.columns + target
    node = 0
    while node < tree.leaves - 1:
        left = 2 * node + 1
        node = left if tree.nodes[left * pairs + pair] == tree.nodes[pair] else left + 1
    return _best_in(tree, node - (tree.leaves - 1), source, target, tree.nodes[pair])[0]


def update(tree: Tournament, row: int, column: int, rise: float, fall: float) -> None:
    """Give an entry of the row at hand new costs."""
    leaf, first = row // tree.block, row * tree.columns
    old_rise, old_fall = tree.rises[first + column], tree.falls[column]
    tree.rises[first + column], tree.falls[column] = rise, fall
    if old_fall > -inf:
        _drop_holder(tree, leaf * tree.columns + column, row)
    if fall > -inf:
        _add_holder(tree, leaf * tree.columns + column, row, fall)
    for other in range(tree.columns):
        other_rise, other_fall = tree.rises[first + other], tree.falls[other]
        if other != column and fall != old_fall and other_rise < inf:
            _replay(tree, leaf, column, other, other_rise - old_fall, other_rise - fall)
        if other != column and rise != old_rise and other_fall > -inf:
            _replay(tree, leaf, other, column, old_rise - other_fall, rise - other_fall)


def holder_place(tree: Tournament, leaf_and_column: int, slot: int) -> int:
    """Return where a holder is kept."""
    return slot * tree.leaves * tree.columns + leaf_and_column


def lesser(one: float, other: float) -> float:
    """Do as ``min``, in a form that becomes one instruction."""
    return one if one < other else other


def _add_holder(tree: Tournament, leaf_and_column: int, row: int, fall: float) -> None:
    at = holder_place(tree, leaf_and_column, tree.counts[leaf_and_column])
    tree.holders[at], tree.held_falls[at] = row, fall
    tree.counts[leaf_and_column] += 1


def _drop_holder(tree: Tournament, leaf_and_column: int, row: int) -> None:
    slot = 0
    while tree.holders[holder_place(tree, leaf_and_column, slot)] != row:
        slot += 1
    tree.counts[leaf_and_column] -= 1
    at, last = (
        holder_place(tree, leaf_and_column, slot),
        holder_place(tree, leaf_and_column, tree.counts[leaf_and_column]),
    )
    tree.holders[at], tree.held_falls[at] = tree.holders[last], tree.held_falls[last]


def _replay(tree: Tournament, leaf: int, source: int, target: int, before: float, after: float) -> None:
    """Carry the change in one row's cost for a pair up the tree."""
    pairs = tree.columns * tree.columns
    pair = source * tree.columns + target
    node = tree.leaves - 1 + leaf
    best = tree.nodes[node * pairs + pair]
    if after < best:
        best = after
    elif before == best:
        best = _best_in(tree, leaf, source, target, before)[1]
    while tree.nodes[node * pairs + pair] != best:
        tree.nodes[node * pairs + pair] = best
        if node == 0:
            return
        sibling = node + 1 if node & 1 else node - 1
        best = lesser(tree.nodes[sibling * pairs + pair], best)
        node = (node - 1) >> 1


def _best_in(tree: Tournament, leaf: int, source: int, target: int, least: float) -> tuple[int, float]:
    """Return the cheapest row of a block, and its cost. None is below ``least``."""
    best_row, best = 0, inf
    for slot in range(tree.counts[leaf * tree.columns + source]):
        at = holder_place(tree, leaf * tree.columns + source, slot)
        cost = tree.rises[tree.holders[at] * tree.columns + target] - tree.held_falls[at]
        best_row, best = tree.holders[at] if cost < best else best_row, lesser(cost, best)
        if best <= least:
            break
    return best_row, best
