"""The pattern of a solution: finding it, solving on it, and verifying it.

The pattern is which rows h holds at a kink or a bound, and which samples sit on the loss's kink.
One linear solve on it serves the polish, the derivative and model selection. docs/polishing.md has
the formulas.
"""

from .at_point import pattern_at, split_at
from .pattern import Pattern
from .rounds import applies, blank_factor, polish
from .terms import Contact, Split

__all__ = [
    "Contact",
    "Pattern",
    "Split",
    "applies",
    "blank_factor",
    "pattern_at",
    "polish",
    "split_at",
]
