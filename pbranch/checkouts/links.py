"""What is remembered of a plain file: its branch, and the commit that the two last agreed on.

Two files cannot commit together. So a sync raises the plain file's schema counter in the
transaction that changes that file. Before committing it, the sync records durably where it is
taking the file, and what the counter will then be. After a crash the counter tells whether the file
committed. It also gives away a file that was replaced or restored.
"""

import os

from msgspec import Struct
from msgspec.msgpack import Decoder, encode
from msgspec.structs import replace

from pbranch.errors import CorruptError, InputError
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import Record, State
from pbranch.storage import journal
from pbranch.storage.decoding import Malformed, decode
from pbranch.storage.draft import Draft

STEP = 1 << 18
"""More than the definitions that a program changes between two syncs."""
COUNTERS = 1 << 31
PREFIX = "checkout/"
_EARLIER = 8
_STEP_IN_FORMAT_2 = 4096


class Step(Struct, frozen=True, array_like=True):
    """Where a sync that may not have finished was taking the file."""

    branch: str
    commit: bytes
    aligned: bool
    counter: int | None = None  # the file's once it is there


class Link(Struct, frozen=True, array_like=True):
    branch: str
    base: bytes  # a commit of what the file held
    counter: int  # its schema_version then
    aligned: bool  # its rowids were the row numbers of the base
    excluded: tuple[str, ...] = ()  # folded
    fingerprint: tuple[int, ...] = ()  # if the file still has this one, it is untouched
    earlier: tuple[bytes, ...] = ()  # the last few bases
    pending: Step | None = None
    age: tuple[int, ...] = ()  # of an imported file, until a sync has raised its counter

    def at(self, commit: bytes) -> "Link":
        earlier = self.earlier if commit == self.base else (self.base, *self.earlier)[:_EARLIER]
        return replace(self, base=commit, earlier=earlier, fingerprint=())

    def landed(self) -> "Link":
        assert self.pending is not None
        branch, commit, aligned = self.pending.branch, self.pending.commit, self.pending.aligned
        counter = self.pending.counter
        if counter is None:
            counter = (self.counter + _STEP_IN_FORMAT_2) % COUNTERS
        return replace(
            self.at(commit), branch=branch, counter=counter, aligned=aligned, pending=None, age=()
        )

    def for_counter(self, counter: int, path: str) -> "Link":
        """What holds for a file with this counter, with nothing pending."""
        link = replace(self, pending=None)
        if self.pending is not None and (counter - self.landed().counter) % COUNTERS < STEP:
            link = self.landed()
        if (counter - link.counter) % COUNTERS >= STEP:
            raise replaced_file_error(path)
        # VACUUM counts too, and may number rows anew.
        return link if link.counter == counter else replace(link, counter=counter, aligned=False)

    def shared(self, snapshot: SnapshotValue) -> SnapshotValue:
        """Without the tables that the file keeps to itself."""
        if not any(name in snapshot.tables for name in self.excluded):
            return snapshot
        return SnapshotValue.of(
            [table for table in snapshot.in_order() if table.schema.folded not in self.excluded],
            [item for item in snapshot.catalog.objects if item.table not in self.excluded],
        )


_LINK = Decoder(Link)


def replaced_file_error(path: str) -> InputError:
    return InputError(
        f"{path} is not the file that was last synced: one of the two has been replaced or"
        " restored. To take it as it is, import it with --replace. To drop it, remove it and check"
        " out again"
    )


def name_of(path: str, database: str) -> str:
    """By its place beside the database, so that the two can be moved together."""
    path = os.path.realpath(path)
    if os.path.splitdrive(path)[0] == os.path.splitdrive(database)[0]:
        path = os.path.relpath(path, os.path.dirname(database))
    return PREFIX + os.fsencode(path).decode(errors="backslashreplace")


def find(state: State, name: str) -> Link | None:
    record = state.records.get(name)
    try:
        return decode(_LINK, record.data) if record else None
    except Malformed:
        raise CorruptError(f"the record of {name} is malformed") from None


def save(draft: Draft, name: str, link: Link) -> None:
    commits = (link.base, link.pending.commit) if link.pending else (link.base,)
    if find(draft.state, name) != link:
        draft.apply(journal.RecordSet(name, Record(commits, encode(link))))


def of_branch(state: State, branch: str, database: str) -> dict[str, Link]:
    """The checkouts of a branch, by their paths."""
    found = {rest: find(state, PREFIX + rest) for rest in sorted(state.records_under(PREFIX))}
    return {
        os.path.join(os.path.dirname(database), rest): link
        for rest, link in found.items()
        if link and link.branch == branch
    }


def follow_rename(draft: Draft, old: str, new: str) -> None:
    for name in (PREFIX + rest for rest in draft.state.records_under(PREFIX)):
        if (link := find(draft.state, name)) and link.branch == old:
            save(draft, name, replace(link, branch=new))


def drop_missing(draft: Draft, database: str) -> None:
    """Forget the files that are gone, and so let go of their commits."""
    for rest in draft.state.records_under(PREFIX):
        if "\\x" not in rest and not os.path.lexists(os.path.join(os.path.dirname(database), rest)):
            draft.apply(journal.RecordSet(PREFIX + rest, None))
