"""Looking back from a ref: its log, and who last changed each row."""

import sys
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from msgspec import Struct

from pbranch.errors import InputError, brief
from pbranch.library.results import Commit, Log, public
from pbranch.memory.cycle_collector import paused_gc
from pbranch.model.commit import CommitInfo, CommitValue, ancestry
from pbranch.model.state import BranchValue, State
from pbranch.model.table import TableValue
from pbranch.model.times import microseconds


class Blame(Struct, frozen=True, gc=False):
    """A row, and who last changed it. `commit` is None while that change is uncommitted."""

    key: Any
    row: dict[str, Any]
    commit: Commit | None
    author: str


def log(
    state: State,
    at: BranchValue,
    limit: int | None,
    since: object,
    table: str | Sequence[str] | None,
) -> list[Commit]:
    if limit is not None and (not isinstance(limit, int) or not 0 <= limit <= sys.maxsize):
        raise InputError(f"limit must be a count, not {brief(limit)}")
    start = None if since is None else microseconds(since)
    found = ancestry(state.commit, at.head, start)
    if table is not None:
        from pbranch.formats.table_choice import chosen_tables
        from pbranch.history.row_history import table_history

        found = table_history(state.commit, at.head, at.snapshot, chosen_tables(table) or (), start)
    recent = (commit for commit in found if start is None or commit.info.time >= start)
    return Log(map(public, islice(recent, limit)))


def blame(state: State, at: BranchValue, table: TableValue) -> Iterator[Blame]:
    """Holding the state, the iterator keeps its commits from the collector."""
    from pbranch.history.blame import blame
    from pbranch.storage.changed_keys import ChangedKeys

    # What is uncommitted takes part as one more commit.
    writers = ", ".join(at.authors) or "unknown"
    tip = CommitValue(b"", (at.head,), at.snapshot, CommitInfo("", writers, 0, 0))
    commits: dict[bytes, Commit | None] = {tip.id: None}
    authors = {tip.id: writers}
    batches = blame(state.commit, tip, table, ChangedKeys())

    def next_batch() -> list[Blame]:
        with paused_gc():
            keys, rows, ids = next(batches, ((), (), ()))
            for id in set(ids).difference(commits):
                commits[id] = commit = public(state.commit(id))
                authors[id] = commit.author
            named = map(table.schema.named, rows)
            return list(
                map(Blame, keys, named, map(commits.get, ids), map(authors.__getitem__, ids))
            )

    return chain.from_iterable(iter(next_batch, []))
