"""Draws the results."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from .race import Record

# Okabe and Ito's colours, which stay apart for colour-blind readers.
STYLES: dict[str, Record] = {
    "stoc": {"color": "#999999", "linestyle": "-"},
    "opg": {"color": "#56B4E9", "linestyle": "--"},
    "sag": {"color": "#009E73", "linestyle": "-."},
    "scas": {"color": "#E69F00", "linestyle": "--"},
    "svrg": {"color": "#0072B2", "linestyle": "-"},
    "asvrg": {"color": "#D55E00", "linestyle": "-"},
    "asvrg_strongly_convex": {"color": "#CC79A7", "linestyle": "--"},
    "auto": {"color": "black", "linestyle": "-", "marker": "."},
    "exact_hinge": {"color": "#E69F00", "linestyle": ":"},
    "classical": {"color": "#009E73", "linestyle": ":"},
}
LABELS = {"gap": "objective gap", "test_loss": "test loss"}


def _grid(rows: int, columns: int, title: str, width: float = 3.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, 2.5 * rows + 0.9), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
    return figure, axes


def _legend(figure: Figure, panel: Any) -> None:
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=7)


def races(cases: Record, title: str) -> Figure:
    """A row for each data set: gap and test loss, against seconds and passes."""
    figure, axes = _grid(len(cases), 4, title)
    pairs = [(x, y) for y in ("gap", "test_loss") for x in ("seconds", "passes")]
    for row, (data, case) in zip(axes, cases.items(), strict=True):
        for panel, (x, y) in zip(row, pairs, strict=True):
            for name, curve in case["curves"].items():
                panel.plot(curve[x], curve[y], label=name, **STYLES[name])
            panel.set(xlabel=x, ylabel=LABELS[y], title=data, xscale="log")
            if y == "gap":
                panel.set_yscale("log")
            else:  # the first epochs would flatten the differences that matter
                losses = np.concatenate([curve[y] for curve in case["curves"].values()])
                at_optimum = case["curves"]["auto"][y][-1]
                low, high = np.nanmin(losses), max(np.nanquantile(losses, 0.9), at_optimum)
                panel.set_ylim(low - 0.05 * (high - low), high + 0.3 * (high - low))
    _legend(figure, axes[0, 0])
    return figure


def accuracies(svm: Record) -> Figure:
    title = f"Graph-guided SVM on {svm['title']}: mean and standard deviation"
    figure, ((by_time, by_epoch),) = _grid(1, 2, title, width=5.5)
    figure.set_figheight(4.5)
    for name, runs in svm["runs"].items():
        percent, style = 100 * np.array([run["accuracy"] for run in runs]), STYLES[name]
        mean, deviation = percent.mean(axis=0), percent.std(axis=0, ddof=1)
        seconds = np.mean([run["seconds"] for run in runs], axis=0)
        bars: Record = {"label": name, "elinewidth": 0.6, "capsize": 2} | style
        if len(mean) == 1:  # solved in one call, with no curve
            by_time.errorbar(seconds, mean, deviation, marker="s", **bars)
            by_epoch.axhline(mean[0], **style)
        else:
            by_time.errorbar(seconds, mean, deviation, **bars)
            by_epoch.errorbar(np.arange(1, len(mean) + 1), mean, deviation, **bars)
    by_time.set(xlabel="seconds", ylabel="test accuracy, %", xscale="log")
    by_epoch.set(xlabel="epochs", ylabel="test accuracy, %", xscale="log")
    _legend(figure, by_time)
    return figure


def rates(momentum: Record, linear: Record) -> Figure:
    figure, axes = _grid(2, 2, "Rates and traps on a9a", width=5.5)
    figure.set_figheight(7.5)
    epochs = np.arange(1, len(momentum["weak"]["asvrg"]) + 1)
    first = linear["identity"][0]
    panels = {
        "Algorithm 2 and SVRG-ADMM": {
            "asvrg, l1 = 1e-5": momentum["weak"]["asvrg"],
            "svrg, l1 = 1e-5": momentum["weak"]["svrg"],
            "asvrg, l1 = 1e-3": momentum["strong"]["asvrg"],
            "svrg, l1 = 1e-3": momentum["strong"]["svrg"],
            "slope -2": 10 * momentum["weak"]["asvrg"][0] / epochs**2,
        },
        "Algorithm 2 at beta = 0.1, l1 = 1e-3": {
            "gamma = 1": momentum["gamma_strong"]["one"],
            "gamma_min": momentum["gamma_strong"]["least"],
        },
        "Algorithm 1 with A = I": {
            "measured": linear["identity"],
            "Theorem 1's rate": first * linear["bound"] ** np.arange(len(linear["identity"])),
        },
        "Algorithm 1 with A = [G; I]": {"dual reset": linear["reset"], "dual kept": linear["kept"]},
    }
    colours = ["#D55E00", "#0072B2", "#E69F00", "#56B4E9", "black"]
    for panel, (title, lines) in zip(axes.flat, panels.items(), strict=True):
        for colour, (label, gaps) in zip(colours, lines.items(), strict=False):
            dashes = ":" if label.startswith(("slope", "Theorem")) else "-"
            panel.semilogy(epochs[: len(gaps)], gaps, dashes, color=colour, label=label)
        scale = "log" if title.startswith("Algorithm 2") else "linear"
        panel.set(title=title, xlabel="epochs", ylabel="objective gap", xscale=scale)
        panel.legend()
    return figure


def save(results: Record, folder: Path) -> None:
    drawn = {
        "lasso": races(results["lasso"], "Graph-guided fused lasso"),
        "ridge": races(results["ridge"], "Graph-guided logistic regression, with a ridge"),
        "svm": accuracies(results["svm"]),
        "rates": rates(results["momentum"], results["linear_rate"]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in drawn.items():
        path = folder / f"paper_{name}.png"
        figure.savefig(path, dpi=100)
        # A palette makes the file a third of the size, and these plots have few colours.
        with Image.open(path) as image:
            small = image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
        small.save(path, optimize=True)
