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
