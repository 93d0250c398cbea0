"""The numbers that `auto` is tuned by. docs/auto.md names their symbols.

They are read while tracing, so that `python -m benchmarks.ablation` can turn each one off.
"""

# The floor under a row's curvature at the start, as a share of a typical row's. Without it, rows
# on a flat part of the loss would allow steps of any length.
CURVATURE_FLOOR = 0.1
# Damping at the start, as a share of the diagonal. A sample needs enough to cover what it missed,
# and the exact curvature only enough to be definite.
SAMPLED_DAMPING = 0.03
EXACT_DAMPING = 1e-6
# Factors on (floor, damping) after an epoch that was cut short, and after one that stood. Damping
# falls more slowly, because a direction that one sample missed will be missed again.
AFTER_FAILURE = (4.0, 16.0)
AFTER_SUCCESS = (0.25, 0.5)
# A warm start keeps this share of the first floor and damping at least: its problem may differ.
WARM_SAFETY = 1e-2
# The share of draws that ignore importance, so that no row's weight in a batch is huge.
UNIFORM_SHARE = 0.1
# On a very tall X, so many epochs at most draw their rows evenly, which spares passes over it.
CALM_EPOCHS = 3

# The most that beta changes in an epoch: faster finds the active set sooner, and loses it too.
BETA_RATE = 4.0
# A warm start on another problem keeps beta within this factor of a cold start's.
WARM_BETA_RANGE = 16.0
# beta stays this far short of drowning the metric in rounding.
ROUNDING_MARGIN = 1e-4

# Where K is exact: the steps for each factorisation, and their over-relaxation, between 1 and 2.
DIRECT_STEPS = 16
RELAXATION = 1.6
# There, the barrier's mu is this multiple of the rows' mean residual. A smaller one would trust the
# present pattern of y too soon. beta then changes by this factor at most in an epoch.
BARRIER = 100.0
DIRECT_BETA_RATE = 256.0
# The length of the runs that a bound on differences holds at the start.
FIRST_RUN = 32.0

# An epoch that cuts the error by this factor is doing well, and momentum would only slow it.
FAST_PROGRESS = 0.3
# With momentum x trails z. Restart once, at the present pace, it is this many epochs behind.
LAG_EPOCHS = 10.0
# Where every step has momentum, an epoch's thetas add up to this. Less suits flatter problems.
GLIDE = 4.0

# Under a kink: the factor by which the smoothing's width mu falls. It waits until at most
# HELD_ROWS rows a column have left their bounds, and such a row keeps SHARE_FLOOR of its distance.
WIDTH_RATE = 8.0
HELD_ROWS = 0.3
SHARE_FLOOR = 0.1

# A working set has this many columns at least, and is tried from four times as many on.
LEAST_SET = 320
# It is given up once this share of it is off zero, or after this many epochs.
FULL_SET = 0.9
SET_EPOCHS = 30
# Steps that pass a zero column's excess along the graph's edges.
FLOW_STEPS = 20

# Columns from which a diagonal curvature with a banded A is no longer treated as dense.
BANDED_COLUMNS = 64
# Rows in a batch: fewer would leave a step's time to overhead.
MIN_BATCH = 256
# A tall X gets batches of this share of its rows, so an epoch's steps cost a fraction of a pass.
TALL_SHARE = 1024
# The steps do not divide among devices as the passes do, so that growth stops here.
TALL_BATCH = 8192
# Batches that make up the sampled Hessian; with up to twice as many rows it is exact.
HESSIAN_BATCHES = 8
# Inner steps: more solve the epoch's subproblem better, and are wasted on a stale metric.
STEPS = 32
EXACT_STEPS = 64
# Rows per column up to which a wide problem's steps use all rows, which lets each have momentum.
FULL_ASPECT = 128
# Beyond that a batch has this many rows per column: with fewer, its noise would set the step.
WIDE_BATCH = 8
# A wide, dense X with up to this many rows and entries is its own metric, which takes copies of it.
ROOT_ROWS = 1024
ROOT_ENTRIES = 2**25

# Directions in the low-rank part. Each costs a pass over sparse rows, and little over dense ones.
SPARSE_RANK = 4
DENSE_RANK = 32
# Subspace iterations from a random basis; a basis kept from the last epoch needs one.
COLD_ITERATIONS = 3
# How much of the penalty's stiffness counts. More would slow the dual on the rows that it holds.
PINNED_SHARE = 1 / 16
# Woodbury's identity cancels, so the diagonal stays this many rounding units of the rest.
WOODBURY_MARGIN = 30.0
# The curvature given to a column without data, against a typical column's.
# More would hold it back under a weak penalty, and less would cap beta too low under a strong one.
EMPTY_COLUMN = 1e-2
# From this many vectors on, solving for all at once is quicker than one by one.
MANY_VECTORS = 8
# Newton's steps for a group's norm in the prox. They rise to the root, and converge quadratically.
NEWTON_STEPS = 8

# On a linearised row a large beta slows the columns that it fuses, so it stops at this multiple.
LINEARISED_LIMIT = 30.0
# Once a row holds to rounding, beta returns to this multiple, since it amplifies that rounding.
RESTING = 100.0
# How much a linearised row's drag counts: more frees fused columns, and fuses them more slowly.
DRAG = 0.3
# An entry of y whose curvature cost is below this share of f cannot be told from zero.
REMNANT = 1e-6

# Up to this many entries, an epoch's batches are gathered at once, which is several times faster.
PREFETCH_ENTRIES = 2**23
# Steps that multiply the augmented term by this much have run away, and their multiplier with them.
RUNAWAY = 1e3
