"""The units in which the penalty, and then the solver, see each column."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._base.settings import ROUNDING_UNITS
from .._data.stored import row_blocks
from ._blocks import float_type


class Scaled(NamedTuple):
    """The penalty acts on `units * coef`, and the solver's x is `stretch * units * coef`."""

    units: np.ndarray  # (d,)
    stretch: np.ndarray  # (d,)

    @property
    def divisors(self) -> np.ndarray:
        """(d,): what each column of X is divided by for the solver."""
        return self.units * self.stretch  # type: ignore[no-any-return]


class Columns(NamedTuple):
    """X as it was given, and what decides the scale of each of its columns."""

    X: Any  # (n, d), a NumPy array or a CSR matrix
    standardized: np.ndarray  # (d,): whether the penalty's unit is the standard deviation
    factors: np.ndarray  # (d,): each column's factor on l2
    l2: float

    def scaled(self, weights: np.ndarray) -> Scaled:
        """The units that rows with these weights, of shape (n,), give the columns.

        A loss has one l2 for all its columns, so a column's factor on l2 becomes a stretch of its
        coefficient by the factor's root. For a factor of 0, the column is enlarged until l2 is lost
        beside its own curvature.
        """
        ones = np.ones(len(self.factors))
        units, stretch = ones, np.sqrt(self.factors) if self.l2 else ones
        if self.standardized.any() or not stretch.all():
            with np.errstate(invalid="ignore"):  # NaN and inf are refused later, by their place
                mean, deviation = _mean_and_deviation(self.X, weights)
            eps = float(np.finfo(float_type(self.X)).eps)
            varies = deviation > ROUNDING_UNITS * eps * np.abs(mean)
            units = np.where(self.standardized & varies, deviation, 1)
            size = np.where(varies, deviation, np.abs(mean) + (mean == 0)) / units
            # The last quarter of the digits is far below any tol, and is left to the solver.
            stretch = np.where(stretch > 0, stretch, size * np.sqrt(eps**0.75 / (self.l2 or 1)))
        return Scaled(units, stretch)


def divided(X: Any, divisors: np.ndarray) -> Any:
    """X with each column divided by its entry of `divisors`; X itself if they are all 1."""
    if (divisors == 1).all():
        return X
    with np.errstate(invalid="ignore"):
        if not scipy.sparse.issparse(X):
            return X / divisors.astype(X.dtype)
        values = X.data / divisors.astype(X.dtype)[X.indices]
    return scipy.sparse.csr_array((values, X.indices, X.indptr), shape=X.shape)


def _mean_and_deviation(X: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's weighted mean and deviation. Centring comes first, so no digits cancel."""
    (n, d), shares = X.shape, weights / weights.sum()
    mean: Any
    first: Any
    if scipy.sparse.issparse(X):
        own = np.repeat(shares, np.diff(X.indptr))
        mean = np.bincount(X.indices, own * X.data, d)
        full = np.bincount(X.indices, own > 0, d) == np.count_nonzero(shares)
        on_zeros = np.where(full, 0, np.maximum(1 - np.bincount(X.indices, own, d), 0))
        stored = np.bincount(X.indices, own * (X.data - mean[X.indices]) ** 2, d)
        first = np.bincount(X.indices, own * (X.data - mean[X.indices]), d) - on_zeros * mean
        second = stored + on_zeros * mean**2
    else:
        blocks = list(row_blocks(n, d))
        mean, first, second = sum(shares[rows] @ X[rows] for rows in blocks), 0, 0
        for rows in blocks:
            rest = X[rows] - mean
            first, second = first + shares[rows] @ rest, second + shares[rows] @ rest**2
    return mean, np.sqrt(np.maximum(second - first**2, 0))  # `first` is the mean's own rounding
