"""Random, deliberately awkward problems. `python -m tests.random_problems` tries thousands."""

from .draws import cases, draw
from .report import summary
from .structures import Structure
from .trials import Outcome, judged, trial

__all__ = ["Outcome", "Structure", "cases", "draw", "judged", "summary", "trial"]
