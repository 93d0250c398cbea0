"""Checks for your own `Family`, `Penalty` or `Operator`.

Each takes an instance, tries it on random points in float64, and raises an `AssertionError` that
says what is wrong. A pass is evidence, not a proof.
"""

from ._family import check_family
from ._operator import check_operator
from ._penalty import check_penalty

__all__ = ["check_family", "check_operator", "check_penalty"]
