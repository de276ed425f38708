"""Two snapshots of one moment: which two a diff names, and what lies between them."""

from contextlib import suppress
from typing import TypeAlias

from pbranch.errors import InputError, NotFoundError
from pbranch.history.diff import Diff, SchemaChange, count_diff, diff
from pbranch.library.branch import Branch, Snapshot
from pbranch.library.results import Commit
from pbranch.memory.cycle_collector import paused_gc
from pbranch.model.commit import is_ancestor
from pbranch.model.state import MAIN, BranchValue, State
from pbranch.operations.open_database import OpenDatabase

Counts: TypeAlias = tuple[dict[str, list[int]], list[SchemaChange]]
"""By table, how many rows were added, removed and modified. Then the schema changes."""


def sides(
    opened: OpenDatabase, a: str, b: str | None, default: str = MAIN
) -> tuple[Snapshot, Snapshot]:
    """Both as of one moment. `default` stands for `b`, or an end of `A...B`, that is left out."""
    state = opened.store.read()
    ends = _ends(state, a, default)
    if ends is None:
        b = default if b is None else b
        before, after = state.resolve(a), state.resolve(b)
    elif b is not None:
        raise InputError(f"{a} names both sides of a diff: leave out {b}")
    else:
        from pbranch.merge.bases import latest_base, undisputed

        start, after = map(state.resolve, ends)
        base = latest_base(state.commit, start.head, after.head, "cell", opened.bases)
        before, b = BranchValue(start.head, undisputed(base, after.snapshot)), ends[1]
    return Snapshot(opened, a, (state, before)), Snapshot(opened, b, (state, after))


def _ends(state: State, text: str, default: str) -> tuple[str, str] | None:
    """Names may have dots in them, so a real ref wins, and then the cut that leaves two."""
    if not isinstance(text, str) or "..." not in text or _is_ref(state, text):
        return None
    cuts = [at for at in range(len(text)) if text.startswith("...", at)]
    pairs = [(text[:at] or default, text[at + 3 :] or default) for at in cuts]
    real = [pair for pair in pairs if all(_is_ref(state, end) for end in pair)]
    if len(real) > 1:
        raise InputError(f"{text} can be read in several ways: give a commit's id for one end")
    return (real or pairs)[0]


def _is_ref(state: State, text: str) -> bool:
    with suppress(NotFoundError, InputError):
        state.resolve(text)
        return True
    return False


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


def count_changes(before: Snapshot, after: Snapshot) -> Counts:
    with paused_gc():
        return count_diff(
            before._value.snapshot, after._value.snapshot, after._opened.store.spill()
        )


def count_uncommitted(branch: Branch) -> Counts:
    state, at = branch._at()
    with paused_gc():
        return count_diff(state.commit(at.head).snapshot, at.snapshot, branch._opened.store.spill())
