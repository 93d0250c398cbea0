"""Learns the step and beta of each of five epochs of ASVRG-ADMM, by gradient descent through `run`.

The default settings are safe for any problem. On one family of problems, here fused logistic
regressions, far better ones exist. They are trained on some members and tried on others.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array

import jadmm
from jadmm import losses, methods, operators, penalties

jax.config.update("jax_enable_x64", True)

ROWS, COLUMNS, EPOCHS, PROBLEMS, UPDATES = 100, 12, 5, 32, 100
rng = np.random.default_rng(0)
A = operators.graph_guided([(j, j + 1) for j in range(COLUMNS - 1)], COLUMNS)


def problem_of(X: Array, labels: Array) -> jadmm.Problem:
    return jadmm.Problem(losses.logistic(X, labels), penalties.l1(0.01), A)


def family() -> tuple:
    """Correlated columns, labels from coefficients in flat runs, the optima, and random keys."""
    X = rng.normal(size=(PROBLEMS, ROWS, COLUMNS)) + rng.normal(size=(PROBLEMS, ROWS, 1))
    truth = np.repeat(rng.normal(size=(PROBLEMS, COLUMNS // 4)), 4, axis=1)
    labels = np.einsum("knd,kd->kn", X, truth) + rng.logistic(size=(PROBLEMS, ROWS)) > 0
    keys = jax.random.split(jax.random.key(rng.integers(2**31)), PROBLEMS)
    optima = [jadmm.solve(problem, tol=1e-9).objective for problem in map(problem_of, X, labels)]
    return X, labels, np.array(optima), keys


def gaps(method: methods.Method, problems: tuple) -> Array:
    """Each problem's relative excess over its optimum after every epoch: (problems, epochs)."""

    def one(X: Array, labels: Array, optimum: Array, key: Array) -> Array:
        solution = jadmm.run(problem_of(X, labels), method, epochs=EPOCHS, key=key, check=False)
        return solution.history.objective / optimum - 1

    return jax.vmap(one)(*problems)


def scheduled(logs: dict[str, Array]) -> methods.Method:
    return methods.asvrg(
        step_size=lambda epoch: jnp.exp(logs["step"][epoch]),
        beta=lambda epoch: jnp.exp(logs["beta"][epoch]),
        theta=1.0,  # the default depends on the step, and jumps once that outgrows the proof
    )


optimiser = optax.adam(optax.cosine_decay_schedule(0.15, UPDATES))


@jax.jit
def update(logs: dict[str, Array], state: optax.OptState, problems: tuple) -> tuple:
    # Every epoch's gap counts. The logarithm keeps the largest ones from deciding alone.
    gradient = jax.grad(lambda logs: jnp.log(gaps(scheduled(logs), problems)).mean())(logs)
    changes, state = optimiser.update(gradient, state)
    return optax.apply_updates(logs, changes), state


training, unseen = family(), family()
logs = {"step": np.log(np.full(EPOCHS, 0.02)), "beta": np.log(np.full(EPOCHS, 0.1))}
state = optimiser.init(logs)
for _ in range(UPDATES):
    logs, state = update(logs, state, training)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
epochs = np.arange(1, EPOCHS + 1)
for label, method in (("default", methods.asvrg()), ("learned", scheduled(logs))):
    low, median, high = np.quantile(gaps(method, unseen), [0, 0.5, 1], axis=0)
    left.semilogy(epochs, median, "o-", label=f"{label} steps and betas")
    left.fill_between(epochs, low, high, alpha=0.2)
    print(f"{label}: median gap {median[-1]:.1e}, worst {high[-1]:.1e}, on unseen problems")
left.set(title=f"{PROBLEMS} unseen problems: median and range", ylabel="objective / optimum - 1")
for name, colour in (("step", "C2"), ("beta", "C4")):
    right.semilogy(epochs, np.exp(logs[name]), "o-", color=colour, label=name)
right.set(title="The learned schedules")
for ax in (left, right):
    ax.set(xlabel="epoch", xticks=epochs)
    ax.legend()
figure.savefig("learned_steps.png", dpi=100)
