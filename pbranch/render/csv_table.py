"""A review as a CSV table, with a line for each cell. Nothing is left out or cut."""

from collections.abc import Iterator
from typing import TextIO

from pbranch.formats import delimited
from pbranch.memory.spool import batched
from pbranch.render.description import Contents, by_table, rows_involved, verb
from pbranch.rowmap.cells import Cell, Key
from pbranch.rowmap.json_text import to_json

_HEADER = ("table", "change", "key", "column", "old", "new", "base", "note")


def write(contents: Contents, out: TextIO) -> None:
    batches = (list(zip(*batch)) for batch in batched(_lines(contents)))
    delimited.write(out, _HEADER, batches, ",", verbatim=False)


def _key(key: Key) -> Cell:
    return to_json(key) if isinstance(key, tuple) else key


def _lines(contents: Contents) -> Iterator[tuple[Cell, ...]]:
    """Yield the lines under `_HEADER`: conflicts, then schema changes, then changed rows.

    For a conflict, the column `old` has our value and `new` has theirs.
    """
    for conflict in contents.conflicts:
        if conflict.key is None:
            yield conflict.table, "conflict", None, None, None, None, None, conflict.reason
        for table, key, sides, _, relevant in rows_involved(conflict):
            for name in relevant or [""]:
                base, ours, theirs = (side.get(name) if side else None for side in sides.values())
                cells = name or None, ours, theirs, base
                yield table, "conflict", _key(key), *cells, conflict.reason
    for item in contents.diff.schema:
        yield item.name, verb(item), None, None, item.before, item.after, None, item.kind
    for comparison, rows in by_table(contents.diff):
        for kind, change in rows:
            old, new = change.before or {}, change.after or {}
            pairs = change.cells or {name: (old.get(name), new.get(name)) for name in old or new}
            lead = comparison.name, kind, _key(change.key)
            for name, pair in (pairs or {"": (None, None)}).items():
                yield *lead, name or None, *pair, None, None
