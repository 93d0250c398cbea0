"""An optax schedule as a method's step size."""

import numpy as np
import optax

import jadmm
from jadmm import losses, methods, penalties

from ..oracle import N, random_case


def test_a_step_of_zero_leaves_x_where_it_is():
    """One step an epoch, of sizes 0, 0.1 and 0. With A = I and y = 0 the second is closed form."""
    case = random_case("squared")
    X, Y = case.X, case.targets
    problem = jadmm.Problem(losses.squared(X, Y), penalties.l1(0.1))
    schedule = optax.warmup_cosine_decay_schedule(0.0, 0.1, 1, 2)
    method = methods.stoc(step_size=schedule, batch_size=N, beta=2.0, average=False)
    x = jadmm.run(problem, method, epochs=3, check=False).x
    np.testing.assert_allclose(x, 0.1 * X.T @ Y / N / (1 + 0.1 * 2.0), rtol=1e-6)
