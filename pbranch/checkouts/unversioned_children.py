"""Keeping the rows that a plain file does not share pointing at their true parents."""

from collections.abc import Mapping

from pbranch.errors import InputError
from pbranch.identity.legacy import Lineage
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
    """Update the foreign keys of the tables outside `shared`, as the file goes between two commits.

    Raises InputError if one refers to a key that another row takes.
    """
    references = _references(internal, shared)
    if not any(table in shared.tables for table, _ in references.values()):
        return
    lineage = Lineage(lookup)
    old, new = (lineage.snapshot(commit, [c.snapshot for c in commits]) for commit in commits)
    moves, owned = moves_between(old, new), owners(old.catalog)
    for (child, column), target in references.items():
        for _ in references:  # a parent may be a child in its turn
            target = references.get(target, target)
        if target[0] in shared.tables:
            parent = old.tables[target[0]].schema
            ids = {fold(c.name): c.id for c in parent.columns}
            if (id := owned.get((parent.id, ids.get(target[1], -1)))) in moves:
                _follow(internal, path, child, column, moves[id])


def _references(internal: InternalCursor, shared: SnapshotValue) -> dict[_Column, _Column]:
    """Map the columns of the foreign keys outside `shared` to those that they refer to."""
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
    # The rows go and come back, since in place two of them could not trade a UNIQUE value.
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
