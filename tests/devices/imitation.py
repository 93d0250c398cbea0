"""Makes a CPU compute as a GPU does: with its algorithms, and its approximate float32 division.

A GPU also keeps subnormal numbers, which XLA on a CPU cannot be made to do.
"""

import contextlib

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from jadmm._base import device

_rounded_quotient = core.Primitive("rounded_quotient")
_rounded_quotient.def_abstract_eval(lambda a, b: a)
mlir.register_lowering(_rounded_quotient, lambda _, a, b: [stablehlo.divide(a, b)])


def _quotient(a, b):
    """In float32, a times a reciprocal that is up to one unit off, unless b is a power of two."""
    a, b = jnp.broadcast_arrays(a, b)
    rounded = _rounded_quotient.bind(a, b)
    if a.dtype != np.float32:
        return rounded
    digits = lax.bitcast_convert_type(b, np.int32) & (2**23 - 1)
    reciprocal = lax.bitcast_convert_type(_rounded_quotient.bind(jnp.ones_like(b), b), np.int32)
    reciprocal = lax.bitcast_convert_type(
        reciprocal + lax.rem(digits + 1, np.int32(3)) - 1, b.dtype
    )
    return jnp.where((abs(b) > 2.0**-120) & (abs(b) < 2.0**120), a * reciprocal, rounded)


@contextlib.contextmanager
def as_on_a_gpu():
    """Replaces division on the CPU for the rest of the process, so a test needs one of its own."""
    rule = mlir.lower_fun(_quotient, multiple_results=False)
    mlir.register_lowering(lax.div_p, rule, platform="cpu")
    with device.targeting(device.GPU):
        yield
