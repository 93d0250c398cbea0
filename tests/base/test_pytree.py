"""Records in every style that a user may write, and functions as pytrees."""

import copy
import dataclasses
import enum
import functools
import gc
import inspect
import pickle
import weakref
from collections.abc import Callable
from typing import Annotated as Noted
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import losses, operators, penalties
from jadmm._base.pytree import Function, Pytree

pytestmark = pytest.mark.core


class Scaling(Pytree):
    def apply(self, x):
        assert self.mode == "head"
        return self.weight * self.function(x[: self.size])


class Annotated(Scaling):
    weight: float
    size: int = 2
    function: Callable[[jax.Array], jax.Array] = jnp.sum
    mode: "str" = "head"


class OwnInit(Scaling):
    def __init__(self, weight):
        super().__init__()
        self.weight = 1.0
        self.weight, self.size, self.function, self.mode = weight, np.int64(2), jnp.sum, "head"


class Inherited(OwnInit):
    @functools.cached_property
    def doubled(self):
        return 2 * self.weight


def decorated(**options):
    @dataclasses.dataclass(**options)
    class Decorated(Scaling):
        weight: jax.Array
        size: np.ndarray | int = jadmm.static(default=2)  # noqa: RUF009
        function: object = dataclasses.field(default_factory=lambda: jnp.sum)
        mode: str = "HEAD"

        def __post_init__(self):
            object.__setattr__(self, "mode", self.mode.lower())

    return Decorated


STYLES = {
    "annotated": Annotated,
    "own init": OwnInit,
    "inherited": Inherited,
    "dataclass": decorated(),
    "frozen dataclass": decorated(frozen=True),
    "slots": decorated(slots=True),
}


@pytest.mark.parametrize("style", STYLES)
def test_floats_are_leaves_and_the_rest_is_structure(style):
    node, x = STYLES[style](3.0), np.array([1.0, 2.0, 4.0])
    getattr(node, "doubled", None)
    assert next(iter(inspect.signature(STYLES[style]).parameters)) == "weight"
    assert jax.tree.leaves(node) == [3.0]
    apply = jax.jit(lambda node: node.apply(x))
    assert apply(node) == 9 and apply(node.replace(weight=2.0)) == 6
    assert apply(node.replace(size=3)) == 21
    assert jax.grad(apply)(node).weight == 3
    lanes, axes = jax.tree.map(lambda w: w * jnp.arange(2.0), node), jax.tree.map(lambda _: 0, node)
    assert jax.vmap(apply, (axes,))(lanes).tolist() == [0, 9]
    with pytest.raises(dataclasses.FrozenInstanceError):
        node.weight = 1.0


Size = int
Mode = enum.Enum("Mode", "head tail")


@pytest.mark.parametrize(
    ("annotation", "value", "is_leaf"),
    [
        (int | None, 2, False),
        (tuple[int, ...], (2, 3), False),
        (Noted[int, "how many"], 2, False),
        (Literal[1, 2], 2, False),
        (Mode, Mode.head, False),
        ("Size", 2, False),
        ("'Optional[Size]'", 2, False),
        ("Callable[[Local], hidden.Type[3]] | None", abs, False),
        ("t.Sequence[int]", (2,), False),
        (object, 2.0, True),
        (float, 2, True),
        (jax.Array | int, 2, True),
        (Noted[float, "not a Callable"], 2, True),
        ("Local | None", 2, True),
        ("any words at all", 2, True),
    ],
)
def test_an_annotation_is_read_as_a_type(annotation, value, is_leaf):
    own = type(Pytree)
    base = own(
        "Base", (Pytree,), {"__annotations__": {"field": annotation}, "__module__": __name__}
    )
    for cls in (base, own("Elsewhere", (base,), {"__module__": "jadmm"})):
        assert bool(jax.tree.leaves(cls(value))) == is_leaf


def test_a_field_that_hides_a_method_is_refused():
    class Shift(operators.Operator):
        def __init__(self, steps):
            self.T = steps

        def matvec(self, x):
            return x

    with pytest.raises(TypeError, match=r"'T' of Shift hides Operator.T"):
        Shift(5)
    with pytest.raises(TypeError, match=r"'project' of Plan hides Penalty.project"):

        class Plan(penalties.Penalty):
            project: str


def with_slope(slope):
    identity = jax.custom_jvp(lambda t: t)
    identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return identity


def with_backward_slope(slope):
    identity = jax.custom_vjp(lambda t: t)
    identity.defvjp(lambda t: (t, None), lambda _, g: (slope * g,))
    return identity


MAKERS = {
    "literal": lambda k: lambda t: k * jax.nn.softplus(t),
    "parameter": lambda k: lambda t: t ** int(k),
    "inner jit": lambda k: jax.jit(lambda t: (t * np.full(3, k)).sum()),
    "loop": lambda k: lambda t: jax.lax.fori_loop(0, 2, lambda _, t: k * t, t),
    "custom_jvp": with_slope,
    "custom_vjp": with_backward_slope,
}


@pytest.mark.parametrize("kind", MAKERS)
def test_functions_are_equal_when_they_compute_the_same(kind):
    first, again, other = (
        jax.tree.structure(Function.of(MAKERS[kind](k)).hoisted(1.0)) for k in (2.0, 2.0, 3.0)
    )
    assert first == again and first != other


def test_a_function_is_used_as_it_is_now_and_its_arrays_do_not_recompile():
    weights, traces = np.array([1.0, 2.0]), []

    @jax.jit
    def apply(function):
        traces.append(None)
        return function(jnp.ones(2))

    before = Function.of(lambda x: weights @ x).hoisted(np.ones(2))
    weights[0] = 5
    after = Function.of(lambda x: weights @ x).hoisted(np.ones(2))
    assert (apply(before), apply(after), len(traces)) == (3, 7, 1)


def test_every_function_that_a_user_passes_is_compared_by_what_it_computes():
    def parts(k):
        loss = losses.linear_model(lambda t, y: (t - k * y) ** 2, np.eye(2), [1.0, 2.0])
        ridge = penalties.custom(lambda y: k * y @ y / 2, lambda v, step: v / (1 + k * step))
        return [
            loss,
            losses.finite_sum(lambda x, row: (x @ row - k) ** 2, np.eye(2), 2),
            jadmm.Problem(loss, ridge).penalty,
            operators.from_function(lambda x: k * x, (2, 2)),
            jadmm.methods.stoc(step_size=lambda count: k / (1 + count)),
        ]

    for first, again, other in zip(*map(parts, (2.0, 2.0, 3.0)), strict=True):
        assert jax.tree.structure(first) == jax.tree.structure(again) != jax.tree.structure(other)


def half_square(t, target):
    return (t - target) ** 2 / 2


def test_a_loss_with_a_named_function_can_be_pickled():
    loss = pickle.loads(pickle.dumps(losses.linear_model(half_square, np.eye(2), [1.0, 3.0])))
    assert loss.value([0.0, 0.0]) == 2.5


@pytest.mark.slow
def test_a_function_that_is_given_under_an_explicit_mesh():
    with jax.set_mesh(jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Explicit,))):
        points, shift = jax.device_put(np.eye(2), jax.P("rows")), jnp.arange(2.0)
        loss = losses.finite_sum(lambda x, point: jnp.sum((x - point - shift) ** 2), points, 2)
        solution = jadmm.solve(jadmm.Problem(loss, penalties.l1(0.2)))
    np.testing.assert_allclose(solution.x, [0.4, 1.4], atol=1e-3)


X, Y = np.arange(18.0).reshape(6, 3) % 5, np.arange(6.0)


def product(M, x):
    return M @ x


CLOSURES = {
    "lambda": lambda M: lambda x: M @ x,
    "partial": lambda M: functools.partial(product, M),
    "pytree": lambda M: jax.tree_util.Partial(product, M),
}


@pytest.fixture
def quick_collections():
    """Hides the objects of earlier tests from `gc.collect`, which would spend seconds on them."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.usefixtures("quick_collections")
@pytest.mark.parametrize("array", [jnp.array, np.array])
@pytest.mark.parametrize("kind", CLOSURES)
def test_a_compiled_program_does_not_keep_its_closure_alive(kind, array):
    def use():
        M = array(X)
        loss = losses.squared(operators.from_function(CLOSURES[kind](M), X.shape), Y)
        assert value(loss) == pytest.approx(((X.sum(axis=1) - Y) ** 2).mean() / 2)
        return weakref.ref(M)

    matrix = use()
    gc.collect()
    assert matrix() is None


@jax.jit
def value(loss):
    return loss.value(jnp.ones(3))


@pytest.mark.usefixtures("quick_collections")
@pytest.mark.parametrize("kind", ["partial", "pytree"])
def test_a_closure_can_be_pickled_after_an_equal_one_is_gone(kind):
    for factor in (1.0, 2.0):
        loss = losses.squared(operators.from_function(CLOSURES[kind](factor * X), X.shape), Y)
        gc.collect()
        for _ in range(2):
            loss = pickle.loads(pickle.dumps(copy.deepcopy(loss)))
            gc.collect()
        assert value(loss) == pytest.approx(((factor * X.sum(axis=1) - Y) ** 2).mean() / 2)
        del loss
        gc.collect()
