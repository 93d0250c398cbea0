"""One decomposition for all the lanes of a `vmap` that have the same X and A.

A step of the whole batch is then a few matrix products. It is tried first, for the solve and for
its derivative, and the lanes that it leaves unfinished go on with factors of their own. Outside
such a `vmap` none of this is traced. docs/batches.md has the formulas.
"""

from .derivative import Linear, shared_step
from .lanes import can_share
from .start import HeadStart, head_start

__all__ = ["HeadStart", "Linear", "can_share", "head_start", "shared_step"]
