"""Derivatives of the optimum under each loss, against finite differences of CVXPY."""

from functools import partial

import pytest

import jadmm

from ..drivers.test_derivatives import check
from .test_families import CASES

OWN = {
    "glm_poisson": ("targets",),
    "tweedie": ("power",),
    "glm_huber": ("delta", "targets"),
    "quantile": ("level", "targets"),
    "binomial": ("weights",),
    "outputs": ("targets",),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_loss(name):
    case = CASES[name].but(l2=0.05)
    if name == "hinge":
        # At 0.05 a row is about to leave its kink. The smoothing's error falls with tol.
        check(case.but(l2=0.2), ("strength", "X", "offset"), partial(jadmm.solve, tol=1e-9))
    elif name == "multinomial":  # CVXPY's intercepts have an arbitrary sum
        check(case, ("strength", "X", "offset"), intercept=lambda b: b - b.mean())
    else:
        check(case, ("strength", "X", "offset", *OWN[name]))
