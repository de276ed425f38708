"""Making a checkout of a branch, or switching an existing checkout to another branch."""

import os
import random
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress

from msgspec.structs import replace

from pbranch.atomic_file import replacing
from pbranch.checkouts import links, live_file
from pbranch.checkouts.identities import with_base_identities
from pbranch.checkouts.links import Link
from pbranch.checkouts.live_file import LiveFile
from pbranch.checkouts.read_and_apply import (
    FileReading,
    Note,
    apply_sync,
    path_and_link_name,
    require_branch,
    with_reading,
)
from pbranch.errors import Error, InputError
from pbranch.formats import sqlite_file
from pbranch.model.commit import CommitValue
from pbranch.schema.hidden_rowids import rowid_warnings
from pbranch.storage.draft import Draft
from pbranch.storage.store import Store


def checkout(store: Store, plain: object, branch: str, note: Note) -> None:
    """Create the checkout `plain` of a branch, or switch it to that branch if the file exists.

    The branch's uncommitted changes are committed first. A switch is refused if the checkout has
    changes that were not synced.
    """
    path, name = path_and_link_name(store, plain)
    store.read().branch(branch)

    def commit_branch(draft: Draft) -> CommitValue:
        draft.labels.append(f"commit on {branch} before a checkout")
        return draft.commit_if_changed(branch, "Automatic commit before a checkout")

    def switch(reading: FileReading) -> None:
        link, state = reading.link, store.read()
        base = state.commit(link.base).snapshot
        if not with_base_identities(reading.held, base, link, state, note, store.spill()).equals(
            base
        ):
            require_branch(state, link, path)
            raise InputError(
                f"{path} has changes that are not on {link.branch}: `pbranch sync` them first"
            )
        apply_sync(store, reading, lambda draft: (link.base, branch, commit_branch(draft).id))

    if os.path.lexists(path):
        with_reading(store, path, name, lambda state, link: True, switch, note)
    else:
        _create(store, path, name, branch, commit_branch)
    for warning in rowid_warnings(store.read().branch(branch).snapshot.catalog):
        note(warning)


def _create(
    store: Store, path: str, name: str, branch: str, commit_branch: Callable[[Draft], CommitValue]
) -> None:
    """Write a new checkout at `path`, and save its link under the record name `name`.

    The file is built under a temporary name and then moved into place. The link is saved durably
    before the move, so a crash cannot leave a checkout that the pbranch file does not know.
    """
    if not os.path.isdir(folder := os.path.dirname(path) or "."):
        raise InputError(f"there is no folder {folder!r} to make {path} in")
    for log in (f"{path}-wal", f"{path}-journal"):
        if os.path.lexists(log):
            raise InputError(f"{log} is left of another database: remove it first")
    with replacing(path, overwrite=False) as temporary:
        commit = store.write(commit_branch)
        state = store.read()
        state.kept(commit.id)
        sqlite_file.write(temporary, commit.snapshot, lambda done, total: None)
        # The schema counter starts at a random value, so no other file is mistaken for this one.
        start = random.SystemRandom().randrange(1 << 20, links.COUNTERS // 2)
        with closing(sqlite3.connect(temporary, isolation_level=None)) as connection:
            file = LiveFile(path, connection)
            file.write(commit.snapshot, commit.snapshot, state)
            connection.execute("BEGIN")
            counter = file.raise_counter(start)
            file.commit()
        with live_file.opened(temporary, store.timeout) as file:
            file.begin(lock=False)
            made = file.quiet_fingerprint()
        link = Link(branch, commit.id, counter, True)
        store.write_durably(lambda draft: links.save(draft, name, link))
    placed = _with_fingerprint(link, path, made)

    def save(draft: Draft) -> None:
        # Before the move, a `gc` could have found the file missing and dropped its link.
        if links.find(draft.state, name) in (None, link):
            links.save(draft, name, placed)

    store.write(save)


def _with_fingerprint(link: Link, path: str, made: tuple[int, ...]) -> Link:
    """Return the link with the new file's fingerprint, so that the first sync need not read it.

    `made` is the fingerprint from before the file was moved into place. If anything but the move
    has changed the file since, the link is returned as it is.
    """
    with suppress(Error), live_file.opened(path, 0) as file:
        file.begin(lock=False)
        found = file.quiet_fingerprint()
        if made and found[:-1] == made[:-1]:  # the last number is the time of that move
            return replace(link, fingerprint=found)
    return link
