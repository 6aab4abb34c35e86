"""For each pair of columns, the row in which it is cheapest to move a unit from one to the other.

Rows come in blocks, which are the leaves of a binary tree. Each node has the least cost below it for every pair.
So a change costs a pass over one block and a walk to the root, however many rows there are. These are compiled loops.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from torch_conrap.coupled.running_sums import Floats

# A block has this many rows for each column. The tree then takes half the memory of the plan.
_ROWS_PER_COLUMN = 4


class Tournament(NamedTuple):
    """The costs of one plan's next steps. A step that the bounds forbid has a rise of inf, or a fall of -inf."""

    rows: int
    columns: int
    block: int  # its number of rows
    leaves: int
    rises: Floats  # the cost of one more unit in each entry
    falls: Floats  # the cost of its last unit. Each block is transposed, since it is searched by column.
    nodes: Floats  # the root first, and the leaves last


def empty_tournament(rows: int, columns: int) -> Tournament:
    """Return the memory for a plan."""
    block = min(rows, _ROWS_PER_COLUMN * columns)
    leaves = -(-rows // block)
    sizes = rows * columns, leaves * block * columns, (2 * leaves - 1) * columns**2
    return Tournament(rows, columns, block, leaves, *map(np.empty, sizes))


def first_fall(tree: Tournament, row: int) -> int:
    """Return where the falls of a row begin. They are a block's length apart."""
    return row + row // tree.block * tree.block * (tree.columns - 1)


def play(tree: Tournament) -> None:
    """Fill in all nodes."""
    columns = tree.columns
    pairs = columns * columns
    nodes = tree.nodes
    for leaf in range(tree.leaves):
        node = (tree.leaves - 1 + leaf) * pairs
        first = leaf * tree.block
        for source in range(columns):
            at = node + source * columns
            for target in range(columns):
                nodes[at + target] = inf
            falls = first * columns + source * tree.block - first
            for row in range(first, min(first + tree.block, tree.rows)):
                fall = tree.falls[falls + row]
                if fall > -inf:
                    for target in range(columns):
                        nodes[at + target] = _lesser(tree.rises[row * columns + target] - fall, nodes[at + target])
    for parent in range(tree.leaves - 2, -1, -1):
        left = (2 * parent + 1) * pairs
        for pair in range(pairs):
            nodes[parent * pairs + pair] = _lesser(nodes[left + pair], nodes[left + pairs + pair])


def winner(tree: Tournament, source: int, target: int) -> int:
    """Return the row that has the root's cost."""
    pairs = tree.columns * tree.columns
    pair = source * tree.columns + target
    node = 0
    while node < tree.leaves - 1:
        left = 2 * node + 1
        node = left if tree.nodes[left * pairs + pair] == tree.nodes[pair] else left + 1
    return _best_in(tree, node - (tree.leaves - 1), source, target, tree.nodes[pair])[0]


def change(tree: Tournament, row: int, column: int, rise: float, fall: float) -> None:
    """Give an entry new costs."""
    rises, falls = row * tree.columns, first_fall(tree, row)
    old_rise, old_fall = tree.rises[rises + column], tree.falls[falls + column * tree.block]
    tree.rises[rises + column], tree.falls[falls + column * tree.block] = rise, fall
    leaf = row // tree.block
    for other in range(tree.columns):
        other_rise, other_fall = tree.rises[rises + other], tree.falls[falls + other * tree.block]
        if other != column and fall != old_fall and other_rise < inf:
            _replay(tree, leaf, column, other, other_rise - old_fall, other_rise - fall)
        if other != column and rise != old_rise and other_fall > -inf:
            _replay(tree, leaf, other, column, old_rise - other_fall, rise - other_fall)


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
        best = _lesser(tree.nodes[sibling * pairs + pair], best)
        node = (node - 1) >> 1


def _best_in(tree: Tournament, leaf: int, source: int, target: int, least: float) -> tuple[int, float]:
    """Return the first of a block's cheapest rows, and its cost. None is below ``least``."""
    first = leaf * tree.block
    falls = first * tree.columns + source * tree.block - first
    best_row, best = first, inf
    for row in range(first, min(first + tree.block, tree.rows)):
        fall = tree.falls[falls + row]
        if fall > -inf:
            cost = tree.rises[row * tree.columns + target] - fall
            if cost < best:
                best_row, best = row, cost
                if best <= least:
                    break
    return best_row, best


def _lesser(one: float, other: float) -> float:
    """Do as ``min``, in a form that becomes one vector instruction."""
    return one if one < other else other
