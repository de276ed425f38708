"""Updating the foreign keys of a checkout's unversioned tables when a sync renumbers rows.

Suppose that the table `sessions` is excluded from versioning, and refers to `users`. If a merge
moves user 7 to the key 12, the merge cannot see `sessions`, so its rows must be changed from 7 to
12 in the file itself.
"""

from collections.abc import Mapping

from pbranch.errors import InputError
from pbranch.identity.legacy import LegacyOrigins
from pbranch.identity.pairing import moves_between
from pbranch.identity.references import owners
from pbranch.model.commit import CommitValue, Lookup
from pbranch.model.snapshot import SnapshotValue
from pbranch.schema.foreign_keys import read_foreign_keys
from pbranch.schema.sqltext import fold, quote
from pbranch.sql.working_copy.internal_cursor import OWN_PREFIX, InternalCursor
from pbranch.sql.working_copy.mirror_schema import MirrorSchema

_MOVES = f"temp.{OWN_PREFIX}moves"
_Column = tuple[str, str]  # the folded names of a table and a column


def follow_parents(
    internal: InternalCursor,
    path: str,
    shared: SnapshotValue,
    lookup: Lookup,
    commits: tuple[CommitValue, CommitValue],
) -> None:
    """Update the foreign keys of the tables outside `shared`, for the rows that change their keys.

    The file is going from the first of `commits` to the second. Raises InputError if an unversioned
    row refers to a row that is gone, and whose key another row takes.
    """
    references = _references(internal, shared)
    if not any(table in shared.tables for table, _ in references.values()):
        return
    legacy = LegacyOrigins(lookup)
    old, new = (legacy.snapshot(commit, [c.snapshot for c in commits]) for commit in commits)
    moves, owned = moves_between(old, new), owners(old.catalog)
    for (child, column), target in references.items():
        for _ in references:  # follow a chain of unversioned tables to its end
            target = references.get(target, target)
        if target[0] in shared.tables:
            parent = old.tables[target[0]].schema
            ids = {fold(c.name): c.id for c in parent.columns}
            if (id := owned.get((parent.id, ids.get(target[1], -1)))) in moves:
                _follow(internal, path, child, column, moves[id])


def _references(internal: InternalCursor, shared: SnapshotValue) -> dict[_Column, _Column]:
    """Map each foreign key column of the tables outside `shared` to the column it refers to."""
    found = {}
    for (child,) in internal.run("SELECT name FROM main.sqlite_master WHERE type = 'table'"):
        for key in (
            read_foreign_keys(internal.run, child) if fold(child) not in shared.tables else ()
        ):
            primary = "SELECT name FROM pragma_table_info(?, 'main') WHERE pk ORDER BY pk"
            targets = key.targets or [name for (name,) in internal.run(primary, (key.parent,))]
            for column, target in zip(key.columns, targets):
                found[fold(child), fold(column)] = fold(key.parent), fold(target)
    return found


def _follow(
    internal: InternalCursor, path: str, child: str, column: str, moves: Mapping[int, int | None]
) -> None:
    """Rewrite one column of a child table by `moves`, which maps old keys to new keys.

    None in `moves` means that the parent is gone, and that another row has its key.
    """
    table, cell = f"main.{quote(child)}", quote(column)
    concerned = f"CAST({cell} AS NUMERIC) IN (SELECT old FROM {_MOVES})"
    internal.run(f"CREATE TABLE {_MOVES} (old INTEGER PRIMARY KEY, new INTEGER)")
    internal.cursor.executemany(f"INSERT INTO {_MOVES} VALUES (?, ?)", moves.items())
    for (number,) in internal.run(
        f"SELECT DISTINCT CAST({cell} AS NUMERIC) FROM {table} WHERE {concerned}"
    ):
        if moves[number] is None:
            raise InputError(
                f"table {child!r} in {path} is not versioned, and its {column!r} refers to key"
                f" {number}, which is now another row's: change or delete those rows there"
            )
    # Delete and insert the rows, since with UPDATE two of them could not swap a UNIQUE value.
    columns = [row[1] for row in internal.run(f"PRAGMA main.table_info({quote(child)})")]
    new = f"(SELECT new FROM {_MOVES} WHERE old = CAST(child.{cell} AS NUMERIC))"
    cells = ", ".join(
        new if fold(name) == fold(column) else f"child.{quote(name)}" for name in columns
    )
    rows = internal.run(f"SELECT {cells} FROM {table} AS child WHERE {concerned}")
    with MirrorSchema(internal, "main", lenient=False).without_triggers([fold(child)]):
        internal.run(f"DELETE FROM {table} WHERE {concerned}")
        marks, names = ", ".join("?" * len(columns)), ", ".join(map(quote, columns))
        internal.cursor.executemany(f"INSERT INTO {table} ({names}) VALUES ({marks})", rows)
    internal.run(f"DROP TABLE {_MOVES}")
