"""Models M of the loss's Hessian, and factors of K = M + A^T diag(beta) A, both as data.

The methods, the certificate, the polish and the derivative all solve with such a K. Nothing here
knows of them. docs/hessians.md has the formulas.
"""

from .base import Factor, Hessian, blank
from .beta import Beta
from .forms import Form, from_all_rows

__all__ = ["Beta", "Factor", "Form", "Hessian", "blank", "from_all_rows"]
