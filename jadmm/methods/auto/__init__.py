"""The default method: ASVRG-ADMM in a curvature metric. docs/auto.md has its formulas."""

from .method import auto
from .survey import preconditioner

__all__ = ["auto", "preconditioner"]
