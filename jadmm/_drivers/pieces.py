"""A loop's steps as separate compiled programs, which Python calls in turn on a block of lanes.

Everything that changes from call to call is an argument: the start, the limit on the epochs and the
length of a slice. So one set of programs serves every fit of a problem's shape. They take and give
flat lists of arrays, because rebuilding records would cost a small solve more than its arithmetic.
"""

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from .._base import control
from .._base.pytree import choose, full_precision
from .._problem import Point
from ..methods._base import Given
from .compiling import by_part
from .fixed_epochs import FixedEpochs
from .forms import cold_start, forms_of, with_placeholders, without_worse_start
from .job import Options
from .log import RUNNING, Earlier, Settings
from .progress import Bar
from .search import Search

Leaves = list[Any]
# The most epochs in one call.
SLICE = 64


class Program:
    """A function that is traced at once, and compiles on a thread while the next is traced."""

    def __init__(self, function: Callable[..., Any], *args: Any, options: Any) -> None:
        lowered = jax.jit(full_precision(function)).lower(*args)
        self.results = jax.tree.map(
            lambda r: jax.ShapeDtypeStruct(r.shape, r.dtype), lowered.out_info
        )
        worker = ThreadPoolExecutor(1)
        self.compiled: Future[Any] = worker.submit(lowered.compile, options)
        worker.shutdown(wait=False)

    def __call__(self, *args: Any) -> Any:
        return self.compiled.result()(*args)


class Recipe:
    """How to rebuild a traced tree from the arrays that a program was given and those that it made.

    A program would return a copy of any argument that it only passes on, such as X.
    """

    def new_leaves(self, tree: Any, given: Leaves | None = None) -> Leaves:
        given = given or []
        leaves, self._structure = jax.tree.flatten(tree)
        known = {id(leaf): k for k, leaf in enumerate(given)}
        new = list({id(leaf): leaf for leaf in leaves if id(leaf) not in known}.values())
        known |= {id(leaf): len(given) + k for k, leaf in enumerate(new)}
        self._places = [known[id(leaf)] for leaf in leaves]
        return new

    def tree(self, given: Leaves, new: Leaves) -> Any:
        every = [*given, *new]
        return jax.tree.unflatten(self._structure, [every[k] for k in self._places])


class Start(NamedTuple):
    """Where a block begins. Each array of `saved` and `earlier` has the block's axes."""

    saved: Mapping[str, Any]
    earlier: Earlier
    given: Given
    compare: Any  # whether a start that is worse than the cold one is dropped


class Slice(NamedTuple):
    """What Python reads after some epochs."""

    epochs: Any
    more: Any  # whether the lane needs another epoch before it is judged
    rows: Any  # (SLICE, 3): the history of these epochs


class Pieces:
    """The programs for one method, on blocks of one shape.

    `leaves` are those of (problem, the method that prepares it, the method, tol, key, max_epochs),
    whose structure is `tree`. `axes` says for each whether it has a leading axis of "groups", of
    "strengths", or neither.
    """

    def __init__(
        self, tree: Any, leaves: Leaves, axes: tuple[str, ...], options: Options, compiler: Any
    ) -> None:
        self._tree, self._axes, self._options = tree, axes, options
        self._carry: Any = None  # its structure
        self._forms, self._judged = Recipe(), Recipe()
        self._for_epochs, for_others = by_part(compiler)
        self._program = functools.partial(Program, options=for_others)
        self.prepare = self._program(self._prepare, leaves)
        data = leaves, self.prepare.results
        cold = jax.eval_shape(full_precision(self._lifted(self._cold)), *data, ())
        self.blank = {name: np.zeros(a.shape, a.dtype) for name, a in cold.items()}
        self._begin, self._advances = jax.jit(self._start), dict[Any, Program]()
        start = self.start_from({}, None, False)
        carry = jax.eval_shape(full_precision(self._begin), *data, start)
        self.unused_carry = self._program(lambda _: jax.tree.map(jnp.zeros_like, carry), leaves)
        # The epochs come first, so that their optimiser runs while the test is being traced.
        advance = self.advance_for(data, start)
        self._test = self._program(self._judge, *data, self.unused_carry.results, np.False_)
        for program in (advance, self._test, self.unused_carry, self.prepare):
            program.compiled.result()

    def start_from(self, saved: Mapping[str, Any], earlier: Earlier | None, compare: bool) -> Start:
        """Where a block begins. Placeholders give all usual starts the same structure."""
        shape, dtype = self._options.block.shape, self.blank["x"].dtype
        arrays, flags = with_placeholders(self.blank, saved)
        # A method decides for itself what it can use of an incomplete state.
        if not flags.rest and (saved.keys() - Point._fields) & self.blank.keys():
            arrays, flags = dict(saved), flags._replace(rest=True)
        zero = np.zeros(shape, np.int32)
        earlier = earlier or Earlier(zero, zero.astype(dtype), zero + np.int32(RUNNING), None)
        return Start(
            arrays, earlier._replace(history=None), Given(*map(np.bool_, flags)), np.bool_(compare)
        )

    def advance_for(self, data: tuple[Leaves, Leaves], start: Start) -> Program:
        """The program of (*data, carry, start, begins, count), which takes up to `count` epochs.

        If it `begins`, it goes from the start, and the carry gives only its shapes.
        """
        key = frozenset((name, a.shape, a.dtype) for name, a in start.saved.items())
        if key not in self._advances:
            given = self.unused_carry.results, start, np.False_, np.int32(0)
            self._advances[key] = Program(self._advance, *data, *given, options=self._for_epochs)
        return self._advances[key]

    def judge(self, data: tuple[Leaves, Leaves], carry: Leaves, stop: bool) -> tuple[Leaves, Any]:
        """The carry after the polish and the test, and the solution, whose history is empty."""
        return self._judged.tree(carry, self._test(*data, carry, np.bool_(stop)))

    # The methods below are traced.

    def _prepare(self, leaves: Leaves) -> Leaves:
        def of_group(leaves: Leaves) -> tuple[Leaves, Leaves]:
            one = [
                a[0] if axis == "strengths" else a
                for a, axis in zip(leaves, self._axes, strict=True)
            ]
            problem, method, *_ = jax.tree.unflatten(self._tree, one)
            forms = forms_of(problem, method, differentiated=False)
            self.keeps_penalty = forms.prepared.penalty is problem.penalty
            new = self._forms.new_leaves(forms, one)
            self._by_group = _batched(new)
            pairs = list(zip(new, self._by_group, strict=True))
            return [a for a, own in pairs if own], [a for a, own in pairs if not own]

        if self._options.block.groups > 1:
            of_group = jax.vmap(of_group, (self._in_axes("groups"),), (0, None))
        own, shared = map(iter, of_group(leaves))
        return [next(own if flag else shared) for flag in self._by_group]

    def _in_axes(self, name: str) -> list[int | None]:
        return [0 if axis == name else None for axis in self._axes]

    def _lifted(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """`step(loop, key, own)` for each lane, as a function of (leaves, forms, own)."""
        block, check = self._options.block, self._options.check

        def lane(leaves: Leaves, new: Leaves, own: Any) -> Any:
            _, _, method, tol, key, max_epochs = jax.tree.unflatten(self._tree, leaves)
            forms = self._forms.tree(leaves, new)
            settings = Settings(max_epochs, 0, self._options.polish, Bar(), block.pooled_axes)
            if check is None:
                return step(Search(forms, method, tol, settings), key, own)
            return step(FixedEpochs(forms, method, check, settings), key, own)

        if block.strengths > 1:
            lane = jax.vmap(lane, (self._in_axes("strengths"), None, 0), axis_name="strengths")
        if block.groups > 1:
            by_group = [0 if flag else None for flag in self._by_group]
            lane = jax.vmap(lane, (self._in_axes("groups"), by_group, 0), axis_name="groups")
        return lane

    @staticmethod
    def _cold(loop: Any, key: Array, _: Any) -> dict[str, Array]:
        return cold_start(loop.method, loop.prepared, key)

    def _start(self, leaves: Leaves, forms: Leaves, start: Start) -> Leaves:
        def step(loop: Any, key: Array, own: Any) -> Any:
            saved, earlier = own

            def compared() -> dict[str, Array]:
                better = without_worse_start(loop.prepared, saved, self._cold(loop, key, None))
                return {name: better[name].astype(values.dtype) for name, values in saved.items()}

            if self._options.check is None:
                saved = control.cond(start.compare, compared, lambda: saved)
            earlier = earlier._replace(history=jnp.zeros((0, 3), earlier.passes.dtype))
            return loop.start(key, saved, earlier, start.given)

        first = self._lifted(step)(leaves, forms, (start.saved, start.earlier))
        carry, self._carry = jax.tree.flatten(first)
        return carry

    def _advance(
        self,
        leaves: Leaves,
        forms: Leaves,
        carry: Leaves,
        start: Start,
        begins: Array,
        count: Array,
    ) -> tuple[Leaves, Slice]:
        # The loop's trips are counted, not the lanes' epochs, so a block's lanes stay in step.
        def step(loop: Any, key: Array, own: Any) -> Any:
            old, tests = own
            rows = jnp.zeros((SLICE, 3), old.log.history.dtype)
            _, new = control.while_loop(
                lambda carry: (carry[0] < count) & loop.needs_epoch(carry[1], tests),
                lambda carry: (carry[0] + 1, loop.epoch(carry[1], tests)),
                (
                    np.int32(0),
                    old._replace(log=old.log._replace(history=rows, first=old.log.epochs)),
                ),
            )
            found = Slice(new.log.epochs, loop.needs_epoch(new, tests), new.log.history)
            log = new.log._replace(history=old.log.history, first=None)
            return (new._replace(log=log), tests), found

        carry = control.cond(begins, lambda: self._begin(leaves, forms, start), lambda: carry)
        new, found = self._lifted(step)(leaves, forms, self._carry.unflatten(carry))
        return jax.tree.leaves(new), found

    def _judge(self, leaves: Leaves, forms: Leaves, carry: Leaves, stop: Array) -> Leaves:
        def step(loop: Any, key: Array, old: Any) -> Any:
            new = loop.judge(*old, stop)
            if self._options.block.shape and old[1] is not None:
                new = choose(old[1].status == RUNNING, new, old)
            return new, loop.solution(*new)

        new, found = self._lifted(step)(leaves, forms, self._carry.unflatten(carry))
        return self._judged.new_leaves((jax.tree.leaves(new), found), carry)


def _batched(leaves: Leaves) -> list[bool]:
    """Which of the leaves differ among the lanes of an enclosing `vmap`."""
    flags = [False] * len(leaves)

    @custom_vmap
    def probe(leaves: Leaves) -> Array:
        return jnp.zeros(())

    @probe.def_vmap
    def record(size: int, batched: Any, leaves: Leaves) -> tuple[Array, bool]:
        flags[:] = batched[0]
        return jnp.zeros(()), False

    probe(leaves)
    return flags
