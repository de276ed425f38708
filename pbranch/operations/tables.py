"""Creating and dropping a table."""

from collections.abc import Mapping, Sequence

from pbranch.errors import InputError
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.model.table import TableValue
from pbranch.operations.open_database import OpenDatabase
from pbranch.schema import ddl
from pbranch.storage.draft import Draft


def create_table(
    opened: OpenDatabase,
    branch: str,
    name: str,
    columns: Mapping[str, str],
    key: str | Sequence[str] | None,
) -> None:
    schema = ddl.declare(name, columns, key)

    def change(draft: Draft) -> None:
        snapshot = draft.state.branch(branch).snapshot
        if schema.folded in snapshot.tables:
            raise InputError(f"table {name!r} already exists on branch {branch!r}")
        table = TableValue(draft.state.identified(schema, snapshot.catalog.ids))
        draft.replace(branch, snapshot.with_table(table))

    opened.store.write(change)


def drop_table(opened: OpenDatabase, branch: str, name: str) -> None:
    """Drop a table with its indexes and triggers, unless that breaks a constraint."""
    from pbranch.operations.rewrite import rewrite

    def change(snapshot: SnapshotValue, _state: State) -> SnapshotValue:
        folded = snapshot.table(name).schema.folded
        return SnapshotValue.of(
            [table for table in snapshot.in_order() if table.schema.folded != folded],
            [o for o in snapshot.catalog.objects if o.table != folded or o.kind == "pragma"],
        )

    opened.store.write(lambda draft: rewrite(opened, draft, branch, change))
