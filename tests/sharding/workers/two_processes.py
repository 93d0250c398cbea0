"""One of two processes. It prints its results as JSON."""

import sys

import jax
import numpy as np
import scipy.sparse

import jadmm
from jadmm.sharding import shard_local_rows, shard_rows

from .common import FEW, MANY, configure, data, problem, ragged, refusal, report, summary


def main(port, me):
    configure(devices=2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, me, coordinator_bind_address=address)

    def own(array, cut):
        return array[cut:] if me else array[:cut]

    def value(X, targets, weights):
        return jadmm.losses.squared(X, targets, weights=weights).value(np.arange(60.0))

    X, labels = data(MANY)
    first_class = int((labels < 0).sum())
    sharded = problem(*shard_local_rows(own(X, first_class), own(labels, first_class)))
    results = {"solve": summary(jadmm.solve(sharded))}

    X, targets = ragged(FEW), np.arange(float(FEW))
    csr = scipy.sparse.csr_array(X)
    results["values"] = {
        "whole": value(*shard_rows(X, targets)),
        "sparse": value(*shard_local_rows(own(csr, 150), own(targets, 150))),
        "one is empty": value(*shard_local_rows(own(csr, 0), own(targets, 0))),
    }
    results["short"] = refusal(shard_local_rows, X, targets[me:])
    results["columns"] = refusal(shard_local_rows, X[:, me:], targets)
    X[200, 7] = np.inf
    results["inf"] = refusal(value, *shard_rows(X, targets))
    results["solve again"] = summary(jadmm.solve(sharded))
    report(results)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
