"""One exchange with a plain file: reading what it holds, and taking it to another commit."""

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


class _Again(Exception):
    """The file, or what is remembered of it, has changed since it was read."""


class FileReading(NamedTuple):
    """A file as it was read."""

    file: LiveFile
    name: str  # of its record
    stored: Link  # that record
    link: Link  # what of it holds for this file
    held: SnapshotValue
    keep: object


def path_and_link_name(store: Store, plain: object) -> tuple[str, str]:
    """The file's path, and the name of its record."""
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
    return _known(store.read(), *path_and_link_name(store, plain)).branch


def require_branch(state: State, link: Link, path: str) -> None:
    if link.branch not in state.branches:
        raise NotFoundError(
            f"{path} is on the branch {link.branch!r}, which was deleted. To sync it, bring that"
            f" back with `pbranch branch FILE {link.branch} {link.base.hex()[:8]}`"
        )


def _known(state: State, path: str, name: str) -> Link:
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
    """Read the file, and hand it to `work`. Its program waits only if it will be written."""
    for attempt in range(_TRIES):
        state = store.read()
        stored = _known(state, path, name)
        older = any(now < then for now, then in zip(sqlite_file.age_of(path), stored.age))
        lock = bool(attempt or stored.pending) or writes(state, stored)
        with (
            live_file.opened(path, store.timeout) as file,
            suppress(_Again, file_changes.CopyFailed),
        ):
            if stored.pending:  # only the lock proves that the sync that left it is over
                link = stored.for_counter(file.begin(lock=True), path)
                store.write(lambda draft: _replace(draft, name, stored, link))  # noqa: B023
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
                    raise _Again
                link = stored.for_counter(counter, path)
                if copy is None and stored.fingerprint != live_file.fingerprint(path):
                    raise _Again
                held = (
                    base
                    if copy is None
                    else file_changes.read(file, base, link, note, store.spill())
                )
                if copy is not None and not copy.is_sound():
                    raise _Again
                if _is_another(base, held) or (older and not same_contents(held, base)):
                    raise links.replaced_file_error(path)
                if counter != stored.counter:
                    _refuse_if_restored(store.read(), link, base, held, path)
                return work(FileReading(file, name, stored, link, held, state.archive))
    raise BusyError(f"{path} is busy: another sync kept coming first")


def _replace(draft: Draft, name: str, old: Link, new: Link) -> None:
    if links.find(draft.state, name) != old:
        raise _Again
    links.save(draft, name, new)


def _is_another(base: SnapshotValue, held: SnapshotValue) -> bool:
    """Its counter may fit by chance. No table that stayed is too much for a migration."""
    stayed = any(name in held.tables for name in base.tables)
    return bool(base.tables) and not stayed and not renamed_tables(base, held)


def _refuse_if_restored(
    state: State, link: Link, base: SnapshotValue, held: SnapshotValue, path: str
) -> None:
    """SQLite's backup into a file counts up as VACUUM does. It shows in what the file holds."""
    if held.catalog == base.catalog and not held.equals(base):
        for id in link.earlier:
            with suppress(CorruptError):  # it has been collected
                if held.equals(link.shared(state.commit(id).snapshot)):
                    raise links.replaced_file_error(path)


def apply_sync(
    store: Store, reading: FileReading, plan: Callable[[Draft], tuple[bytes, str, bytes]]
) -> None:
    """`plan` changes the draft, and gives a commit of what the file holds, then the branch and
    commit to take it to. Whichever of the two files commits, nothing is lost or doubled."""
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
                raise _Again
            commits = state.commit(held), state.commit(target)
            follow_parents(file.internal, file.path, reading.held, state.commit, commits)
            file.write(reading.held, new, state)
        aligned = same_contents(reading.held, link.shared(state.commit(held).snapshot))
        step = Step(branch, target, True, file.raise_counter(counter))
        pending = replace(link.at(held), aligned=aligned, pending=step)
        _replace(draft, reading.name, reading.stored, pending)
        return pending

    pending = store.write_durably(change)
    file.commit()
    save_fingerprint(store, reading, pending, pending.landed())


def same_contents(held: SnapshotValue, wanted: SnapshotValue) -> bool:
    """Have two snapshots the same definitions and rows, whatever their identities and order?"""
    return set(held.catalog.texts()) == set(wanted.catalog.texts()) and all(
        rowdiff.equal(table.rows, wanted.tables[name].rows) for name, table in held.tables.items()
    )


def save_fingerprint(store: Store, reading: FileReading, old: Link, new: Link) -> None:
    """Store the link with the file's fingerprint. If that fails, the next sync compares rows."""
    new = replace(new, fingerprint=reading.file.quiet_fingerprint())
    reading.file.end()
    with suppress(_Again, StorageError):
        store.write(lambda draft: _replace(draft, reading.name, old, new))
