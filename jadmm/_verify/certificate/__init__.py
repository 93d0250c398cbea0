"""How far a point is from the optimum: a cheap estimate, and the test behind `CONVERGED`.

Everything here works on the centred problem. docs/converged.md states the rules, and
docs/certificate.md has the proof.
"""

from .bound import has_dual
from .rounding import default_tol
from .verdict import Test, Verdict, absolute_bound, test_for

__all__ = ["Test", "Verdict", "absolute_bound", "default_tol", "has_dual", "test_for"]
