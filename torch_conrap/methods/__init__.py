"""The algorithms of the papers, by name. All give the same answer as the default method, and the same gradients."""

from torch_conrap.methods.breakpoint import Breakpoint
from torch_conrap.methods.chord import Chord
from torch_conrap.methods.newton import Newton
from torch_conrap.methods.pegging import Pegging

__all__ = ["Breakpoint", "Chord", "Newton", "Pegging"]
