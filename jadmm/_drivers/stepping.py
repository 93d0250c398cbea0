"""A job outside any transformation: Python calls the compiled pieces, a slice of epochs at a time.

So a call can be stopped, and no number of lanes needs a new program. The clock sets only the length
of a slice, on which no result depends.
"""

import functools
import math
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._base import device
from .._base.mesh import is_spread
from .._data import inputs
from .._problem import Problem
from .._solution import History, Interrupted, Solution, Status
from ..methods import Method
from . import padding, recovery
from .compiling import compiler_options, entries, kept
from .job import Job
from .lanes import Block, in_rows, with_shared_data
from .log import LONGEST_HISTORY, RUNNING, Earlier, is_final, with_result
from .pieces import SLICE, Pieces, Program, Recipe, Start
from .progress import Bar, Clock
from .workspace import Workspace, workspace_for

# A slice of epochs lasts about this many seconds. A stop waits for its end.
SLICE_SECONDS = 0.25
# The default method's first slice has one epoch for a problem of this many numbers, and more for a
# smaller one. That takes at most about a second.
FIRST_SLICE_ENTRIES = 2**21
STOPPED = np.int32(Status.TIME_LIMIT)


def obstacle(job: Job) -> str | None:
    """Why the job must run as one program although nothing is being traced, if it must."""
    if any(map(is_spread, jax.tree.leaves(job))) or not jax.sharding.get_abstract_mesh().empty:
        return "it runs on several devices, which would each need the same clock"
    if any(
        getattr(jax.config, f"jax_{mode}") for mode in ("debug_nans", "debug_infs", "disable_jit")
    ):
        return "one of JAX's debugging modes is on"
    return None if job.options.epochs else "it takes no epoch"


def stepped(job: Job, time_limit: float | None) -> tuple[Solution, set[str]]:
    """The job's solution, and the rescues that were tried on it."""
    # The transfer guard is for the user's data. These are the counters and flags of the loops.
    with Clock(time_limit) as clock, jax.transfer_guard("allow"):
        stepper = Stepper(job, clock)
        try:
            stepper.solve_blocks()
        except KeyboardInterrupt:
            clock.interrupted = True
        solution = stepper.result()
    if clock.interrupted:
        raise Interrupted(solution)
    assert solution is not None
    return solution, stepper.tried


class Stepper:
    """Solves a job's blocks in turn, and gathers their lanes on the host."""

    def __init__(self, job: Job, clock: Clock) -> None:
        self.n, self.clock, self.tried = job.problem.loss.n, clock, set[str]()
        self.anchor = device.anchor(job)
        job = job.replace(lanes=jax.tree.map(np.asarray, job.lanes))
        self.workspace = Workspace()
        if job.method.is_default and job.options.check is None:
            self.workspace = workspace_for(job.problem.loss)
            job = self._padded(job)
        self.job = job.replace(problem=self._placed(job.problem))
        self.stages, self.count = self.job.stages(), math.prod(job.lanes.shape)
        self.found: Any = None  # a Solution; for a sweep, one with a flat axis of lanes
        self.pace = 1  # the epochs in the next slice
        if job.method.is_default:
            size = (entries(job.problem) + job.problem.loss.dim**2) * math.prod(
                job.options.block.shape
            )
            self.pace = int(np.clip(FIRST_SLICE_ENTRIES / size, 1, SLICE))
        by_lane, on = bool(job.lanes.shape), job.options.progress
        self.epoch_bar = Bar(on and not by_lane, job.options.epochs)
        self.lane_bar = Bar(on and by_lane, self.count, "lane")
        self._pieces: dict[Any, Pieces] = {}

    def solve_blocks(self) -> None:
        job, lanes, block = self.job, self.job.lanes, self.job.options.block
        (F, S, T), last, order = lanes.counts, self.stages[-1], lanes.order()
        problem = self._shared() if block.shape else job.problem
        strengths = order[in_rows(S, block.strengths)]
        penalty_at = functools.cache(lambda k: lanes.at_strength(problem, k).penalty)
        init = job.init if not block.shape and not job.has_own_starts else jax.device_get(job.init)

        for groups in in_rows(F * T, block.groups):
            losses = [lanes.group(problem, group).loss for group in groups]
            loss, start = self._stacked(losses, problem.loss), init
            for own in strengths:
                if self.found is not None and not self.clock.left:
                    return
                numbers = lanes.number(groups[:, None], own[None, :]).reshape(block.shape)
                penalty = self._stacked([*map(penalty_at, own)], problem.penalty)
                if job.init and (block.shape or job.has_own_starts):
                    start = self._starts(init, numbers)
                lanes_problem = problem.replace(loss=loss, penalty=penalty)
                axes = _axes(lanes_problem, problem, block)
                found = self._solve_block(lanes_problem, axes, start, numbers)
                self._recover(found.status, groups, own)
                self.lane_bar.finish(numbers, found.gap)
                if job.is_chained:
                    start = _next_start(start, found, last, block)

    def result(self) -> Solution | None:
        """What has been found, on the device and in the caller's shapes."""
        found, shape = self.found, self.job.lanes.shape
        self.lane_bar.close()
        self.epoch_bar.close(None if found is None or shape else found.gap)
        if found is None:
            return None
        if shape:
            found = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)
        return self._placed(padding.trimmed(found, self.n))

    def _padded(self, job: Job) -> Job:
        leaves, tree = jax.tree.flatten((job.problem, job.method))
        key = tree, tuple(map(jax.typeof, leaves)), self._device, inputs.float_dtype()
        loss = self.workspace.padded(
            key, lambda: self._placed(padding.padded_loss(job.problem, job.method))
        )
        return padding.padded(job, loss)

    def _solve_block(
        self, problem: Problem, axes: Any, saved: Mapping[str, Any], numbers: Any
    ) -> Solution:
        """Takes the stages in turn, and stores the result."""
        job, block = self.job, self.job.options.block
        found = self._stage(problem, axes, self.stages[0], job.tol, saved, None, block)
        for method in self.stages[1:]:
            if (over := is_final(found, job.options.epochs)).all():
                break
            # This is what there is if the next stage has no time, or is interrupted as it compiles.
            stopped = found.replace(status=np.where(over, found.status, STOPPED))
            self._store(stopped, numbers)
            if not self.clock.left:
                return stopped
            found = self._stage(problem, axes, method, job.tol, {}, found, block)
        self._store(found, numbers)
        return found

    def _stage(
        self,
        problem: Problem,
        axes: tuple[str, ...] | None,
        method: Method[Any],
        tol: Any,
        saved: Mapping[str, Any],
        before: Solution | None,
        block: Block,
    ) -> Solution:
        """One method on one block, from the `saved` start or else from the solution `before`."""
        job, options = self.job, self.job.options._replace(block=block)
        earlier = None if before is None else Earlier.of(before, options.epochs)
        given = problem, self.stages[-1], method, tol, job.key, np.int32(options.epochs)
        leaves, tree = jax.tree.flatten(given)
        # A job's blocks all have one shape, but for those that are finished in float64.
        if (pieces := self._pieces.get(own := (id(method), block, problem.loss.dtype))) is None:
            axes = (axes or ()) + ("",) * (len(leaves) - len(axes or ()))
            static = options._replace(epochs=0, progress=False)
            compiler = compiler_options(problem, self.count if block.shape else 1)
            key = tree, tuple(map(jax.typeof, leaves)), axes, static, str(compiler), self._device
            with self.clock.compiling():
                pieces = kept(key, lambda: Pieces(tree, leaves, axes, static, compiler))
            self._pieces[own] = pieces
        data = leaves, self.workspace.forms(pieces, problem.loss, leaves)
        saved, compare = (saved, bool(job.init)) if before is None else (before.state, False)
        start = pieces.start_from(saved, earlier, compare)
        length = min(options.epochs, LONGEST_HISTORY)
        history = np.full((*block.shape, length, 3), np.nan, problem.loss.dtype)
        history = history if earlier is None else earlier.history
        found = self._loop(pieces, data, start, history, tol)
        if before is None:
            return found
        return recovery.by_lane(is_final(before, options.epochs), before, found)

    def _loop(
        self, pieces: Pieces, data: Any, start: Start, history: np.ndarray, tol: Any
    ) -> Solution:
        """The loops of `Search.run`, with a look at the clock after each slice of epochs."""
        with self.clock.compiling():
            advance, begins = pieces.advance_for(data, start), True
            advance.compiled.result()
        carry = self.workspace.take_carry(pieces, data[0])
        epochs, status = np.asarray(start.earlier.epochs), np.asarray(start.earlier.status)
        while (status == RUNNING).any():
            more = True
            while more:
                begun, count = time.perf_counter(), self.pace if self.clock.left else 1
                carry, found = advance(*data, carry, start, np.bool_(begins), np.int32(count))
                first, (epochs, needed, rows), begins = epochs, map(np.asarray, found), False
                for lane in np.ndindex(epochs.shape):
                    places = np.minimum(
                        np.arange(int(first[lane]), int(epochs[lane])), history.shape[-2] - 1
                    )
                    history[lane][places] = rows[lane][: len(places)]
                if taken := (epochs - first).max():
                    self.epoch_bar.update(epochs, rows[..., taken - 1, 1])
                    each = (time.perf_counter() - begun) / taken
                    self.pace = int(min(max(SLICE_SECONDS / each, 1), SLICE))
                more = bool(needed.any() and self.clock.left)
            carry, solution = pieces.judge(data, carry, stop=not self.clock.left)
            status = np.asarray(solution.status)
            if not self.clock.left:
                # A search goes on past its proof for the polish, and a run is never RUNNING.
                proven = (status == RUNNING) & (np.asarray(solution.gap) <= np.asarray(tol))
                unfinished = (status == RUNNING) | (needed & (status == Status.MAX_EPOCHS))
                status = np.where(unfinished, STOPPED, status)
                status = np.where(proven, np.int32(Status.CONVERGED), status)
        self.workspace.leave_carry(pieces, carry)
        solution = solution.replace(
            status=status, epochs=epochs, history=History(*np.moveaxis(history, -1, 0))
        )
        return with_result(solution, solution.objective, solution.gap)

    def _recover(self, status: Any, groups: np.ndarray, strengths: np.ndarray) -> None:
        """Finishes in float64 each lane of the block that has stalled in float32."""
        job, lanes = self.job, self.job.lanes
        stalled = np.reshape(status == Status.STALLED, (len(groups), len(strengths)))
        if not stalled.any() or not recovery.can_widen(job.problem, job.method, job.tol):
            return

        def go_on(problem: Problem, tol: Any, before: Solution) -> Solution:
            return self._stage(problem, None, self.stages[-1], tol, {}, before, Block())

        for group, strength in {(groups[g], strengths[s]) for g, s in np.argwhere(stalled)}:
            if not self.clock.left:
                return
            problem = lanes.at_strength(lanes.group(job.problem, group), strength)
            number = lanes.number(group, strength)
            found = self.found[number] if lanes.shape else self.found
            if is_final(found, job.options.epochs):  # it stalled in its last epoch
                continue
            self._store(recovery.finish_in_float64(problem, found, job.tol, go_on), number)
            self.tried.add(recovery.FLOAT64)

    def _store(self, found: Solution, numbers: Any) -> None:
        if not self.job.lanes.shape:
            self.found = found
            return

        def never_begun(leaf: Any) -> np.ndarray:
            shape = self.count, *leaf.shape[np.ndim(numbers) :]
            return np.full(shape, np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype)

        if self.found is None:
            blank = jax.tree.map(never_begun, found)
            blank.status[:], blank.gap[:] = Status.TIME_LIMIT, np.inf
            self.found = blank
        for every, own in zip(jax.tree.leaves(self.found), jax.tree.leaves(found), strict=True):
            every[numbers] = own

    def _starts(self, init: Mapping[str, Any], numbers: np.ndarray) -> dict[str, Any]:
        """The part of the user's `init` for the lanes with these numbers."""
        if not self.job.has_own_starts:
            return {name: np.broadcast_to(a, numbers.shape + a.shape) for name, a in init.items()}
        rank = len(self.job.lanes.shape)
        return {name: a.reshape(self.count, *a.shape[rank:])[numbers] for name, a in init.items()}

    def _shared(self) -> Problem:
        """The problem with X in the form that the lanes of a block share."""
        leaves, tree = jax.tree.flatten((self.job.problem, self.job.lanes.mean_weights()))

        def build() -> tuple[Program, Recipe]:
            def new_leaves(leaves: Any) -> Any:
                problem, weights = jax.tree.unflatten(tree, leaves)
                shared = with_shared_data(problem, weights, self.stages, False, True)
                return recipe.new_leaves(shared, leaves)

            recipe = Recipe()
            program = Program(new_leaves, leaves, options=None)
            program.compiled.result()
            return program, recipe

        with self.clock.compiling():
            needs = tuple((method.centres, method.reads_columns) for method in self.stages)
            key = tree, tuple(map(jax.typeof, leaves)), needs, self._device
            program, recipe = kept(key, build)
        return recipe.tree(leaves, program(leaves))

    def _stacked(self, parts: list[Any], original: Any) -> Any:
        """The parts as one record. Only the arrays that are not the `original`'s gain an axis."""
        if parts[0] is original:
            return original
        shared = set(map(id, jax.tree.leaves(original)))

        def leaf(*own: Any) -> Any:
            return own[0] if len(own) == 1 or id(own[0]) in shared else np.stack(own)

        return self._placed(jax.tree.map(leaf, *parts))

    def _placed(self, tree: Any) -> Any:
        """The tree with its NumPy arrays moved to the job's device."""
        leaves, structure = jax.tree.flatten(tree)
        places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)]
        if not places:
            return tree
        moved = inputs.beside(self.anchor, [leaves[k] for k in places])
        for k, leaf in zip(places, moved, strict=True):
            leaves[k] = leaf
        return jax.tree.unflatten(structure, leaves)

    @property
    def _device(self) -> Any:
        return None if self.anchor is None else self.anchor.device


def _axes(stacked: Problem, original: Problem, block: Block) -> tuple[str, ...] | None:
    """For each leaf of a block's problem, the name of the axis that it has gained, if any."""
    if not block.shape:
        return None
    shared = set(map(id, jax.tree.leaves(original)))
    by_group = set(map(id, jax.tree.leaves(stacked.loss)))
    names = "strengths" * (block.strengths > 1), "groups" * (block.groups > 1)
    leaves = jax.tree.leaves(stacked)
    return tuple("" if id(leaf) in shared else names[id(leaf) in by_group] for leaf in leaves)


def _next_start(
    start: Mapping[str, Any], found: Solution, method: Method[Any], block: Block
) -> Mapping[str, Any]:
    """For each group, the state of its weakest lane that converged, or else the same start."""
    state, converged = method.warm_start(dict(found.state)), np.asarray(found.converged)
    if not block.shape:
        return state if converged else start
    converged = converged.reshape(block.groups, block.strengths)
    last, some = block.strengths - 1 - converged[:, ::-1].argmax(axis=1), converged.any(axis=1)
    if not (start or some.all()):
        return start

    def chosen(name: str) -> np.ndarray:
        values = np.asarray(state[name])
        by_group = values.reshape(converged.shape + values.shape[len(block.shape) :])
        new = np.repeat(by_group[np.arange(block.groups), last][:, None], block.strengths, 1)
        if start:
            new[~some] = start[name].reshape(by_group.shape)[~some]
        return new.reshape(values.shape)

    return {name: chosen(name) for name in state}
