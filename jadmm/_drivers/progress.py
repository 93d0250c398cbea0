"""A progress bar that compiled code can drive."""

import threading
from typing import Any

import jax
import numpy as np
from jax import Array

from .._data import inputs


class Bar:
    """Counts epochs or lanes on standard error. When off, it adds nothing to the program.

    Compiled code keeps its bar between calls, so tqdm's is opened by the first report of each
    call. Under `vmap` every lane reports, and a bar of epochs follows the furthest.
    """

    def __init__(self, on: bool, total: int, unit: str = "epoch") -> None:
        self._tqdm = inputs.optional("tqdm.auto", "progress").tqdm if on else None
        self._options = {"total": total, "desc": "jadmm", "unit": unit}
        self._open: Any = None
        self._finished: set[int] = set()
        self._lock = threading.Lock()

    def update(self, epochs: Array, gap: Array) -> None:
        if self._tqdm:
            jax.debug.callback(self._show, epochs, gap)

    def finish(self, lanes: Array, gaps: Array) -> None:
        """Counts the lanes with these numbers, each once, and closes the bar after the last."""
        if self._tqdm:
            jax.debug.callback(self._count, lanes, gaps)

    def close(self, gap: Array) -> None:
        if self._tqdm:
            jax.debug.callback(self._close, gap)

    def _count(self, lanes: Array, gaps: Array) -> None:
        with self._lock:  # callbacks have no order, and may come from several threads
            self._finished.update(np.asarray(lanes).tolist())
            self._show(len(self._finished), np.max(np.asarray(gaps)))
            if len(self._finished) == self._options["total"]:
                self._close(np.max(np.asarray(gaps)))

    def _show(self, count: Any, gap: Any) -> None:
        if self._open is None and self._tqdm:
            self._open = self._tqdm(**self._options)
        if int(count) > self._open.n:
            self._open.set_postfix(gap=f"{float(gap):.1e}", refresh=False)
            self._open.update(int(count) - self._open.n)

    def _close(self, gap: Any) -> None:
        if self._open is not None:
            self._open.total = self._open.n
            self._open.set_postfix(gap=f"{float(gap):.1e}", refresh=False)
            self._open.close()
            self._open, self._finished = None, set()
