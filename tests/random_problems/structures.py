"""The structures: all that is static in a draw, so that each compiles once.

A path is a family of shapes that sends `methods.auto` down one route. Every path is crossed with
the losses, and the other static choices rotate through those cells.
"""

from typing import NamedTuple

import jadmm

LOSSES = (
    "squared",
    "logistic",
    "quantile",
    "glm_poisson",
    "hinge",
    "glm_huber",
    "multinomial",
    "huber_hinge",
    "tweedie",
    "binomial",
)
FEW = LOSSES[:4]  # a quadratic, a bounded curvature, a kink and an unbounded curvature


class Path(NamedTuple):
    rows: int
    columns: int
    share: float  # of the draws, for each structure, beside that of a small dense one
    operators: tuple[str, ...] = ("graph_guided", "identity", "graph")
    losses: tuple[str, ...] = LOSSES
    design: str = "dense"  # or "sparse", "banded", "identity" or "blur"
    density: float = 0.3  # of a sparse X
    distinct: int | None = None  # X repeats this many rows, which the peer takes with weights
    max_dense_columns: int | None = None
    max_epochs: int = 1000  # a draw without a minimum may take them all

    @property
    def is_signal(self):
        return self.design in ("identity", "blur")


SIDE = 24  # of an image, which is then too large for a dense metric
PATHS = {
    "dense": Path(48, 12, 1),
    "sparse": Path(48, 12, 1, losses=FEW, design="sparse"),
    "sweep": Path(48, 12, 0.25, losses=(*FEW, "glm_huber")),
    "stochastic": Path(3000, 12, 0.4, distinct=64),
    "sampled_hessian": Path(20_000, 8, 0.2, distinct=64),
    "tall": Path(2**19, 4, 0.012, distinct=64, max_epochs=60),
    "wide": Path(24, 270, 0.15, ("identity", "graph_guided")),
    "sparse_wide": Path(80, 520, 0.1, ("identity", "graph_guided"), design="sparse", density=0.13),
    "working_set": Path(60, 1280, 0.08, ("identity", "graph_guided"), LOSSES, "sparse", 0.06),
    # Small problems, on which the metric for many columns is forced.
    "low_rank": Path(48, 12, 0.7, losses=FEW, max_dense_columns=0),
    "low_rank_stochastic": Path(3000, 12, 0.2, losses=FEW, distinct=64, max_dense_columns=0),
    "banded": Path(520, 520, 0.08, ("differences",), FEW, "banded"),
    "chain": Path(150, 150, 0.5, ("differences",), design="identity"),
    "trend": Path(150, 150, 0.3, ("trend",), design="identity"),
    "image": Path(SIDE**2, SIDE**2, 0.08, ("image",), design="identity"),
    "matrix_free": Path(150, 150, 0.1, ("differences",), FEW, "blur", max_dense_columns=0),
    # A path's place in this table sets its structures' extras, so a new one goes last.
    "square": Path(400, 340, 0.01, ("graph_guided", "identity"), ("huber_hinge", "logistic")),
    "growing_set": Path(520, 1280, 0.01, ("identity",), (*FEW[:2], "glm_poisson"), "sparse", 0.05),
    # So many entries that, once the first set is full, a gradient serves two steps.
    "screened": Path(520, 1280, 0.02, ("graph_guided",), (*FEW[:2], "glm_poisson"), "sparse", 0.12),
}


class Structure(NamedTuple):
    """`extras` holds any of these words:

    - intercept, offset, unweighted: the loss's arguments.
    - uneven: differences of a higher order at uneven positions. mask: a round image.
    - outputs: three columns of targets. levels: a quantile's level for each row.
    - breslow: Cox's ties, which copies of rows need.
    - unpenalised: the first columns have a strength of zero.
    - warm: every other draw starts from the solution of another problem.
    """

    path: str
    loss: str
    penalty: str
    operator: str
    extras: frozenset[str] = frozenset()
    dtype: str = "float64"

    def __str__(self):
        return "-".join((*self[:4], *sorted(self.extras), self.dtype))

    @classmethod
    def named(cls, name):
        """The inverse of `str`. The dtype may be left out for float64."""
        path, loss, penalty, operator, *rest = name.split("-")
        dtype = "float32" if "float32" in rest else "float64"
        return cls(path, loss, penalty, operator, frozenset(rest) - {dtype}, dtype)

    @property
    def shapes(self):
        return PATHS[self.path]

    @property
    def share(self):
        """Of the draws. Where x is long, three outputs take several times as long as one."""
        slow = self.loss == "multinomial" and self.shapes.columns > 100
        return self.shapes.share / (8 if slow else 1)

    @property
    def is_available(self):
        """Whether this version of jadmm has the parts, so that an earlier one can be compared."""
        newer = {"binomial": jadmm.losses, "cox": jadmm.losses, "l1_ball": jadmm.penalties}
        names = [*self[1:3], "binomial" * ("levels" in self.extras)]  # those came together
        return all(hasattr(newer[name], name) for name in names if name in newer)


def crossed(dtype=None, warm=None):
    """Every path with each of its losses.

    Compiling takes most of a run. So unless `dtype` or `warm` says otherwise, every cell is in
    float64, a third are in float32 too, and a quarter have warm starts.
    """
    structures = []
    for i, (name, path) in enumerate(PATHS.items()):
        for j, loss in enumerate(path.losses):
            both = ("float64", "float32")[: 1 + ((i + j) % 3 == 2)]
            for own in [dtype] if dtype else both:
                turn = i + j + (own == "float32")
                extras = {
                    "intercept": not path.is_signal and (turn + j // 4) % 4 != 3,
                    "offset": (turn + j // 2) % 2 and name != "sweep",
                    "unweighted": bool(path.distinct) and turn % 4 == 1,
                    "warm": name != "sweep" and ((turn + i) % 4 == 0 if warm is None else warm),
                }
                operator = path.operators[(j + j // 3) % len(path.operators)]
                chosen = frozenset(word for word, present in extras.items() if present)
                structures.append(Structure(name, loss, "l1", operator, chosen, own))
    return structures


# The other penalties and operators, Cox's loss, and users' own losses.
VARIETIES = [
    Structure.named(name)
    for name in """
    dense-logistic-group-identity-intercept
    dense-logistic-box-identity
    dense-squared-box-matrix-intercept
    dense-squared-nuclear-identity
    dense-squared-custom-identity-intercept
    dense-huber_hinge-l1-matrix-intercept
    dense-poisson-l1-graph_guided-intercept
    dense-own_squared-l1-identity-intercept
    dense-finite_sum-l1-graph
    dense-tweedie-sparse_group-identity-intercept
    dense-glm_huber-bounded_l1-identity-intercept
    dense-quantile-l1-differences-intercept-uneven
    dense-squared-group-identity-intercept-outputs
    dense-squared-l1_ball-identity-intercept
    dense-logistic-l1_ball-graph_guided-intercept
    stochastic-quantile-l1-graph_guided-intercept-levels
    wide-squared-l1_ball-identity
    dense-cox-l1-graph-offset-warm
    dense-cox-l1-graph_guided-float32
    sparse-cox-group-identity-breslow
    sweep-cox-l1-graph_guided
    stochastic-cox-l1-identity-breslow-offset
    wide-cox-l1-graph_guided
    working_set-cox-l1-identity
    dense-squared-l1-graph_guided-intercept-float32
    dense-squared-box-matrix-float32
    dense-logistic-l1-matrix-intercept-float32
    dense-own_squared-l1-identity-intercept-float32
    sparse-squared-group-identity-intercept
    sparse-huber_hinge-box-identity
    sparse-glm_poisson-l1-product
    low_rank-squared-l1-graph
    low_rank-huber_hinge-group-identity-intercept
    working_set-logistic-group-identity-intercept
    growing_set-huber_hinge-l1-identity-intercept
    growing_set-cox-l1-identity
    growing_set-squared-l1-identity-intercept-unpenalised
    growing_set-glm_huber-l1-identity-unpenalised-float32
    growing_set-logistic-l1-graph_guided-intercept
    growing_set-squared-group-identity-intercept
    chain-squared-box-differences
    trend-squared-l1-differences-uneven
    trend-quantile-l1-differences-uneven
    trend-squared-box-trend
    image-squared-isotropic-gradient
    image-glm_poisson-l1-image-mask
    matrix_free-squared-bounded_l1-identity
    square-huber_hinge-l1-graph_guided
    """.split()  # noqa: SIM905
]


def structures(dtype=None, warm=None):
    varieties = [each for each in VARIETIES if dtype in (None, each.dtype)]
    return [each for each in (*crossed(dtype, warm), *varieties) if each.is_available]
