"""The forms that a Hessian can take."""

from typing import Any, Literal

import jax

from ..losses._base import Curvature
from .base import DAMPING, Hessian
from .dense import dense_hessian
from .low_rank import columns_of, nystrom_hessian, random_basis, rows_hessian
from .sparse import sparse_hessian

Form = Literal["gram", "dense", "sparse", "rows", "sampled", "nystrom"]

DESCRIPTIONS: dict[Form, str] = {
    "gram": "the Gram matrix, formed once",
    "dense": "exact, as a dense matrix",
    "sparse": "exact, as a sparse matrix",
    "rows": "exact, as a diagonal plus the rows of X",
    "sampled": "a dense matrix from a sample of the rows",
    "nystrom": "a diagonal plus a few leading directions",
}


# A loop needs the result's shape before it needs the result, and `jit` traces it once for both.
@jax.jit(static_argnames="form", inline=True)
def from_all_rows(curvature: Curvature, damping: Any, form: Form) -> Hessian:
    """The Hessian in a form, without sampling. `damping` is the factor on the first damping."""
    if form == "sparse":
        return sparse_hessian(curvature, damping)
    if form == "rows":
        return rows_hessian(curvature, damping)
    if form == "nystrom":
        basis = random_basis(curvature.loss)
        return nystrom_hessian(curvature, columns_of(curvature), basis, True, 0, damping)
    return dense_hessian(curvature, None, DAMPING * damping)
