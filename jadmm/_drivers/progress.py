"""A progress bar that compiled code can drive."""

from typing import Any

import jax
from jax import Array

from .._data import inputs


class Bar:
    """Counts epochs on standard error. When off, it adds nothing to the program.

    Compiled code keeps its bar between calls, so tqdm's is opened by the first report of each
    call. Under `vmap` every lane reports, and the bar follows the furthest.
    """

    def __init__(self, on: bool, total: int) -> None:
        self._tqdm = inputs.optional("tqdm.auto", "progress").tqdm if on else None
        self._total = total
        self._open: Any = None

    def update(self, epochs: Array, gap: Array) -> None:
        if self._tqdm:
            jax.debug.callback(self._show, epochs, gap)

    def close(self, gap: Array) -> None:
        if self._tqdm:
            jax.debug.callback(self._close, gap)

    def _show(self, epochs: Array, gap: Array) -> None:
        if self._open is None and self._tqdm:
            self._open = self._tqdm(total=self._total, desc="jadmm", unit="epoch")
        if int(epochs) > self._open.n:
            self._open.set_postfix(gap=f"{float(gap):.1e}", refresh=False)
            self._open.update(int(epochs) - self._open.n)

    def _close(self, gap: Array) -> None:
        if self._open is not None:
            self._open.total = self._open.n
            self._open.set_postfix(gap=f"{float(gap):.1e}", refresh=False)
            self._open.close()
            self._open = None
