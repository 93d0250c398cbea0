"""Solves on four host devices and prints the results as JSON."""

import contextlib

import jax
import numpy as np
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jadmm
from jadmm._data import as_rows
from jadmm.sharding import shard_rows

from .common import (
    FEW,
    MANY,
    STRENGTH,
    configure,
    data,
    other_cases,
    problem,
    ragged,
    refusal,
    report,
    summary,
)

configure(devices=4)
MESHES = {
    kind.name: jax.make_mesh((4,), ("rows",), (kind,))
    for kind in (AxisType.Auto, AxisType.Explicit)
}
INDEX = np.array([202, 0, 101, 50, 51, 101, 153, 12], np.int32)


def split(arrays, kind):
    return jax.device_put(arrays, NamedSharding(MESHES[kind], PartitionSpec("rows")))


def compiled(function, *args):
    program = jax.jit(function).lower(*args).compile()
    return summary(program(*args)) | {"program": program.as_text()}


def dense_solve():
    return compiled(lambda *arrays: jadmm.solve(problem(*arrays)), *split(data(MANY), "Explicit"))


def sparse_wide_run():
    X, labels = data(MANY - 1)
    sharded = problem(*shard_rows(scipy.sparse.csr_array(X), labels))
    method = jadmm.methods.auto(max_dense_columns=0)
    return compiled(lambda sharded: jadmm.run(sharded, method, epochs=30), sharded)


def sweep():
    X, labels = data(FEW)
    with jax.set_mesh(MESHES["Explicit"]):
        X, targets, weights = shard_rows(X, np.stack([labels, -labels]))
        strengths = [STRENGTH, 3 * STRENGTH]
        return summary(jadmm.sweep(problem(X, targets[0], weights), strengths, targets=targets))


def gradient():
    def total(strength, X, labels):
        return jadmm.solve(problem(X, labels, strength=strength), tol=1e-9).x.sum()

    return jax.jit(jax.grad(total))(STRENGTH, *split(data(FEW + 1), "Auto"))


def other_losses():
    """Half of them on sparse rows. 203 rows need padding, which must suit every loss's targets."""
    results = {}
    for number, (name, case) in enumerate(other_cases().items()):
        X = scipy.sparse.csr_array(case.X) if number % 2 else case.X
        X, targets, weights = shard_rows(X, case.targets)
        options = {"num_classes": 3} if name == "multinomial" else {}
        loss = getattr(jadmm.losses, name)(X, targets, weights=weights, intercept=True, **options)
        found = jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(case.strength)))
        results[name] = summary(found) | {"sharded": loss.X.is_sharded}
    return results


def products(matrix):
    @jax.jit
    def everything(X, x, r):
        return {
            "matvec": X.matvec(x),
            "rmatvec": X.rmatvec(r),
            "squares_matvec": X.squares_matvec(x),
            "squares_rmatvec": X.squares_rmatvec(r),
            "gram": X.gram(r),
            "take": X.take(INDEX, distinct=False).matvec(x),
            "take_distinct": X.take(INDEX[:5], distinct=True).matvec(x),
            "locate": X.locate(r * (r > 60), np.linspace(0.001, 0.999, 50)),
        }

    X, _, weights = shard_rows(matrix, np.ones(FEW))
    results = everything(as_rows(X, "X"), np.arange(60.0), np.arange(FEW + 1.0))
    return results | {"weights": weights}


def by_columns():
    """X^T r for shards with so many entries that each has a copy by columns."""
    X, _, _ = shard_rows(scipy.sparse.csr_array(ragged(50_001)), np.ones(50_001))
    centred = jax.jit(lambda X, r: X.centred(jax.numpy.ones(60)).rmatvec(r))
    return [X.shards.by_columns is not None, centred(X, np.arange(X.shape[0]) % 7.0)]


def recognition():
    results = {}
    for kind, mesh in MESHES.items():
        arrays = split(data(FEW + 1), kind)
        for place, context in {"outside": contextlib.nullcontext, "inside": jax.set_mesh}.items():
            with context(mesh):
                for how, make in {"concrete": problem, "traced": jax.jit(problem)}.items():
                    loss = make(*arrays).loss
                    results[f"{kind} {place} {how}"] = [loss.X.is_sharded, loss.value(np.ones(6))]
    return results


def refusals():
    X, labels = data(FEW + 1)
    holed, weights = X.copy(), np.ones(FEW + 1)
    holed[160, 2], weights[77] = np.nan, -3
    return {
        "X": refusal(problem, *split((holed, labels), "Explicit")),
        "labels": refusal(problem, *split((X, labels + 3), "Explicit")),
        "weights": refusal(problem, *split((X, labels, weights), "Auto")),
    }


if __name__ == "__main__":
    parts = (dense_solve, sparse_wide_run, sweep, gradient, other_losses, recognition, refusals)
    results = {part.__name__: part() for part in parts}
    results["dense"] = products(ragged(FEW))
    results["sparse"] = products(scipy.sparse.coo_array(ragged(FEW)))
    results["by_columns"] = by_columns()
    report(results)
