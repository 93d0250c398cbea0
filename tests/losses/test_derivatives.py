"""Derivatives of the optimum under each loss, against finite differences of CVXPY."""

import pytest

from ..drivers.test_derivatives import check
from .test_families import CASES

OWN = {
    "glm_poisson": ("targets",),
    "tweedie": ("power",),
    "glm_huber": ("delta", "targets"),
    "hinge": (),
    "quantile": ("level", "targets"),
    "multinomial": (),
    "outputs": ("targets",),
}


@pytest.mark.parametrize("name", CASES)
def test_each_loss(name):
    # At 0.05 a row of the hinge is about to leave its kink, where the derivative jumps.
    case = CASES[name].but(l2=0.2 if name == "hinge" else 0.05)
    if name == "multinomial":  # CVXPY's intercepts have an arbitrary sum
        check(case, ("strength", "X", "offset"), intercept=lambda b: b - b.mean())
    else:
        check(case, ("strength", "X", "offset", *OWN[name]))
