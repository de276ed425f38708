"""Counting what differs, for those who show no rows."""

from typing import TypeAlias

from pbranch.cycle_collector import paused_gc
from pbranch.library.branch import Branch, Snapshot
from pbranch.values.diff import SchemaChange, tally

Counts: TypeAlias = tuple[dict[str, list[int]], list[SchemaChange]]
"""By table, how many rows were added, removed and modified. Then the schema changes."""


def count_changes(before: Snapshot, after: Snapshot) -> Counts:
    with paused_gc():
        return tally(before._value.snapshot, after._value.snapshot, after._opened.store.spill())


def count_uncommitted(branch: Branch) -> Counts:
    state, at = branch._at()
    with paused_gc():
        return tally(state.commit(at.head).snapshot, at.snapshot, branch._opened.store.spill())
