"""The two halves of a sync: reading what a checkout holds, and taking it to another commit.

`with_reading` reads the file, without locking it where possible. It passes what it found,
the *reading*, to a function that may then call `apply_sync` to write. If the file or its link has
changed in between, all of that starts again, this time under the file's write lock. `links.py`
explains how a crash between the two files' commits is survived.
"""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from pbranch.checkouts import file_changes, links, live_file
from pbranch.checkouts.links import Link, Step
from pbranch.checkouts.live_file import LiveFile
from pbranch.checkouts.table_renames import renamed_tables
from pbranch.checkouts.unversioned_children import follow_parents
from pbranch.errors import BusyError, CorruptError, InputError, NotFoundError, StorageError, brief
from pbranch.formats import sqlite_file
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.rowmap import rowdiff
from pbranch.storage.draft import Draft
from pbranch.storage.store import Store

T = TypeVar("T")
Note = Callable[[str], None]
_TRIES = 4


class _Stale(Exception):
    """Raised when the file or its link has changed since it was read, to start the sync again."""


class FileReading(NamedTuple):
    """A checkout as `with_reading` read it."""

    file: LiveFile
    name: str  # the name of its link's record
    stored: Link  # the link as it is stored
    link: Link  # the link as it holds for the file's present counter
    held: SnapshotValue  # what the file holds
    keep: object  # keeps the nodes of `held` from being collected


def path_and_link_name(store: Store, plain: object) -> tuple[str, str]:
    """Check that `plain` can be the path of a checkout. Return it, and its link's name."""
    store.read()
    if not isinstance(plain, str | os.PathLike) or not (path := os.fsdecode(plain)) or "\0" in path:
        raise InputError(f"{brief(plain)} is not a path")
    if store.disk is None:
        raise InputError("a database in memory has no checkouts: open a file")
    if store.depth:
        raise InputError("cannot check out or sync inside a transaction")
    if sqlite_file.kind_of(path) == "pbranch":  # it also refuses the name of a database's log
        raise InputError(f"{path} is a pbranch file, not a checkout")
    return path, links.name_of(path, store.disk.file.connection.real_path)


def branch_of(store: Store, plain: object) -> str:
    return _require_link(store.read(), *path_and_link_name(store, plain)).branch


def require_branch(state: State, link: Link, path: str) -> None:
    if link.branch not in state.branches:
        raise NotFoundError(
            f"{path} is on the branch {link.branch!r}, which was deleted. To sync it, bring that"
            f" back with `pbranch branch FILE {link.branch} {link.base.hex()[:8]}`"
        )


def _require_link(state: State, path: str, name: str) -> Link:
    """Return a checkout's link. Raise if the file is missing, unknown or no longer a database."""
    link = links.find(state, name)
    if not os.path.exists(path):
        raise StorageError(f"no file {path!r}: `pbranch checkout` makes one")
    if link is None:
        raise InputError(
            f"{path} exists, and is not a checkout: `pbranch import` adopts a database"
        )
    if sqlite_file.kind_of(path) != "sqlite":
        raise links.replaced_file_error(path)
    return link


def with_reading(
    store: Store,
    path: str,
    name: str,
    writes: Callable[[State, Link], bool],
    work: Callable[[FileReading], T],
    note: Note,
) -> T:
    """Read a checkout, and return what `work` makes of the reading.

    `writes` predicts whether `work` will write to the file. Only then, after an unfinished sync, or
    on a retry is the file locked from the start, which makes its program wait. `work` is called
    again if the reading goes stale. `note` receives notices.
    """
    for attempt in range(_TRIES):
        state = store.read()
        stored = _require_link(state, path, name)
        # Has a copy from before the import replaced the file?
        older = any(now < then for now, then in zip(sqlite_file.age_of(path), stored.age))
        lock = bool(attempt or stored.pending) or writes(state, stored)
        with (
            live_file.opened(path, store.timeout) as file,
            suppress(_Stale, file_changes.CopyFailed),
        ):
            if stored.pending:  # only the lock proves that the sync which left this step is over
                link = stored.for_counter(file.begin(lock=True), path)
                store.write(lambda draft: _swap_link(draft, name, stored, link))  # noqa: B023
                stored = link
                file.end()
            base = stored.shared(store.read().commit(stored.base).snapshot)
            with ExitStack() as stack:
                untouched = stored.aligned and stored.fingerprint == live_file.fingerprint(path)
                copy = (
                    None
                    if untouched
                    else stack.enter_context(file_changes.copy_of(base, file, store))
                )
                counter = file.begin(lock=lock)
                if links.find(store.read(), name) != stored:
                    raise _Stale
                link = stored.for_counter(counter, path)
                if copy is None and stored.fingerprint != live_file.fingerprint(path):
                    raise _Stale
                held = (
                    base
                    if copy is None
                    else file_changes.read(file, base, link, note, store.spill())
                )
                if copy is not None and not copy.is_sound():
                    raise _Stale
                if _is_another_database(base, held) or (older and not same_contents(held, base)):
                    raise links.replaced_file_error(path)
                if counter != stored.counter:
                    _refuse_if_restored(store.read(), link, base, held, path)
                return work(FileReading(file, name, stored, link, held, state.archive))
    raise BusyError(f"{path} is busy: another sync kept coming first")


def _swap_link(draft: Draft, name: str, old: Link, new: Link) -> None:
    """Store the link `new`, unless another sync has changed the stored link from `old`."""
    if links.find(draft.state, name) != old:
        raise _Stale
    links.save(draft, name, new)


def _is_another_database(base: SnapshotValue, held: SnapshotValue) -> bool:
    """Return whether the file seems to be an unrelated database, whose counter fits by chance.

    It does if none of the base's tables remains, even renamed. No migration changes that much.
    """
    stayed = any(name in held.tables for name in base.tables)
    return bool(base.tables) and not stayed and not renamed_tables(base, held)


def _refuse_if_restored(
    state: State, link: Link, base: SnapshotValue, held: SnapshotValue, path: str
) -> None:
    """Raise if the file holds exactly what it held at an earlier sync, as a restored backup does.

    The counter cannot show this, since SQLite's backup into a file raises it just as VACUUM does.
    """
    if held.catalog == base.catalog and not held.equals(base):
        for id in link.earlier:
            with suppress(CorruptError):  # that commit has been collected
                if held.equals(link.shared(state.commit(id).snapshot)):
                    raise links.replaced_file_error(path)


def apply_sync(
    store: Store, reading: FileReading, plan: Callable[[Draft], tuple[bytes, str, bytes]]
) -> None:
    """Change the pbranch file as `plan` says, and take the checkout to the commit that it names.

    `plan` changes the draft. It returns the id of a commit of what the file holds, the branch that
    the file is to be on, and the id of the commit to take the file to. If a crash lets only one of
    the two files commit, no change is lost or applied twice.
    """
    file, link = reading.file, reading.link
    unchanged = file.lock()
    counter = file.counter()

    def change(draft: Draft) -> Link:
        held, branch, target = plan(draft)
        state = draft.state
        new = link.shared(state.commit(target).snapshot)
        if reading.held.tables and not new.tables and branch == link.branch:
            raise InputError(
                f"branch {branch!r} has no tables left, and a sync would empty {file.path}"
            )
        if not same_contents(reading.held, new):
            if not unchanged:
                raise _Stale
            commits = state.commit(held), state.commit(target)
            follow_parents(file.internal, file.path, reading.held, state.commit, commits)
            file.write(reading.held, new, state)
        aligned = same_contents(reading.held, link.shared(state.commit(held).snapshot))
        step = Step(branch, target, True, file.raise_counter(counter))
        pending = replace(link.at(held), aligned=aligned, pending=step)
        _swap_link(draft, reading.name, reading.stored, pending)
        return pending

    pending = store.write_durably(change)
    file.commit()
    save_fingerprint(store, reading, pending, pending.landed())


def same_contents(held: SnapshotValue, wanted: SnapshotValue) -> bool:
    """Return whether two snapshots have the same definitions and rows, ignoring ids and order."""
    return set(held.catalog.texts()) == set(wanted.catalog.texts()) and all(
        rowdiff.equal(table.rows, wanted.tables[name].rows) for name, table in held.tables.items()
    )


def save_fingerprint(store: Store, reading: FileReading, old: Link, new: Link) -> None:
    """Replace the link `old` with `new` plus the file's fingerprint.

    A failure is ignored: the next sync then has to compare rows.
    """
    new = replace(new, fingerprint=reading.file.quiet_fingerprint())
    reading.file.end()
    with suppress(_Stale, StorageError):
        store.write(lambda draft: _swap_link(draft, reading.name, old, new))
