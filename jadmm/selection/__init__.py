"""Choosing among fits, and reading the one that is chosen.

A function that takes a solution also takes a sweep over strengths, and keeps its leading axes. It
warns of a solution that is not polished.
"""

from ._adaptive import adaptive
from ._clusters import clusters
from ._criteria import degrees_of_freedom, information_criterion, leave_one_out
from ._cross_validation import CrossValidation, cross_validate
from ._refit import refit

__all__ = [
    "CrossValidation",
    "adaptive",
    "clusters",
    "cross_validate",
    "degrees_of_freedom",
    "information_criterion",
    "leave_one_out",
    "refit",
]
