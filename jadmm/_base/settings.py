"""The limits and sizes that several layers share, each with its reason.

The sizes were timed on a CPU. They choose between ways to the same answer, and change no result
by more than its tolerance.
"""

# The defaults of `max_epochs`, and of `max_dense_columns` outside `auto`: 128 MB in float64.
MAX_EPOCHS = 1000
DENSE_LIMIT = 4096

# A sum within this many rounding units of its terms cannot be told from zero.
ROUNDING_UNITS = 8
# Steps in one iterative solve at most. Few are taken unless the preconditioner is a poor model.
KRYLOV_STEPS = 300
# Power iteration comes from below, so an eigenvalue that must be safe is raised by this factor.
EIGENVALUE_MARGIN = 1.05

# Entries in a block of rows: small enough to stay in cache, large enough to hide a loop step.
BLOCK_ENTRIES = 2**17
# Entries in a dense matrix that stays in the last cache, where a pass is quicker than a sparse one.
CACHE_ENTRIES = 2**20
# Entries in a matrix that may be copied, or made dense, wherever that is quicker: 32 MB in float64.
COPY_ENTRIES = 2**22
# Entries of working memory that factors, or the lanes of a sweep, may take: 1 GB in float64.
MEMORY_ENTRIES = 2**27
# A dense matrix product reads about this many cells in the time of one sparse entry.
DENSE_SPEEDUP = 32
# Vectors from which a product with all at once runs at a CPU's full speed.
CPU_LANES = 8
# Rows in a block of a Gram matrix: fewer would leave the matrix product short of its peak speed.
GRAM_ROWS = 2048
# Up to this many rows a pass costs so little that every step can take one.
CHEAP_ROWS = 1024
# Rows from which a pass over X costs far more than the rest of an epoch, if the columns are few.
TALL_ROWS = 2**19

# Columns up to which a dense d x d matrix costs as little as any structure could,
FEW_COLUMNS = 64
# up to which it costs no more than some passes over sparse rows or a few lanes,
CHEAP_COLUMNS = 512
# and up to which `auto` forms it at all.
DENSE_COLUMNS = 2048
# The widest band that is solved exactly: the cost per entry grows with its square.
MAX_BANDWIDTH = 4
# Multiplications that sparse factors may take for each entry of A. Past that, the many cheap steps
# that linearise A are the quicker.
WORK_PER_ENTRY = 2e4
# Nodes in a piece that is cut no further. Smaller fronts are all overhead, and larger all zeros.
LEAF = 24

# XLA splits a reduction of more entries than this into several kernels.
STAGE = 32
