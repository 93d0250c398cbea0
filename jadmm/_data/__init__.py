"""Input checks, and the rows of a matrix (dense, sparse or sharded) behind one interface."""

from .base import Rows
from .convert import as_rows
from .dense import DenseRows
from .intercept import WithOnes
from .sharded import ShardedRows
from .sparse import SparseRows

__all__ = ["DenseRows", "Rows", "ShardedRows", "SparseRows", "WithOnes", "as_rows"]
