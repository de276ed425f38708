"""Commits, and the walks of their graph. No walk recurses, so history may be of any depth."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from heapq import heappop, heappush
from typing import TypeAlias

from msgspec import Struct
from msgspec.structs import astuple

from pbranch.model.snapshot import SnapshotValue
from persistence.format import NAME_SIZE

Moves: TypeAlias = dict[int, dict[int, int | None]]
"""By table id, the new number of each row that a merge renumbered, under its old number.

None in place of the new number says that another row took the old number.
"""


class CommitInfo(Struct, frozen=True, array_like=True):
    """What a commit records besides its snapshot and its parents."""

    message: str
    author: str
    time: int  # microseconds since 1970, UTC
    # The time, raised if need be above every parent's generation. So a walk in descending order of
    # generation meets children before their parents whatever the clocks said, and can stop early.
    generation: int
    renumbered: tuple[Moves, ...] = ()  # only in format 2: by parent, the rows that a merge moved

    def stored(self) -> tuple[object, ...]:
        """Return the fields to encode.

        An empty `renumbered` is left out, so that a commit's digest does not depend on an unused
        field.
        """
        return astuple(self) if self.renumbered else astuple(self)[:-1]


class CommitValue(Struct, frozen=True):
    """A commit as an immutable value."""

    id: bytes  # random: making a commit must not need its rows hashed
    parents: tuple[bytes, ...]  # the first is where the branch stood before
    snapshot: SnapshotValue
    info: CommitInfo


Lookup: TypeAlias = Callable[[bytes], CommitValue]
"""A function that returns the commit with a given id."""


def new_commit(
    parents: Sequence[CommitValue],
    snapshot: SnapshotValue,
    message: str,
    author: str,
) -> CommitValue:
    """Make a commit with a random id and the current time. It is not yet part of any state."""
    now = time.time_ns() // 1000
    generation = max([now, *(parent.info.generation + 1 for parent in parents)])
    info = CommitInfo(message, author, now, generation)
    return CommitValue(os.urandom(NAME_SIZE), tuple([p.id for p in parents]), snapshot, info)


class Walk:
    """A queue of commits that yields each commit once, highest generation first.

    The caller steers the walk, by calling `add` with the parents that it wants to visit. No commit
    then comes before one of its descendants. The walk ends early once all the commits left in it
    were made before the time `since`.
    """

    def __init__(self, lookup: Lookup, start: Iterable[bytes], since: int | None = None) -> None:
        self._lookup = lookup
        self._since = since
        self._seen: set[bytes] = set()
        self._heap: list[tuple[int, bytes, CommitValue]] = []
        self.add(start)

    def add(self, ids: Iterable[bytes]) -> None:
        for id in ids:
            if id not in self._seen:
                self._seen.add(id)
                commit = self._lookup(id)
                heappush(self._heap, (-commit.info.generation, id, commit))

    def __iter__(self) -> Iterator[CommitValue]:
        while self._heap and (self._since is None or -self._heap[0][0] >= self._since):
            yield heappop(self._heap)[2]


def ancestry(lookup: Lookup, head: bytes, since: int | None = None) -> Iterator[CommitValue]:
    """Yield a commit and its ancestors, newest first. `since` is as for `Walk`."""
    walk = Walk(lookup, [head], since)
    for commit in walk:
        yield commit
        walk.add(commit.parents)


def is_ancestor(lookup: Lookup, ancestor: CommitValue, head: bytes) -> bool:
    """Tell whether `ancestor` is the commit `head` or one of its ancestors."""
    for commit in ancestry(lookup, head):
        if commit.id == ancestor.id or commit.info.generation < ancestor.info.generation:
            return commit.id == ancestor.id
    return False


def commits_only_in(
    lookup: Lookup, heads: Iterable[bytes], others: Iterable[bytes]
) -> list[CommitValue]:
    """Return the commits that are reachable from `heads` but not from `others`, newest first.

    O(commits since the oldest commit returned).
    """
    excluded = set(others)
    hopeful = set(heads) - excluded  # unvisited commits that may yet be in the result
    walk, found = Walk(lookup, [*hopeful, *excluded] if hopeful else ()), []
    for commit in walk:
        if commit.id in excluded:
            excluded.update(commit.parents)
            hopeful.difference_update(commit.parents)
        else:
            found.append(commit)
            hopeful.discard(commit.id)
            hopeful.update(id for id in commit.parents if id not in excluded)
        if not hopeful:
            break
        walk.add(commit.parents)
    return found


def fork_base(lookup: Lookup, a: CommitValue, b: CommitValue) -> CommitValue:
    """Return the nearest common ancestor along first parents. O(commits since that ancestor)."""
    while a.id != b.id:
        if a.info.generation < b.info.generation:
            a, b = b, a
        a = lookup(a.parents[0])
    return a


def merge_bases(
    lookup: Lookup, ours: Sequence[bytes], theirs: Sequence[bytes]
) -> list[CommitValue]:
    """Return the merge bases: the common ancestors that have no common ancestor as a descendant.

    O(commits since those bases).
    """
    our_side, their_side, superseded = 1, 2, 4
    both = our_side | their_side
    marks = dict.fromkeys(ours, our_side)
    for id in theirs:
        marks[id] = marks.get(id, 0) | their_side
    # Unvisited commits that may yet lead to a base. Both sides need some for there to be one.
    hopeful = {side: {id for id, mark in marks.items() if mark & side} for side in (1, 2)}
    bases = []
    walk = Walk(lookup, list(marks))
    for commit in walk:
        mark = marks[commit.id]
        if mark == both:
            bases.append(commit)
            mark |= superseded
        for side, ids in hopeful.items():
            ids.discard(commit.id)
            for parent in commit.parents:
                marks[parent] = marks.get(parent, 0) | mark
                if marks[parent] & superseded:
                    ids.discard(parent)
                elif marks[parent] & side:
                    ids.add(parent)
        if not all(hopeful.values()):
            break
        walk.add(commit.parents)
    return bases
