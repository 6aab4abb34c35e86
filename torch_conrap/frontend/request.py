"""A call as a public function hands it over, before any check."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch_conrap.terms import Term


class Further(NamedTuple):
    """The operands of limits and of a matrix."""

    terms: Mapping[str, Term]  # by role
    apart: Mapping[str, object]  # those whose last axis does not run over the entries, by name
    sizes: Sequence[int]  # the numbers of entries that ids and sparse matrices are given for
    is_plan: bool = False
    ids: Mapping[str, object] = {}  # the segments of limits, by name
    per_entry: Sequence[str] = ()  # those of `apart` that broadcast like the entries: the ends of cumulative limits
    titles: Mapping[str, str] = {}  # what errors call each limit, by role
    # The values of each end that was a mapping. They decide its type and device, and the tensor of them all does not.
    mapped: Mapping[str, Sequence[object]] = {}


class Request(NamedTuple):
    """``labels`` maps the names of operands to those of the caller's arguments, where they differ."""

    objective: Term
    usage: Term
    lower: object
    upper: object
    budget: object
    sense: str
    options: Mapping[str, Any]
    labels: Mapping[str, str]
    offers_nan: bool  # whether the function takes on_failure
    keeps_half: bool  # whether a rounded x still shows the free set, so that kernels may read and write that type
    further: Further | None = None

    def values(self, objective: Term, usage: Term) -> tuple[object, ...]:
        """Return what was given for each operand, in the order of their names. The terms may have been traced."""
        option = self.options.get
        parameters = (*objective.parameters().values(), *usage.parameters().values())
        return (
            *parameters,
            self.lower,
            self.upper,
            option("mask"),
            self.budget,
            option("warm_start"),
            option("segments"),
        )
