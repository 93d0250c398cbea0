"""The numbers that `auto` is tuned by. docs/auto.md has their symbols, and what each is worth.

They are read while tracing, so that `python -m benchmarks.ablation` can turn each one off.
"""

# The floor under a row's curvature at the start, as a share of a typical row's. Without it, rows
# on a flat part of the loss would allow steps of any length.
CURVATURE_FLOOR = 0.1
# The damping of the exact curvature at the start, as a share of the diagonal. It keeps M definite.
DAMPING = 1e-6
# The floor and the damping are divided by this after an epoch that stood, and multiplied by its
# square after one that was cut short.
CARE_RATE = 4.0
# The share of draws that ignore importance, so that no row's weight in a batch is huge.
UNIFORM_SHARE = 0.1
# The most that beta changes in an epoch: faster finds the active set sooner, and loses it too.
BETA_RATE = 4.0
# How much a linearised row's drag counts: more frees fused columns, and fuses them more slowly.
DRAG = 0.3
# An entry of y whose curvature cost is below this share of f cannot be told from zero.
REMNANT = 1e-6
# Steps that multiply the augmented term by this much have run away, and their multiplier with them.
RUNAWAY = 1e3
# An epoch that cuts the error by this factor is doing well, and momentum would only slow it.
FAST_PROGRESS = 0.3
# Where every step has momentum, an epoch's thetas add up to this. Less suits flatter problems.
GLIDE = 4.0

# Where K is exact: the steps' over-relaxation, between 1 and 2.
RELAXATION = 1.6
# There, the barrier's mu is this multiple of the rows' mean residual. A smaller one would trust the
# present pattern of y too soon. beta then changes by this factor at most in an epoch.
BARRIER = 100.0
DIRECT_BETA_RATE = 256.0
# The length of the runs that a bound on differences holds at the start.
FIRST_RUN = 32.0

# Under a kink: the factor by which the smoothing's width mu falls. It waits until at most
# HELD_ROWS rows a column have left their bounds.
WIDTH_RATE = 8.0
HELD_ROWS = 0.3

# A working set has this many columns at least. It is given up once FULL_SET of it is off zero.
LEAST_SET = 320
FULL_SET = 0.9
# Steps that pass a zero column's excess along the graph's edges.
FLOW_STEPS = 20

# Inner steps: more solve the epoch's subproblem better, and are wasted on a stale metric. An exact
# metric gets twice as many, and half as many where K is exact and beta moves fast.
STEPS = 32
# Rows in a batch: fewer would leave a step's time to overhead.
MIN_BATCH = 256
# A tall X gets batches of this share of its rows, so an epoch's steps cost a fraction of a pass.
TALL_SHARE = 1024
# Batches that make up the sampled Hessian; with up to twice as many rows it is exact.
HESSIAN_BATCHES = 8
# A wide problem's batch has this many rows per column: with fewer, its noise would set the step.
WIDE_BATCH = 8
# Passes over X that find the low-rank part. One takes a direction, or several if X is dense.
RANK_PASSES = 4
