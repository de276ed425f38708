"""The *link*: what a pbranch file remembers about a checkout, in a named record.

A link names the checkout's branch and its *base*, the commit that the two last agreed on.

A sync changes both the pbranch file and the checkout, and two files cannot commit together. So it
uses the checkout's *counter*, SQLite's `schema_version`, as a mark:

1. In the transaction that changes the checkout, the sync raises the counter by `STEP`.
2. It stores a `pending` step durably in the link: the commit that it is taking the checkout to, and
   the new counter.
3. It commits the checkout, and then clears `pending`.

After a crash, the counter tells whether the checkout committed. A counter that fits neither the
link nor its pending step shows that the checkout was replaced or restored.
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
"""How far a sync raises the counter: more than a program's own DDL does between two syncs."""
COUNTERS = 1 << 31  # counters wrap around at this value
PREFIX = "checkout/"  # starts the name of each link's record
_EARLIER = 8  # how many earlier bases a link lists
_STEP_IN_FORMAT_2 = 4096


class Step(Struct, frozen=True, array_like=True):
    """The branch and commit to which a sync, which may not have finished, was taking the file."""

    branch: str
    commit: bytes
    aligned: bool
    counter: int | None = None  # the file's counter once it has committed; None in format 2


class Link(Struct, frozen=True, array_like=True):
    """The stored record of one checkout."""

    branch: str
    base: bytes  # the id of a commit of what the file held at the last sync
    counter: int  # the file's schema_version then
    aligned: bool  # whether the file's rowids were the base's row numbers, in keyless tables
    excluded: tuple[str, ...] = ()  # the folded names of the file's tables that are not versioned
    fingerprint: tuple[int, ...] = ()  # if the file still has this one, it is untouched
    earlier: tuple[bytes, ...] = ()  # the last few bases, by which a restored backup is recognised
    pending: Step | None = None
    # `sqlite_file.age_of` an imported file, until the first sync has raised its counter.
    age: tuple[int, ...] = ()

    def at(self, commit: bytes) -> "Link":
        """Return this link with another commit as its base, and no fingerprint."""
        earlier = self.earlier if commit == self.base else (self.base, *self.earlier)[:_EARLIER]
        return replace(self, base=commit, earlier=earlier, fingerprint=())

    def landed(self) -> "Link":
        """Return the link that holds once the file has committed the pending step."""
        assert self.pending is not None
        branch, commit, aligned = self.pending.branch, self.pending.commit, self.pending.aligned
        counter = self.pending.counter
        if counter is None:
            counter = (self.counter + _STEP_IN_FORMAT_2) % COUNTERS
        return replace(
            self.at(commit), branch=branch, counter=counter, aligned=aligned, pending=None, age=()
        )

    def for_counter(self, counter: int, path: str) -> "Link":
        """Return the link that holds for a file with this counter, with nothing pending.

        Raises InputError if the counter shows that the file was replaced or restored.
        """
        link = replace(self, pending=None)
        if self.pending is not None and (counter - self.landed().counter) % COUNTERS < STEP:
            link = self.landed()
        if (counter - link.counter) % COUNTERS >= STEP:
            raise replaced_file_error(path)
        # VACUUM raises the counter too, and may change rowids.
        return link if link.counter == counter else replace(link, counter=counter, aligned=False)

    def shared(self, snapshot: SnapshotValue) -> SnapshotValue:
        """Return a snapshot without the excluded tables, and without their indexes and triggers."""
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
    """Return the name of the record for the checkout at `path`.

    The name has the path relative to the folder of the pbranch file `database`, so that the two
    files can be moved together.
    """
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
    """Store a link, if it has changed. Its record keeps its commits from being collected."""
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
    """Point the checkouts of a renamed branch at its new name."""
    for name in (PREFIX + rest for rest in draft.state.records_under(PREFIX)):
        if (link := find(draft.state, name)) and link.branch == old:
            save(draft, name, replace(link, branch=new))


def drop_missing(draft: Draft, database: str) -> None:
    """Delete the links of the files that are gone, so that their commits can be collected."""
    for rest in draft.state.records_under(PREFIX):
        # A path that is not UTF-8 is stored with \x escapes, and cannot be looked up.
        if "\\x" not in rest and not os.path.lexists(os.path.join(os.path.dirname(database), rest)):
            draft.apply(journal.RecordSet(PREFIX + rest, None))
