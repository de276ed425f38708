"""Putting a table, or some of its rows, back as a ref has them."""

from collections.abc import Iterable

from pbranch.errors import InputError, brief
from pbranch.library.open_database import OpenDatabase
from pbranch.library.rewriting import rewrite
from pbranch.storage.draft import Draft
from pbranch.values import restoring
from pbranch.values.schema import check_name
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.state import State


def restore(
    opened: OpenDatabase, branch: str, ref: str, table: str, keys: Iterable[object] | None
) -> None:
    check_name("table", table)
    # A tuple could be one composite key or several plain ones.
    if isinstance(keys, str | bytes | tuple) or not isinstance(keys, Iterable | None):
        raise InputError(f"keys must be a list of keys, not {brief(keys)}")

    def restored(snapshot: SnapshotValue, state: State) -> SnapshotValue:
        source = state.resolve(ref).snapshot
        if keys is None:
            return restoring.with_table_of(snapshot, source, table, ref)
        return restoring.with_rows_of(snapshot, source, table, ref, keys)

    def change(draft: Draft) -> None:
        what = table if keys is None else f"rows of {table}"
        draft.labels.append(f"restore {what} on {branch} from {ref}")
        rewrite(opened, draft, branch, restored)

    opened.store.write(change)
