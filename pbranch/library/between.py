"""What lies between two snapshots of one moment: the changes, and the commits."""

from pbranch.cycle_collector import paused_gc
from pbranch.library.branch import Snapshot
from pbranch.library.results import Commit
from pbranch.values.commit import is_ancestor
from pbranch.values.diff import Diff, diff


def changes_between(before: Snapshot, after: Snapshot) -> Diff:
    with paused_gc():
        return diff(before._value.snapshot, after._value.snapshot)


def commits_between(before: Snapshot, after: Snapshot) -> list[Commit]:
    """Those that lead to `after` and not to `before`, newest first. O(commits)."""
    known = {commit.id for commit in before.log()}
    return [commit for commit in after.log() if commit.id not in known]


def diverged(a: Snapshot, b: Snapshot) -> bool:
    """Has each a commit that the other lacks? O(commits since the older head)."""
    state, _ = a._at()
    heads = (state.commit(side._value.head) for side in (a, b))
    older, newer = sorted(heads, key=lambda head: head.info.generation)
    return not is_ancestor(state.commit, older, newer.id)
