"""The numbers in the stopping test. docs/certificate.md and docs/converged.md name their symbols.

They are read while tracing, so that `python -m benchmarks.ablation` can turn each one off.
"""

# Solves in a repair at most: the first finds the cheapest, and the others remove what it left.
ROUNDS = 3
# On a tall X, the repair first tries to move only one slope in this many.
TALL_STRIDE = 33
# Without a dual: the factor on Newton's estimate of the error, which holds only to second order,
NEWTON_MARGIN = 100.0
# and the share of the loss's curvature that the penalty is assumed to add. More would stop early.
ABSORPTION = 1e-4
# Epochs without a change beyond rounding, after which the test is made whatever the estimate says.
PATIENCE = 10
