"""Remembering the state of each mirror at each of SQLite's savepoints.

A rollback also undoes the table loads and DDL since its savepoint, so the mirrors must go back too.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pbranch.sql.working_copy.mirror import Mirror, MirrorState


class _Savepoint(NamedTuple):
    name: str | None  # None for the start of the transaction
    states: list[MirrorState]


class Savepoints:
    """What each rollback of the open transaction would go back to."""

    def __init__(self, mirrors: Sequence[Mirror]) -> None:
        self._mirrors = mirrors
        self._saved: list[_Savepoint] = []

    def __len__(self) -> int:
        return len(self._saved)

    def begin(self) -> None:
        self._saved = []
        self.add(None)

    def add(self, name: str | None) -> None:
        self._saved.append(_Savepoint(name, [mirror.state for mirror in self._mirrors]))

    def release(self, name: str) -> None:
        del self._saved[self._find(name) :]

    def roll_back_to(self, name: str | None) -> bool:
        """Take the mirrors back to a savepoint. Return whether that undid a load or any DDL."""
        del self._saved[self._find(name) + 1 :]
        undone = list(map(Mirror.roll_back, self._mirrors, self._saved[-1].states))
        return any(undone)

    def is_at_start(self) -> bool:
        """Return whether the mirrors are as they were when the transaction began."""
        first = self._saved[0].states if self._saved else [None]
        return all(mirror.state is state for mirror, state in zip(self._mirrors, first))

    def clear(self) -> None:
        self._saved = []

    def _find(self, name: str | None) -> int:
        return max(place for place, saved in enumerate(self._saved) if saved.name == name)
