"""What a user sees and controls of a long call: the progress bar, the time limit and Ctrl-C."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np

from .._base.pytree import is_traced
from .._data import inputs


class Bar:
    """Counts epochs or lanes on standard error. When off, it adds nothing to a program.

    Python or compiled code may report to it. Compiled code keeps its bar between calls, so tqdm's
    is opened by the first report of each call. Under `vmap` every lane reports, and a bar of epochs
    follows the furthest.
    """

    def __init__(self, on: bool = False, total: int = 0, unit: str = "epoch") -> None:
        self._tqdm = inputs.optional("tqdm.auto", "progress").tqdm if on else None
        self._options = {"total": total, "desc": "jadmm", "unit": unit}
        self._open: Any = None
        self._finished: set[int] = set()
        self._lock = threading.Lock()

    def update(self, epochs: Any, gap: Any) -> None:
        self._report(self._show, epochs, gap)

    def finish(self, lanes: Any, gaps: Any) -> None:
        """Counts the lanes with these numbers, each once, and closes the bar after the last."""
        self._report(self._count, lanes, gaps)

    def close(self, gap: Any = None) -> None:
        self._report(self._close, gap)

    def _report(self, action: Callable[..., None], *values: Any) -> None:
        if self._tqdm and is_traced(values):
            jax.debug.callback(action, *values)
        elif self._tqdm:
            action(*values)

    def _count(self, lanes: Any, gaps: Any) -> None:
        with self._lock:  # callbacks have no order, and may come from several threads
            self._finished.update(np.ravel(lanes).tolist())
            self._show(len(self._finished), np.max(np.asarray(gaps)))
            if len(self._finished) == self._options["total"]:
                self._close(None)

    def _show(self, count: Any, gap: Any) -> None:
        if self._open is None and self._tqdm:
            self._open = self._tqdm(**self._options)
        if int(count) > self._open.n:
            self._open.set_postfix(gap=f"{float(gap):.1e}", refresh=False)
            self._open.update(int(count) - self._open.n)

    def _close(self, gap: Any) -> None:
        """With a `gap`, the work has ended before the total, which was only a limit."""
        if self._open is not None:
            if gap is not None:
                self._open.total = self._open.n
                self._open.set_postfix(gap=f"{float(gap):.1e}", refresh=False)
            self._open.close()
            self._open, self._finished = None, set()


class Clock:
    """Says when a call must stop: at its time limit, or once the user has pressed Ctrl-C.

    Inside its `with` block, a first Ctrl-C only sets `interrupted`, so that the work can end on a
    point that has been judged. A handler that the user has installed is left in place.
    """

    def __init__(self, time_limit: float | None) -> None:
        self.interrupted = False
        self._end = np.inf if time_limit is None else time.perf_counter() + time_limit
        self._compiling = self._handles = False

    def __enter__(self) -> Self:
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        self._handles = usual and threading.current_thread() is threading.main_thread()
        if self._handles:
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: Any) -> None:
        if self._handles:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _interrupt(self, *_: Any) -> None:
        at_once, self.interrupted = self.interrupted or self._compiling, True
        if at_once:
            raise KeyboardInterrupt

    @property
    def left(self) -> float:
        """The seconds of solving that remain."""
        return 0.0 if self.interrupted else max(self._end - time.perf_counter(), 0.0)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Time inside this block does not count, and Ctrl-C ends it at once."""
        begun, self._compiling = time.perf_counter(), True
        try:
            yield
        finally:
            self._compiling, self._end = False, self._end + time.perf_counter() - begun
