"""What the functions that shard rows do to their input, which one device is enough to show."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from jadmm.sharding import shard_local_rows, shard_rows


@pytest.mark.parametrize("shard", [shard_rows, shard_local_rows])
def test_helpers_keep_the_dtype_and_copy_the_data(shard):
    X = np.ones((3, 2), np.float32)
    sharded, labels, weights = shard(X, [True, False, True], weights=[1, 2, 3])
    X[:] = 7
    assert sharded.dtype == labels.dtype == np.float32
    assert_array_equal(sharded, 1)
    assert_array_equal(labels, [1, 0, 1])
    assert_array_equal(weights, [1, 2, 3])


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.ones(3), {}, "X must be a matrix"),
        (np.ones((2, 2)), {}, r"targets must have shape \(2,\)"),
        (np.ones((3, 2)), {"weights": [1]}, r"weights must have shape \(3,\)"),
        (np.ones((3, 2)), {"mesh": 4}, "mesh must be a jax.sharding.Mesh"),
        (scipy.sparse.csr_array([[0, 1], [0, 0], [np.nan, 0]]), {}, "nan at row 2, column 0"),
    ],
)
def test_helpers_refuse_bad_input(X, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        shard_rows(X, np.ones(3), **options)
