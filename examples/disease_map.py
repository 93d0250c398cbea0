"""Maps disease rates from counts in districts of very different sizes.

Each district has its own log rate, the log of its population is the offset, and an l1 penalty on
the differences between neighbours pools them. The map and the counts are generated.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from scipy.spatial import KDTree

import jadmm
from jadmm import losses, operators, penalties

jax.config.update("jax_enable_x64", True)

# A district is the part of a round island that is nearest to its centre.
n, rng = 500, np.random.default_rng(0)
centres = np.sqrt(rng.random(n)) * np.exp(2j * np.pi * rng.random(n))
pixels = np.linspace(-1, 1, 400) + 1j * np.linspace(-1, 1, 400)[:, None]
district = KDTree(np.c_[centres.real, centres.imag]).query(np.dstack([pixels.real, pixels.imag]))[1]
district = np.where(abs(pixels) < 1, district, -1)
pairs = np.vstack([np.c_[grid[1:].ravel(), grid[:-1].ravel()] for grid in (district, district.T)])
edges = np.unique(np.sort(pairs[(pairs.min(axis=1) >= 0) & (np.ptp(pairs, axis=1) > 0)]), axis=0)

true_rate = np.select([abs(centres - 0.4 - 0.3j) < 0.35, centres.real < -0.4], [6e-3, 1e-3], 2e-3)
population = rng.lognormal(7.5, 1, n)
cases = rng.poisson(true_rate * population)

# A random half of a Poisson count is independent of the other half, so it can judge a strength.
half = rng.binomial(cases, 0.5)


def problem(counts: np.ndarray, exposure: np.ndarray, strength: float) -> jadmm.Problem:
    loss = losses.poisson(operators.identity(n), counts, offset=np.log(exposure))
    return jadmm.Problem(loss, penalties.l1(strength), A=operators.graph(edges, n))


strengths = np.geomspace(3, 0.1, 10) / n
log_rates = np.asarray(jadmm.sweep(problem(half, population / 2, 1.0), strengths).x)
deviances = np.exp(log_rates) @ (population / 2) - log_rates @ (cases - half)  # up to a constant
# Twice the counts have sqrt(2) times the noise, which the penalty has to hold back.
solution = jadmm.solve(problem(cases, population, np.sqrt(2) * strengths[deviances.argmin()]))
print(solution)

maps = {"true": true_rate, "cases / population": cases / population, "fit": np.exp(solution.x)}
figure, panels = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
for axes, (name, rate) in zip(panels, maps.items(), strict=True):
    error = np.mean(abs(rate / true_rate - 1))
    title = f"{name}: {error:.0%} off on average" if error else "true rates"
    print(title)
    picture = np.ma.masked_where(district < 0, 1000 * np.maximum(rate, 1e-6)[district])
    image = axes.imshow(picture, cmap="YlOrRd", norm=LogNorm(0.5, 10), origin="lower")
    axes.set_title(title, size=11)
    axes.axis("off")
figure.colorbar(image, ax=panels, label="cases per 1,000", ticks=[1, 2, 5, 10], format="%g")
figure.savefig("disease_map.png", dpi=100)
