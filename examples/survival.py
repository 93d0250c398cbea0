"""Finds the genes that shorten survival, where there are more genes than patients.

Genes in one pathway rise and fall together, and a known network joins them. The lasso picks
among them unevenly, and adds strays. With the network as its graph, the Cox model gives a pathway
one coefficient. The genes, the network and the patients are generated.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jadmm
from jadmm import losses, operators, penalties, selection

jax.config.update("jax_enable_x64", True)

n, pathways, size, rng = 200, 20, 12, np.random.default_rng(0)
d = pathways * size
pathway = np.arange(d) // size
# A ring with chords joins each pathway's genes, and a few false edges cross between pathways.
within = [np.c_[np.arange(d), size * pathway + (np.arange(d) + step) % size] for step in (1, 4)]
edges = np.vstack([*within, rng.integers(0, d, (20, 2))])
truth = np.select([pathway == 2, pathway == 7, pathway == 15], [0.14, -0.12, 0.09])


def patients(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gene expression, the months of follow-up, and whether it ended in death."""
    genes = 0.6 * rng.normal(size=(count, pathways))[:, pathway] + 0.8 * rng.normal(size=(count, d))
    death, leaving = 40 * rng.exponential(np.exp(-genes @ truth)), rng.uniform(24, 120, count)
    return genes, np.ceil(np.minimum(death, leaving)), death <= leaving


loss, (genes, months, died) = losses.cox(*patients(n)), patients(3000)
fits = {}
for name, A in {"lasso": None, "graph-guided": operators.graph_guided(edges, d)}.items():
    problem = jadmm.Problem(loss, penalties.l1(1.0), A)
    record = selection.cross_validate(problem, jadmm.strength_grid(problem, 12, ratio=0.05))
    print(name, record.solution)
    fits[name] = np.asarray(record.solution.x)

figure, panels = plt.subplot_mosaic(
    [["lasso", "curves"], ["graph-guided", "curves"]],
    figsize=(10, 3.8),
    width_ratios=[2, 1],
    layout="constrained",
)
earlier = (months[:, None] < months) & died[:, None]
for name, x in fits.items():
    risk = genes @ x
    concordance = (risk[:, None] > risk)[earlier].mean()
    print(title := f"{name}: concordance {concordance:.2f} on new patients")
    panels[name].fill_between(range(d), truth, step="mid", color="0.85", label="truth")
    panels[name].plot(x, ".", ms=4, label="fit")
    panels[name].set_title(title, size=11)
    panels[name].set(ylabel="log hazard ratio", ylim=(-0.3, 0.3))
panels["lasso"].legend(ncols=2, loc="lower right", frameon=False)
panels["graph-guided"].set_xlabel("gene")

# Kaplan and Meier's curves for the new patients, in thirds by their predicted risk.
risk = genes @ fits["graph-guided"]
third = np.digitize(risk, np.quantile(risk, [1 / 3, 2 / 3]))
for k, label in enumerate(["low risk", "middle", "high risk"]):
    own = third == k
    month = np.arange(min(months[own].max(), 96) + 1)[:, None]
    hazard = ((months[own] == month) & died[own]).sum(axis=1) / (months[own] >= month).sum(axis=1)
    panels["curves"].step(month, np.cumprod(1 - hazard), where="post", label=label)
panels["curves"].set(xlabel="months", ylabel="share surviving", ylim=(0, 1))
panels["curves"].set_title("new patients, by predicted risk", size=11)
panels["curves"].legend(frameon=False)
figure.savefig("survival.png", dpi=100)
