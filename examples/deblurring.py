"""Sharpens a blurred 512 x 512 image. X is an FFT, and the penalty is isotropic total variation."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jadmm
from jadmm import losses, operators, penalties

jax.config.update("jax_enable_x64", True)

side = 512
row, column = np.mgrid[:side, :side] / side
radius = np.hypot(row - 0.38, column - 0.38)
rings = (radius < 0.28) & (np.floor(25 * radius) % 2 == 0)
square = np.maximum(abs(row - 0.72), abs(column - 0.74)) < 0.16
stripes = (row > 0.75) & (row < 0.92) & (column < 0.48) & (np.floor(50 * column) % 2 == 1)
clean = 0.15 + 0.6 * rings + 0.4 * square + 0.7 * stripes

# A Gaussian blur of 4 pixels multiplies each frequency by a Gaussian.
frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)[None, :])
response = np.exp(-2 * (np.pi * 4 * frequency) ** 2)


def blur(x: jax.Array) -> jax.Array:
    return jnp.fft.irfft2(response * jnp.fft.rfft2(x.reshape(side, side))).ravel()


X = operators.from_function(blur, (clean.size, clean.size), rmatvec=blur)
blurred = X @ clean.ravel() + np.random.default_rng(0).normal(scale=0.02, size=clean.size)

problem = jadmm.Problem(
    losses.squared(X, blurred),
    penalties.isotropic(0.002 / clean.size, axes=2),  # the loss is a mean over the pixels
    A=operators.gradient(clean.shape),
)
# A picture needs no proof, and under so strong a blur a proof takes far longer than the picture.
solution = jadmm.run(problem, epochs=10, check=False)
print(solution)

images = {"original": clean, "blurred": blurred, "total variation": solution.x}
figure, panels = plt.subplots(1, 3, figsize=(8.1, 3), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    error = np.sqrt(np.mean((image.ravel() - clean.ravel()) ** 2))
    axes.imshow(image.reshape(clean.shape), cmap="gray", vmin=0, vmax=1)
    axes.set_title(f"{title}, RMS error {error:.3f}" if error else title, fontsize=10)
    axes.set_axis_off()
figure.savefig("deblurring.png", dpi=90)
