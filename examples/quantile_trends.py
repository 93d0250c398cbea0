"""Fits the 10%, 50% and 90% quantiles of an unevenly sampled series as broken lines.

The noise is skewed and its size changes, so the band is not the median plus a constant.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import gumbel_r

import jadmm
from jadmm import losses, operators, penalties

jax.config.update("jax_enable_x64", True)

n, rng = 1500, np.random.default_rng(0)
# Gaps between samples are short in some stretches and five times as long in others.
gaps = rng.uniform(0.5, 1.5, n) * np.repeat([1, 5, 1, 3, 1], n // 5)
days = np.cumsum(gaps) / gaps.sum() * 365
trend = np.interp(days, [0, 90, 200, 300, 365], [2, 8, 4, 9, 7])
noise = gumbel_r(trend, np.interp(days, [0, 200, 365], [0.3, 1.6, 0.5]))
observed = noise.rvs(random_state=rng)

A = operators.differences(n, order=2, positions=days)  # the changes of slope
figure, axes = plt.subplots(figsize=(8, 3.8), layout="constrained")
axes.plot(days, observed, ".", color="0.75", markersize=2.5)
for level, colour in [(0.9, "C3"), (0.5, "C2"), (0.1, "C0")]:  # a new level compiles nothing
    loss = losses.quantile(operators.identity(n), observed, level)
    solution = jadmm.solve(jadmm.Problem(loss, penalties.l1(0.02), A))
    fit = np.asarray(solution.x)
    print(f"level {level}: {np.mean(observed < fit):.1%} of the points lie below. {solution}")
    axes.plot(days, fit, color=colour, label=f"{level:.0%} quantile")
    (truth,) = axes.plot(days, noise.ppf(level), "k--", linewidth=0.8)
truth.set_label("true quantiles")
axes.set(xlabel="day", ylabel="value", title="Quantile trends")
axes.legend(loc="upper left")
figure.savefig("quantile_trends.png", dpi=100)
