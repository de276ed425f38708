"""Replacing a branch's whole snapshot, as an import or a dropped table does."""

from collections.abc import Callable

from pbranch.model import rtree
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.operations.open_database import OpenDatabase
from pbranch.storage.draft import Draft
from pbranch.storage.pinned import PinnedSnapshot


def rewrite(
    opened: OpenDatabase,
    draft: Draft,
    branch: str,
    change: Callable[[SnapshotValue, State], SnapshotValue],
    *,
    trusted: bool = False,
    commit_first: str | None = None,
) -> None:
    """Replace a branch's snapshot with what `change` makes of it, if that breaks no constraint.

    Triggers do not fire. A `trusted` snapshot is a copy of a whole database, and is taken
    unchecked, with whatever flaws it has. If `commit_first` is given and anything changes, the
    branch's uncommitted changes are first committed with that message.
    """
    state = draft.state
    head, before = state.commit(state.branch(branch).head), state.branch(branch).snapshot
    after = change(before, state)
    if after.catalog.guarded and not trusted:
        after = rtree.rounded(before, after)
        opened.sql.checker.require(PinnedSnapshot(before, state.archive), after)
    if after.equals(before) and _sequences(after) == _sequences(before):
        return
    if commit_first is not None and not head.snapshot.equals(before):
        draft.commit_if_changed(branch, commit_first)
    draft.replace(branch, after)


def _sequences(snapshot: SnapshotValue) -> list[int]:
    """Return each table's highest generated key, which `SnapshotValue.equals` does not compare."""
    return [table.sequence for table in snapshot.in_order()]
