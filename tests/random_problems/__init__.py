"""Random, deliberately awkward problems. `python -m tests.random_problems` tries thousands."""

from .draws import STRUCTURES, Structure, draw
from .trials import Outcome, judged, summary, trial

__all__ = ["STRUCTURES", "Outcome", "Structure", "draw", "judged", "summary", "trial"]
