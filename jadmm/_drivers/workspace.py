"""What one fit leaves for the next on the same loss, as in a user's loop over penalties or starts.

A small fit would otherwise spend half its time padding and centring the same rows again. Nothing
here changes a result.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

from ..losses import Loss
from .compiling import entries
from .padding import SMALL
from .pieces import Leaves, Pieces


class Workspace:
    """The last padded loss, the last forms of a loss, and the last carry."""

    def __init__(self) -> None:
        self._padded: tuple[Hashable, Any] = None, None
        self._forms = weakref.WeakKeyDictionary[Pieces, tuple[Loss, Leaves]]()
        self._carries = weakref.WeakKeyDictionary[Pieces, Leaves]()

    def padded(self, key: Hashable, build: Callable[[], Loss]) -> Loss:
        """The padded loss. The `key` stands for all else on which that depends."""
        if (known := self._padded)[0] != key:
            known = self._padded = key, build()
        return known[1]  # type: ignore[no-any-return]

    def forms(self, pieces: Pieces, loss: Loss, leaves: Leaves) -> Leaves:
        """What `pieces.prepare` gives. As a rule it depends on the loss alone."""
        known = self._forms.get(pieces)
        if known is None or known[0] is not loss or not pieces.keeps_penalty:
            self._forms.clear()
            known = self._forms[pieces] = loss, pieces.prepare(leaves)
        return known[1]

    def take_carry(self, pieces: Pieces, leaves: Leaves) -> Leaves:
        """Any carry for these pieces, since a start reads only its shapes."""
        carry = self._carries.pop(pieces, None)
        self._carries.clear()
        return carry or pieces.unused_carry(leaves)  # type: ignore[no-any-return]

    def leave_carry(self, pieces: Pieces, carry: Leaves) -> None:
        self._carries[pieces] = carry


_last = weakref.WeakKeyDictionary[Loss, Workspace]()


def workspace_for(loss: Loss) -> Workspace:
    """That of the last fit, if it had this loss. It goes with the loss, or when another comes.

    A large loss always gets a new one, and so does one that holds an array which could be changed.
    """
    if (known := _last.get(loss)) is not None:
        return known
    _last.clear()
    immutable = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(loss))
    if not immutable or entries(loss) + loss.size**2 > 2 * SMALL:
        return Workspace()
    return _last.setdefault(loss, Workspace())
