"""Recognising the tables that a program renamed, of which its file keeps no record."""

from itertools import islice

from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff


def renamed_tables(base: SnapshotValue, held: SnapshotValue) -> dict[str, TableValue]:
    """Map the new folded name of each table that seems to be renamed to its table in `base`.

    A pair counts only if neither of its tables has another likely match.
    """
    gone = [table for name, table in base.tables.items() if name not in held.tables]
    came = [table for name, table in held.tables.items() if name not in base.tables]
    pairs = [(old, new) for old in gone for new in came if _is_alike(old, new)]
    return {
        new.schema.folded: old
        for old, new in pairs
        if sum(a is old or b is new for a, b in pairs) == 1
    }


def _is_alike(old: TableValue, new: TableValue) -> bool:
    """Return whether `new` has the columns and key of `old`, and at least half its rows intact."""
    layouts = [
        (table.schema.key, [(column.name, column.affinity) for column in table.schema.columns])
        for table in (old, new)
    ]
    if layouts[0] != layouts[1]:
        return False
    lost = (key for key, was, _ in rowdiff.changes(old.rows, new.rows) if was is not None)
    return next(islice(lost, old.rows.size // 2, None), None) is None
