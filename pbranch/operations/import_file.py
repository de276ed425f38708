"""Putting an imported file onto a branch."""

import os
from typing import NamedTuple

from pbranch.formats import importing
from pbranch.formats.format_names import is_url
from pbranch.formats.import_options import ImportOptions
from pbranch.history.diff import SchemaChange, count_diff
from pbranch.identity.inserts import Inserts
from pbranch.memory.cycle_collector import paused_gc
from pbranch.model.commit import CommitValue
from pbranch.model.origins import new_tag
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.operations.open_database import OpenDatabase, check_text
from pbranch.operations.rewrite import rewrite
from pbranch.storage.draft import Draft


class ImportOutcome(NamedTuple):
    """What an import did: its commit if it made one, what it changed, and its notices."""

    commit: CommitValue | None
    counts: dict[str, list[int]]  # by table: the rows added, removed and modified
    schema: list[SchemaChange]
    notices: list[str]


def import_into(
    opened: OpenDatabase,
    branch: str,
    source: object,
    options: ImportOptions,
    message: str | None,
    skip_empty: bool,
) -> ImportOutcome:
    """Import a file into a branch in one write, and commit if there is a `message`.

    The source is read before the write begins. With `skip_empty`, no commit is made if the result
    equals the branch's head. A local SQLite file is also adopted as a checkout of the branch, so
    that it can be synced.
    """
    message = None if message is None else check_text("message", message)
    notices: list[str] = []

    def note(notice: str) -> None:
        notices.append(notice)
        options.reading.note(notice)

    def imported(snapshot: SnapshotValue, state: State) -> SnapshotValue:
        return Inserts(state, state.branch(branch), new_tag()).imported(
            found.change(snapshot, state)
        )

    def change(draft: Draft) -> ImportOutcome:
        before = draft.state.branch(branch)
        name = (
            os.path.basename(os.path.normpath(os.fsdecode(source)))
            if isinstance(source, str | os.PathLike)
            else "a file"
        )
        draft.labels.append(f"import {name.encode(errors='replace').decode()} into {branch}")
        becomes_file = (options.replace and options.table is None) or not before.snapshot.tables
        rewrite(
            opened,
            draft,
            branch,
            imported,
            trusted=found.database is not None and becomes_file,
            commit_first="Automatic commit before importing" if options.replace else None,
        )
        after = draft.state.branch(branch)
        if after.head != before.head:
            note(f"committed the earlier changes first, as {after.head.hex()[:8]}")
        made = None
        is_empty = skip_empty and draft.state.commit(after.head).snapshot.equals(after.snapshot)
        if message is not None and not is_empty:
            made = draft.commit(branch, message, opened.author)
        disk = opened.store.disk
        if found.database is not None and disk is not None and not is_url(source):
            from pbranch.checkouts.adopt import adopt
            from pbranch.checkouts.links import name_of

            record = name_of(os.fsdecode(source), disk.file.connection.real_path)  # type: ignore[arg-type]
            adopt(draft, branch, record, found.database, whole=options.table is None)
        return ImportOutcome(
            made, *count_diff(before.snapshot, after.snapshot, opened.store.spill()), notices
        )

    with paused_gc():
        noting = options._replace(reading=options.reading._replace(note=note))
        guide = opened.store.pinned(branch)
        found = importing.read(source, noting, guide.snapshot, opened.store.spill())
        del guide  # or it would keep the old rows from a collection that follows the write
        return opened.store.write(change)
