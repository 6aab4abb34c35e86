"""What every named method is."""

from abc import ABC, abstractmethod

from torch import Tensor

from torch_conrap.formulas.dual import Dual
from torch_conrap.formulas.search import Search


class Method(ABC):
    """An algorithm that finds the multiplier. The default method then confirms it, and finishes exactly."""

    @abstractmethod
    def run(self, dual: Dual, guess: Tensor | None) -> tuple[Search, Tensor]:
        """Return a search that has reached the multiplier, and the steps that it does not count itself."""

    def setting(self) -> str:
        """Return the method's one setting as text, from which the constructor can restore it."""
        return ""
