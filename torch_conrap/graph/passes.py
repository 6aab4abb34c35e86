"""A pass over the entries, for a renderer that computes values per entry where they are used."""

from collections.abc import Sequence

from torch_conrap.graph.nodes import Node, in_order
from torch_conrap.graph.operations import PASS_OPERATIONS


class Pass:
    """The nodes of one pass over the entries, and what they read."""

    def __init__(self, member: Node, order: Sequence[Node]) -> None:
        nodes = [node for node in order if node.op in PASS_OPERATIONS and node.index == member.index]
        self.totals = sorted((node for node in nodes if not node.buffer), key=lambda node: node.op == "max")
        self.stores = [node for node in nodes if node.buffer]
        self.roots = [node.args[0] for node in (*self.totals, *self.stores)]
        inner = in_order(self.roots, _Sources())
        read = dict.fromkeys(
            arg for arg in (*self.roots, *(arg for node in inner for arg in node.args)) if arg in _Sources()
        )
        self.size = sum(1 if node.region is None else 100 for node in inner)
        self.columns = [node for node in read if node.per_entry]
        self.shared = [node for node in read if not node.per_entry and node.op != "constant"]


class _Sources:
    """What a pass reads, and does not compute."""

    def __contains__(self, node: object) -> bool:
        return isinstance(node, Node) and (not node.per_entry or bool(node.buffer) or node.op == "input")
