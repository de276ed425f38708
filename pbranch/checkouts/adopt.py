"""Making an imported SQLite file a checkout of the branch that it was imported into."""

from msgspec.structs import replace

from pbranch.checkouts import links
from pbranch.checkouts.links import Link
from pbranch.checkouts.read_and_apply import same_contents
from pbranch.formats import sqlite_file
from pbranch.model.snapshot import SnapshotValue
from pbranch.storage.draft import Draft


def adopt(draft: Draft, branch: str, name: str, file: sqlite_file.Source, whole: bool) -> None:
    """Store a link for a file that has just been imported, with what it held as the base.

    `name` is the name of the link's record. `whole` is False for the import of a single table,
    which leaves an existing link as it is.
    """
    if not whole and name in draft.state.records:
        return
    now = draft.state.branch(branch)
    tables, aligned = [], True
    for table in file.snapshot.in_order():
        there = now.snapshot.tables[table.schema.folded]
        # The branch may have more rows than the file, or other numbers for those without a key.
        same_size = there.rows.size == table.rows.size
        tables.append(there if same_size else replace(there, rows=table.rows))
        aligned = aligned and bool(
            table.schema.key or same_contents(*(SnapshotValue.of([t]) for t in (table, there)))
        )
    held = SnapshotValue.of(tables, file.snapshot.catalog.objects)
    head = draft.state.commit(now.head)
    if not same_contents(held, now.snapshot):
        draft.replace(branch, held)
        base = draft.stash(branch, "What an imported file held")
        draft.replace(branch, now.snapshot)
    elif head.snapshot.equals(now.snapshot):
        base = head.id
    else:
        base = draft.stash(branch, "What an imported file held")
    links.save(
        draft,
        name,
        Link(branch, base, file.counter % links.COUNTERS, aligned, file.left_out, age=file.age),
    )
