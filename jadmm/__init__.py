"""Structured sparsity on large data: minimise f(x) + h(y) subject to A x + B y = c."""

import importlib
from types import ModuleType

from . import _moved as _moved
from . import graphs, losses, methods, operators, penalties, selection, sharding, theory
from ._base.pytree import static
from ._drivers.grid import strength_grid
from ._drivers.solve import certify, initial_state, run, solve
from ._drivers.sweep import one_vs_rest, sweep
from ._explain import Explanation, explain
from ._problem import Problem
from ._solution import ConvergenceWarning, Interrupted, Solution, Status

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Explanation",
    "Interrupted",
    "Problem",
    "Solution",
    "Status",
    "certify",
    "explain",
    "graphs",
    "initial_state",
    "losses",
    "methods",
    "one_vs_rest",
    "operators",
    "penalties",
    "run",
    "selection",
    "sharding",
    "solve",
    "static",
    "strength_grid",
    "sweep",
    "theory",
]


def __getattr__(name: str) -> ModuleType:
    # These need extras or are seldom wanted, so they are imported on first use.
    if name in ("estimators", "plot", "testing"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
