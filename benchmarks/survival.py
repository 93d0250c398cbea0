"""A Cox lasso path beside adelie's, and how it grows with the rows.

Both sides solve the same strengths with Efron's ties. adelie gets the loosest of its tolerances at
which every objective is within 1e-6 of the best that either side finds, and jadmm has
`polish=False`. Compiling is timed apart. Run it as `python -m benchmarks.survival`.
"""

import argparse
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

import jadmm

from .speed.timing import GAP, Compiled, Timed, at_two_sizes, compiled, in_turn, once


class Patients(NamedTuple):
    X: np.ndarray
    times: np.ndarray
    events: np.ndarray

    @staticmethod
    def drawn(n: int, d: int, correlation: float) -> "Patients":
        """A fifth of the columns matter, a third of the rows are censored, and times are days."""
        rng = np.random.default_rng(0)
        shared, own = rng.normal(size=(n, 1)), rng.normal(size=(n, d))
        X = correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
        risks = X[:, ::5] @ rng.normal(size=X[:, ::5].shape[1])
        death, leaving = rng.exponential(np.exp(-risks / risks.std())), rng.exponential(2, n)
        return Patients(X, np.ceil(365 * np.minimum(death, leaving)), 1.0 * (death <= leaving))

    def problem(self) -> jadmm.Problem:
        return jadmm.Problem(jadmm.losses.cox(*self), jadmm.penalties.l1(1.0))


def ours(problem: jadmm.Problem, strengths: np.ndarray) -> Compiled:
    return compiled(functools.partial(jadmm.sweep, polish=False), problem, strengths)


def adelie_path(data: Patients, strengths: np.ndarray, tol: float) -> Any:
    import adelie

    family = adelie.glm.cox(np.zeros_like(data.times), data.times, data.events)
    options = {"early_exit": False, "progress_bar": False, "intercept": False}
    state = adelie.grpnet(data.X, family, lmda_path=strengths, tol=tol, irls_tol=tol, **options)
    return state.betas.toarray()


def proven(timed: Timed) -> Timed:
    if not np.all(timed.result.converged):
        raise RuntimeError(f"not converged: {timed.result!r}")
    return timed


def race(data: Patients, strengths: np.ndarray, program: Compiled) -> str:
    best, loss = np.asarray(proven(program.call()).result.objective), data.problem().loss
    by_columns, value = data._replace(X=np.asfortranarray(data.X)), jax.jit(loss.value)
    for tol in 10.0 ** -np.arange(5, 15):
        peer = functools.partial(adelie_path, by_columns, strengths, tol)
        path = peer()
        if len(path) == len(strengths):
            found = np.array([value(x) for x in path]) + strengths * np.abs(path).sum(axis=1)
            if (found <= best * (1 + GAP)).all():
                break
    else:
        return "adelie did not reach 1e-6"
    timed = in_turn({"jadmm": program.call, "adelie": lambda: once(peer)}, budget=10)
    own, other = timed["jadmm"].seconds, timed["adelie"].seconds
    return f"jadmm {own:.2f} s, adelie {other:.2f} s at tol {tol:.0e}: {own / other:.2f}x its time"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--strengths", type=int, default=50)
    parser.add_argument("--correlations", type=float, nargs="+", default=[0.0, 0.5])
    parser.add_argument("--growth", type=int, default=10, help="the factor on the rows; 1 skips it")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for correlation in options.correlations:
        data = Patients.drawn(options.rows, options.columns, correlation)
        problem = data.problem()
        strengths = np.asarray(jadmm.strength_grid(problem, options.strengths, ratio=0.01))
        program = ours(problem, strengths)
        result = race(data, strengths, program)
        print(f"Correlation {correlation}: {result}. Compiling takes {program.seconds:.1f} s.")
    if options.growth > 1:
        data = Patients.drawn(options.growth * options.rows, options.columns, correlation)
        larger = ours(data.problem(), strengths)
        short, long = at_two_sizes(program, larger, budget=10)
        print(
            f"{options.growth}x the rows: "
            f"{proven(long).seconds / short.seconds:.1f}x the time, "
            f"{larger.memory / program.memory:.1f}x the memory ({larger.memory / 1e6:.0f} MB)."
        )


if __name__ == "__main__":
    main()
