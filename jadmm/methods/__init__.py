"""Update rules for `solve` and `run`. Every setting left out is derived from the problem."""

from ._base import Method, State
from .default.auto import auto, preconditioned_asvrg, prox_newton
from .published.asvrg import asvrg, asvrg_strongly_convex
from .published.batch import batch
from .published.opg import opg
from .published.sag import sag
from .published.sampling import batches
from .published.scas import scas
from .published.sdca import sdca
from .published.stoc import stoc
from .published.svrg import svrg

__all__ = [
    "Method",
    "State",
    "asvrg",
    "asvrg_strongly_convex",
    "auto",
    "batch",
    "batches",
    "opg",
    "preconditioned_asvrg",
    "prox_newton",
    "sag",
    "scas",
    "sdca",
    "stoc",
    "svrg",
]
