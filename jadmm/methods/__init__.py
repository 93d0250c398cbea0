"""Update rules for `solve` and `run`. Every setting left out is derived from the problem."""

from ._base import Method, State
from .asvrg import asvrg, asvrg_strongly_convex
from .auto import auto, preconditioned_asvrg, prox_newton
from .batch import batch
from .opg import opg
from .sag import sag
from .scas import scas
from .sdca import sdca
from .stoc import stoc
from .svrg import svrg

__all__ = [
    "Method",
    "State",
    "asvrg",
    "asvrg_strongly_convex",
    "auto",
    "batch",
    "opg",
    "preconditioned_asvrg",
    "prox_newton",
    "sag",
    "scas",
    "sdca",
    "stoc",
    "svrg",
]
