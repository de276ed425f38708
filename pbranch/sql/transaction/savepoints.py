"""Loads and definitions are undone by a rollback, so a working copy keeps step with SQLite's
savepoints."""

from collections.abc import Sequence
from typing import NamedTuple

from pbranch.sql.working_copy.mirror import Mirror, MirrorState


class _Savepoint(NamedTuple):
    name: str | None  # None for the start of the transaction
    reflected: list[MirrorState]
    rewritten: frozenset[int]
    fresh: frozenset[int]


class Savepoints:
    """What each rollback of the open transaction would go back to."""

    def __init__(self, mirrors: Sequence[Mirror]) -> None:
        self._mirrors = mirrors
        self._saved: list[_Savepoint] = []
        # The ids of the tables that the transaction has rewritten, and made anew.
        self.rewritten: frozenset[int] = frozenset()
        self.fresh: frozenset[int] = frozenset()

    def __len__(self) -> int:
        return len(self._saved)

    def begin(self) -> None:
        self._saved = []
        self.add(None)

    def add(self, name: str | None) -> None:
        reflected = [mirror.state for mirror in self._mirrors]
        self._saved.append(_Savepoint(name, reflected, self.rewritten, self.fresh))

    def release(self, name: str) -> None:
        del self._saved[self._find(name) :]

    def roll_back_to(self, name: str | None) -> bool:
        """Tell whether that undid any load or definition."""
        del self._saved[self._find(name) + 1 :]
        _, reflected, self.rewritten, self.fresh = self._saved[-1]
        undone = False
        for mirror, old in zip(self._mirrors, reflected):
            undone = undone or mirror.state is not old
            mirror.state = old
        return undone

    def clear(self) -> None:
        self._saved, self.rewritten, self.fresh = [], frozenset(), frozenset()

    def _find(self, name: str | None) -> int:
        return max(place for place, saved in enumerate(self._saved) if saved.name == name)
