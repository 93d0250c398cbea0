"""The numbers in the stopping test. docs/certificate.md and docs/converged.md name their symbols.

They are read while tracing, so that `python -m benchmarks.ablation` can turn each one off.
"""

# A sum within this many rounding units of its terms cannot be told from zero.
ROUNDING_UNITS = 8.0
# Conjugate-gradient steps in one solve at most. Few are taken unless the metric is a poor model.
CG_STEPS = 300
# Solves in a repair at most: the first finds the cheapest, and the others remove what it left.
ROUNDS = 3
# The lanes of a sweep share W, but none exceeds its own by more than this factor F. That loosens
# a bound by (1 + F)^2 / (4 F) at most.
SHARED_ROOM = 8.0
# Up to this many columns, their Gram matrix costs less than a dozen passes for each of them.
SHARED_COLUMNS = 512
# From this many rows on, the repair first tries to move only one slope in `TALL_STRIDE`.
TALL_ROWS = 2**19
TALL_STRIDE = 33
# Without a dual: the factor on Newton's estimate of the error, which holds only to second order,
NEWTON_MARGIN = 100.0
# and the share of the loss's curvature that the penalty is assumed to add. More would stop early.
ABSORPTION = 1e-4
# Epochs without a change beyond rounding, after which the test is made whatever the estimate says.
PATIENCE = 10
