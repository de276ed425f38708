"""Reading history: a ref's log, who last changed each row, and ahead and behind counts."""

import sys
from collections.abc import Iterator, Sequence
from itertools import islice

from pbranch.errors import InputError, brief
from pbranch.model.commit import CommitInfo, CommitValue, ancestry, commits_only_in
from pbranch.model.state import TRACKING, BranchValue, State
from pbranch.model.table import TableValue
from pbranch.model.times import microseconds
from pbranch.rowmap.cells import Key, Row

UNCOMMITTED = b""
"""Stands for a commit's id in a blame, where a row's last change is not committed."""


def log(
    state: State,
    at: BranchValue,
    limit: int | None,
    since: object,
    table: str | Sequence[str] | None,
) -> Iterator[CommitValue]:
    """Return the commits that lead to `at`, newest first.

    `table` keeps only the commits that changed those tables, and `since` only those from that time
    on. At most `limit` commits are returned.
    """
    if limit is not None and (not isinstance(limit, int) or not 0 <= limit <= sys.maxsize):
        raise InputError(f"limit must be a count, not {brief(limit)}")
    start = None if since is None else microseconds(since)
    found = ancestry(state.commit, at.head, start)
    if table is not None:
        from pbranch.formats.table_choice import chosen_tables
        from pbranch.history.row_history import table_history

        found = table_history(state.commit, at.head, at.snapshot, chosen_tables(table) or (), start)
    recent = (commit for commit in found if start is None or commit.info.time >= start)
    return islice(recent, limit)


def blame(
    state: State, at: BranchValue, table: TableValue
) -> Iterator[tuple[Sequence[Key], Sequence[Row], list[bytes]]]:
    """Yield batches of keys, their rows, and the id of the commit that last changed each row.

    The iterator holds on to the state, which keeps the commits from being collected.
    """
    from pbranch.history.blame import blame
    from pbranch.storage.changed_keys import ChangedKeys

    # The uncommitted changes take part as one more commit, on top of the head.
    tip = CommitValue(UNCOMMITTED, (at.head,), at.snapshot, CommitInfo("", "", 0, 0))
    return blame(state.commit, tip, table, ChangedKeys())


def ahead_behind(state: State, branch: str) -> dict[str, tuple[int, int]]:
    """Count the commits by which a branch is ahead of and behind each remote's branch of its name.

    For example: `{"origin/main": (2, 0)}`. The counts are as of the last fetch.
    """
    ours, found = [state.branch(branch).head], {}
    for ref, record in sorted(state.records_under(TRACKING).items()):
        if ref.partition("/")[2] == branch:
            ahead = commits_only_in(state.commit, ours, record.commits)
            found[ref] = len(ahead), len(commits_only_in(state.commit, record.commits, ours))
    return found
