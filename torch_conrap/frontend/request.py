"""A call as a public function hands it over, before any check."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch_conrap.frontend.ties import Tie
from torch_conrap.terms import Term


class Request(NamedTuple):
    """``labels`` maps the names of operands to those of the caller's arguments, where they differ."""

    terms: Mapping[str, Term]  # by role: the objective, the usage, and that of each limit
    lower: object
    upper: object
    budget: object
    sense: str
    options: Mapping[str, Any]
    labels: Mapping[str, str]
    offers_nan: bool  # whether the function takes on_failure
    keeps_half: bool  # whether a rounded x still shows the free set, so that kernels may read and write that type
    ties: Sequence[Tie]  # P if there is one, and then the limits
    method: str  # that of solve_qp

    def given(self, terms: Mapping[str, Term]) -> dict[str, Any]:
        """Return what was given for each operand, in the order of their names. The terms may have been traced."""
        given = {}
        for role in ("objective", "usage"):
            for name, value in terms[role].parameters().items():
                given[f"{role}.{name}"] = value
        option = self.options.get
        given["lower"], given["upper"], given["mask"] = self.lower, self.upper, option("mask")
        given["budget"], given["warm_start"], given["segments"] = self.budget, option("warm_start"), option("segments")
        for tie in self.ties:
            role = tie.role
            if role in terms:
                for name, value in terms[role].parameters().items():
                    given[f"{role}.{name}"] = value
            for name, value in tie.given.items():
                given[f"{role}:{name}"] = value
        return given
