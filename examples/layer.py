"""The solver as the last layer of a small network, trained with optax in float32.

The network reads a noisy signal, and sets a strength for each of its edges. Total variation with
those strengths then denoises it. One strength for all edges must shrink the jumps to flatten the
noise. The network learns to let go where the signal jumps.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array

import jadmm
from jadmm import losses, operators, penalties

LENGTH, WINDOW, HIDDEN, BATCH, STEPS = 64, 6, 32, 64, 400
rng = np.random.default_rng(0)


def signals(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy signals, and the plateaus under them."""
    shape = count, LENGTH
    clean = np.cumsum(1.5 * rng.normal(size=shape) * (rng.random(shape) < 0.08), axis=1)
    return (clean + 0.4 * rng.normal(size=shape)).astype(np.float32), clean.astype(np.float32)


def strengths_for(weights: dict[str, Array], noisy: Array) -> Array:
    """Each edge's strength, from the differences around it."""
    differences = jnp.pad(jnp.diff(noisy), WINDOW)
    windows = differences[np.arange(LENGTH - 1)[:, None] + np.arange(2 * WINDOW + 1)[None, :]]
    features = jnp.abs(windows @ weights["filters"])
    return jnp.exp(weights["level"] + 3 * jnp.tanh(features @ weights["mixing"] / 3))


def denoised(weights: dict[str, Array], noisy: Array) -> Array:
    loss = losses.squared(operators.identity(LENGTH), noisy)
    penalty = penalties.l1(strengths_for(weights, noisy) / LENGTH)
    problem = jadmm.Problem(loss, penalty, operators.differences(LENGTH))
    return jadmm.solve(problem, polish=False).x


@jax.jit
@jax.value_and_grad
def error(weights: dict[str, Array], noisy: Array, clean: Array) -> Array:
    found = jax.vmap(denoised, in_axes=(None, 0))(weights, noisy)
    return jnp.mean((found - clean) ** 2)


weights = {
    "filters": 0.3 * rng.normal(size=(2 * WINDOW + 1, HIDDEN)).astype(np.float32),
    "mixing": np.zeros(HIDDEN, np.float32),
    "level": np.float32(0),
}
noisy, clean = signals(BATCH)  # held out
levels = np.linspace(-2, 1, 13, dtype=np.float32)
uniform = [error(weights | {"level": level}, noisy, clean)[0] for level in levels]
weights["level"] = levels[np.argmin(uniform)]

optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
state, curve = optimiser.init(weights), []
for step in range(STEPS):
    updates, state = optimiser.update(error(weights, *signals(BATCH))[1], state)
    weights = optax.apply_updates(weights, updates)
    if (step + 1) % 20 == 0:
        curve.append(error(weights, noisy, clean)[0])
print(f"held-out error: {min(uniform):.4f} with the best one strength, {curve[-1]:.4f} learned")

figure, panels = plt.subplot_mosaic("ac;bc", figsize=(9, 4), layout="constrained")
panels["a"].plot(noisy[0], ".", color="0.6", label="noisy")
panels["a"].plot(clean[0], color="black", drawstyle="steps-mid", linewidth=0.8, label="true")
panels["a"].plot(denoised(weights, noisy[0]), drawstyle="steps-mid", label="denoised")
panels["a"].set_title("A held-out signal")
panels["a"].legend(fontsize=8)
panels["b"].semilogy(np.arange(LENGTH - 1) + 0.5, strengths_for(weights, noisy[0]))
panels["b"].sharex(panels["a"])
panels["b"].set(xlabel="position", ylabel="learned strength")
panels["c"].plot(20 * np.arange(1, len(curve) + 1), curve, label="the network's strengths")
panels["c"].axhline(min(uniform), color="0.4", linestyle=":", label="the best one strength")
panels["c"].set(xlabel="training step", ylabel="held-out squared error", ylim=(0, None))
panels["c"].legend()
figure.savefig("layer.png", dpi=100)
