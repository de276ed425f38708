"""The effects that a journal record lists, and replaying them on a state.

A record is one transaction. Each effect in it is a MessagePack array that starts with its tag.
Effects say what changed, never how to work it out again, because a later release may merge
differently.

An effect's *weight* estimates the cost of replaying it, in rows. The journal's total weight is
bounded, and so is the time that it takes to open a file.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

from msgspec import Struct
from msgspec.msgpack import Decoder, encode
from msgspec.structs import replace

from pbranch.model.commit import CommitInfo, CommitValue
from pbranch.model.origins import Origins, Span
from pbranch.model.state import BranchValue, Record, State
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.storage.decoding import decode, require

MAX_WEIGHT = 1 << 16
"""The journal's bound, in rows. A change that would pass it is stored as a checkpoint instead."""
BYTES_PER_WEIGHT = 256  # so many bytes of a record add as much weight as one row
POINTER_WEIGHT = 4  # the weight of any effect other than `Rows`


class OriginEdits(Struct, array_like=True, omit_defaults=True):
    """A change to a table's origins, with each span in its stored form."""

    latest: tuple[int, ...] | None  # the new latest span, or None if no spans are left
    earlier: dict[int, tuple[Any, ...] | None]  # edits to the map of earlier spans
    recent: list[tuple[int, ...]] | None = None  # the other recent spans, or None if unchanged


def origin_edits(old: Origins, new: Origins) -> OriginEdits | int | None:
    """Describe a change of origins for the journal.

    The result is None for no change, and just the new end of the latest span if only that moved.
    """
    if old is new:
        return None
    was, now, below = old.latest, new.latest, new.recent[:-1]
    recent = None if below == old.recent[:-1] else [span.stored() for span in below]
    if old.earlier is not new.earlier:
        earlier = rowdiff.edits(old.earlier, new.earlier, MAX_WEIGHT)
        return OriginEdits(now and now.stored(), earlier, recent)
    if recent is None and was and now and was.first == now.first and was[2:] == now[2:]:
        return now.last
    return OriginEdits(now and now.stored(), {}, recent)


class Rows(Struct, tag=0, array_like=True, omit_defaults=True):
    """Rows are put and removed in one table of a branch."""

    branch: str
    table: str  # folded
    edits: dict[Any, tuple[Any, ...] | None]
    sequence: int
    origins: OriginEdits | int | None = None

    @property
    def weight(self) -> int:
        spans = len(self.origins.earlier) if type(self.origins) is OriginEdits else 0
        return (len(self.edits) or 1) + spans

    def apply(self, state: State) -> State:
        branch = state.branch(self.branch)
        old = branch.snapshot.table(self.table)
        origins, change = old.origins, self.origins
        if isinstance(change, OriginEdits):
            below = origins.recent[:-1] if change.recent is None else map(Span.read, change.recent)
            recent = () if change.latest is None else (*below, Span.read(change.latest))
            origins = Origins(origins.earlier.update(change.earlier), recent)
        elif change is not None:
            require(origins.latest and origins.latest.first <= change)
            *others, latest = origins.recent
            origins = Origins(origins.earlier, (*others, latest._replace(last=change)))
        table = TableValue(old.schema, old.rows.update(self.edits), self.sequence, origins)
        return state.with_rows(self.branch, branch, table)

    def extend(self, later: "Rows") -> None:
        """Fold the next effect on the same table into this effect, in place."""
        self.edits.update(later.edits)
        self.sequence = later.sequence
        own, change = self.origins, later.origins
        if not isinstance(own, OriginEdits):
            self.origins = own if change is None else change
        elif isinstance(change, OriginEdits):
            own.latest = change.latest
            own.recent = own.recent if change.recent is None else change.recent
            own.earlier.update(change.earlier)
        elif change is not None and own.latest:
            own.latest = own.latest[0], change, *own.latest[2:]


class Committed(Struct, tag=1, array_like=True):
    """The branch's current snapshot becomes its new head."""

    branch: str
    id: bytes
    parents: tuple[bytes, ...]
    info: CommitInfo

    def apply(self, state: State) -> State:
        snapshot = state.branch(self.branch).snapshot
        for merged in self.parents[1:]:
            state.kept(merged)
        return state.with_commit(
            self.branch, CommitValue(self.id, self.parents, snapshot, self.info)
        )


class BranchSet(Struct, tag=2, array_like=True, omit_defaults=True):
    """A branch is created at a commit or reset to it. If `commit` is None, it is deleted."""

    branch: str
    commit: bytes | None
    rows: bytes | None = None  # a commit whose snapshot becomes the branch's uncommitted rows
    authors: tuple[str, ...] = ()

    def apply(self, state: State) -> State:
        if self.commit is None:
            return state.with_branch(self.branch, None)
        head = state.kept(self.commit)
        snapshot = state.commit(head if self.rows is None else state.kept(self.rows)).snapshot
        return state.with_branch(self.branch, BranchValue(head, snapshot, self.authors))


class BranchRenamed(Struct, tag=3, array_like=True):
    old: str
    new: str

    def apply(self, state: State) -> State:
        return state.with_branch(self.new, state.branch(self.old)).with_branch(self.old, None)


class TagSet(Struct, tag=4, array_like=True):
    """A tag is set. If `commit` is None, it is deleted."""

    tag: str
    commit: bytes | None

    def apply(self, state: State) -> State:
        return state.with_tag(self.tag, self.commit and state.kept(self.commit))


class RecordSet(Struct, tag=5, array_like=True):
    """A named record is set. If `record` is None, it is deleted."""

    name: str
    record: Record | None

    def apply(self, state: State) -> State:
        for id in self.record.commits if self.record else ():
            state.kept(id)
        return state.with_record(self.name, self.record)


class Stashed(Struct, tag=6, array_like=True):
    """The branch's current snapshot becomes a loose commit: a child of the head, which stays."""

    branch: str
    id: bytes
    info: CommitInfo

    def apply(self, state: State) -> State:
        branch = state.branch(self.branch)
        return state.with_loose(CommitValue(self.id, (branch.head,), branch.snapshot, self.info))


class AuthorAdded(Struct, tag=7, array_like=True):
    """One more author has uncommitted changes on the branch."""

    branch: str
    author: str

    def apply(self, state: State) -> State:
        old = state.branch(self.branch)
        credited = replace(old, authors=(*old.authors, self.author))
        return state.with_branch(self.branch, credited)


Effect: TypeAlias = (
    Rows | Committed | BranchSet | BranchRenamed | TagSet | RecordSet | Stashed | AuthorAdded
)
_RECORD = Decoder(list[Effect])


def encoded(effects: Iterable[Effect]) -> bytes:
    """Encode effects as one journal record."""
    return encode(
        [
            replace(e, info=e.info.stored()) if isinstance(e, Committed | Stashed) else e
            for e in effects
        ]
    )


def replay(state: State, records: Iterable[bytes]) -> tuple[State, int]:
    """Apply journal records to a state. Return the new state and the records' total weight.

    Consecutive `Rows` effects are combined, so that each table is updated in one batch.
    """
    weight = 0
    batches: dict[tuple[str, str], Rows] = {}
    for record in records:
        weight += len(record) // BYTES_PER_WEIGHT
        for effect in decode(_RECORD, record):
            if isinstance(effect, Rows):
                weight += effect.weight
                batches.setdefault((effect.branch, effect.table), effect).extend(effect)
            else:
                weight += POINTER_WEIGHT
                state = effect.apply(_flush(state, batches))
    return _flush(state, batches), weight


def _flush(state: State, batches: dict[tuple[str, str], Rows]) -> State:
    """Apply the combined `Rows` effects to a state, and empty `batches`."""
    while batches:
        state = batches.popitem()[1].apply(state)
    return state
