"""How a problem refers to the process group that splits it."""

from typing import TYPE_CHECKING
from weakref import ref

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Group:
    """A weak reference. A cache or a graph that kept a destroyed group's threads running could abort the exit.

    Dynamo would turn a bare ``ref`` into the group itself at a graph break.
    """

    def __init__(self, group: "ProcessGroup") -> None:
        self._reference = ref(group)
        self._hash = hash(group)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Group) and self._reference == other._reference

    def __hash__(self) -> int:
        return self._hash

    def alive(self) -> "ProcessGroup":
        """Return the process group, or raise."""
        if (group := self._reference()) is None:
            raise RuntimeError("group must outlive the use of a result and its backward pass, but it was destroyed")
        return group
