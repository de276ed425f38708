"""The undo log: a list of recent operations, with enough about each to reverse it.

An operation is a transaction with a label. Its entry has only the refs that it changed, before and
after, with uncommitted rows in loose commits. Entries are named records, so garbage collection
keeps the commits that they name.

An undo is one more operation, which sets refs back, so the other operations need no code for it.
Entries never change. The undo and redo stacks are linked lists through them, and the newest entry
names the top of each. `undoes` and `redoes` are the entries that the next undo and redo would
reverse, and `below` is the entry under this one on its stack. Zero means none:

    number  label        undoes  redoes  below
    1       import       1       0       0
    2       merge        2       0       1
    3       undo: merge  1       3       0      a redo would reverse entry 3, and an undo entry 1
"""

import re
import time
from collections.abc import Iterator
from typing import TypeVar

from msgspec import Struct
from msgspec.msgpack import Decoder, encode

from pbranch.errors import CorruptError, NotFoundError
from pbranch.model.state import Record, State
from pbranch.storage import journal
from pbranch.storage.decoding import Malformed, decode
from pbranch.storage.draft import Draft

T = TypeVar("T")
KEPT = 100  # the most entries
KEPT_DAYS = 30
_RANGE = "operations"  # the named record with the first entry's number, and the next number
_LABEL_LENGTH = 200


class RefState(Struct, frozen=True, array_like=True, omit_defaults=True):
    """Where a branch or tag stood, before or after an operation."""

    head: bytes
    is_tag: bool = False
    rows: bytes | None = None  # a commit that keeps the branch's uncommitted rows
    authors: tuple[str, ...] = ()

    @property
    def shown(self) -> bytes:
        """The id of the commit that has the rows which the ref showed."""
        return self.rows or self.head


class Entry(Struct, frozen=True, array_like=True):
    """One operation in the log. In `refs`, None says that the ref did not exist."""

    number: int
    time: int
    author: str
    label: str
    refs: dict[str, tuple[RefState | None, RefState | None]]
    # These three are numbers of entries, or zero for none.
    undoes: int  # what an undo would reverse right after this operation
    redoes: int  # what a redo would reverse right after this operation
    below: int  # the next entry down, on the stack that this entry is the top of
    renamed: tuple[tuple[str, str], ...] = ()  # branches, by old and new name, in order


_ENTRY = Decoder(Entry)
_NUMBERS = Decoder(tuple[int, int])


def _numbers(state: State) -> range:
    """Return the numbers of the entries that the log still has."""
    record = state.records.get(_RANGE)
    return range(*_decoded(_NUMBERS, record)) if record else range(1, 1)


def _decoded(decoder: "Decoder[T]", record: Record) -> T:
    try:
        return decode(decoder, record.data)
    except Malformed:
        raise CorruptError("the log of operations is malformed: `pbranch gc` clears it") from None


def entry(state: State, number: int) -> Entry | None:
    record = state.records.get(f"operation/{number}")
    return _decoded(_ENTRY, record) if record else None


def entries(state: State) -> Iterator[Entry]:
    """Yield the log's entries, newest first."""
    return filter(None, (entry(state, number) for number in reversed(_numbers(state))))


def log(draft: Draft) -> Entry | None:
    """Add an entry for a draft that has labels, and return it. Return None if no ref changed."""
    first, *others = draft.labels
    label = " ".join(first[: 2 * _LABEL_LENGTH].split())
    label = label if len(label) <= _LABEL_LENGTH else label[: _LABEL_LENGTH - 3] + "..."
    label += f", and {len(others)} more" * bool(others)
    refs = _changed_refs(draft)
    if not refs:
        return None
    number = _numbers(draft.state).stop
    last = entry(draft.state, number - 1)
    return _append(draft, label, refs, number, 0, last.undoes if last else 0)


def reverse(draft: Draft, *, redo: bool) -> tuple[Entry, list[str]]:
    """Undo the latest operation, or with `redo` reverse the latest undo.

    This must be the draft's only change. Returns the new entry, and the branches whose rows had
    changed since the reversed operation. Those later changes are set aside in the new entry.
    """
    state = draft.state
    number = _numbers(state).stop
    last = entry(state, number - 1)
    target = last and entry(state, last.redoes if redo else last.undoes)
    if last is None or target is None:
        raise NotFoundError(f"there is nothing to {'redo' if redo else 'undo'}")
    later = [name for name, (_, after) in target.refs.items() if not _is_at(state, name, after)]
    for name, (before, _) in target.refs.items():
        if name in state.tags:
            draft.move(journal.TagSet(name, None), "")
        elif name in state.branches and (before is None or before.is_tag):
            draft.move(journal.BranchSet(name, None), "")
        if before is not None and before.is_tag:
            draft.move(journal.TagSet(name, before.head), "")
        elif before is not None:
            draft.move(journal.BranchSet(name, before.head, before.rows, before.authors), "")
    draft.labels.clear()
    draft.renamed = tuple((new, old) for old, new in reversed(_renames(target)))
    label = target.label.removeprefix("undo: ").removeprefix("redo: ")
    refs = _changed_refs(draft)
    if redo:
        return _append(draft, f"redo: {label}", refs, number, target.below, last.undoes), later
    return _append(draft, f"undo: {label}", refs, target.below, number, last.redoes), later


def _renames(done: Entry) -> tuple[tuple[str, str], ...]:
    """Return the branches that an operation renamed. Format 2 records that only in the label."""
    found = re.fullmatch(r"(undo: |redo: )?rename branch (\S+) to (\S+)", done.label)
    if done.renamed or not found or done.refs.keys() != {found[2], found[3]}:
        return done.renamed
    return ((found[3], found[2]),) if found[1] == "undo: " else ((found[2], found[3]),)


def forget(draft: Draft) -> None:
    """Drop every entry. The numbers of later entries continue from where they were."""
    names = [name for name in draft.state.records if name.startswith("operation/")]
    if names:
        stop = 1 + max(int(name.rpartition("/")[2]) for name in names)
        for name in names:
            draft.apply(journal.RecordSet(name, None))
        draft.apply(journal.RecordSet(_RANGE, Record((), encode((stop, stop)))))


def _append(
    draft: Draft,
    label: str,
    refs: dict[str, tuple[RefState | None, RefState | None]],
    undoes: int,
    redoes: int,
    below: int,
) -> Entry:
    """Add an entry to the log, and drop the entries that are now too many or too old."""
    numbers, now = _numbers(draft.state), time.time_ns() // 1000
    new = Entry(numbers.stop, now, draft.author, label, refs, undoes, redoes, below, draft.renamed)
    commits = {position.shown for pair in refs.values() for position in pair if position}
    draft.apply(journal.RecordSet(f"operation/{new.number}", Record(tuple(commits), encode(new))))
    first, oldest = numbers.start, now - KEPT_DAYS * 86_400_000_000
    while first <= new.number - KEPT or (entry(draft.state, first) or new).time < oldest:
        draft.apply(journal.RecordSet(f"operation/{first}", None))
        first += 1
    draft.apply(journal.RecordSet(_RANGE, Record((), encode((first, new.number + 1)))))
    return new


def _changed_refs(draft: Draft) -> dict[str, tuple[RefState | None, RefState | None]]:
    """Return the positions before and after of each ref that a draft changed."""
    start, end = draft.start, draft.state
    found = {}
    for name in sorted(draft.refs):
        old, new = start.branches.get(name), end.branches.get(name)
        same = old is new or (old and new and old.head == new.head and old.snapshot is new.snapshot)
        if not same or start.tags.get(name) != end.tags.get(name):
            found[name] = _position(draft, name, True), _position(draft, name, False)
    return found


def _position(draft: Draft, name: str, at_start: bool) -> RefState | None:
    """Return where a ref stood at the start of the draft, or stands now.

    If no commit has a branch's uncommitted rows, this adds a loose commit of them to the draft.
    """
    state = draft.start if at_start else draft.state
    branch = state.branches.get(name)
    if branch is None:
        return RefState(state.tags[name], True) if name in state.tags else None
    if state.commit(branch.head).snapshot.shares(branch.snapshot):
        return RefState(branch.head)
    # Most operations commit what was uncommitted, and then that commit will do.
    now = draft.state.branches.get(name)
    made = draft.state.commits.get(now.head) if now and at_start else None
    if made and made.snapshot is branch.snapshot and made.parents == (branch.head,):
        return RefState(branch.head, False, made.id, branch.authors)
    rows = draft.stash(name, f"Uncommitted rows of {name}", at_start=at_start)
    return RefState(branch.head, False, rows, branch.authors)


def _is_at(state: State, name: str, position: RefState | None) -> bool:
    """Tell whether a ref is still where the operation that is being reversed left it.

    Only a branch's rows need comparing, because whatever moves a ref is itself an operation.
    """
    branch = state.branches.get(name)
    if branch is None or position is None:
        return True
    return state.commit(position.shown).snapshot.equals(branch.snapshot)
