"""What ALTER TABLE ... ADD COLUMN does to a table's text and to its rows."""

from contextlib import suppress
from functools import lru_cache

from pbranch.errors import InputError
from pbranch.rowmap.cells import Cell, Row
from pbranch.schema import ddl
from pbranch.schema.definitions import Column, Schema
from pbranch.schema.sqltext import keywords, table_pieces

# Keywords of a column definition whose validity may depend on the table's rows.
_READ_ROWS = {"check", "as", "references", "unique", "primary"}
_NOT_CONSTANT = {"(", "current_date", "current_time", "current_timestamp"}


def added_value(column: Column) -> Cell:
    """Return the cell that existing rows get when ADD COLUMN adds this column.

    None if the column has no default, or if SQLite refuses to add it.
    """
    return None if column.default is None else _added_value(column.affinity, column.default)


@lru_cache(maxsize=256)
def _added_value(affinity: str, default: str) -> Cell:
    """Run ADD COLUMN on a scratch table, and return the cell that its row gets.

    This may differ from what an INSERT stores: in a TEXT column, a default of 1.50 keeps its zero.
    """
    # SQLite reports a default expression without its parentheses.
    for spelled in (default, f"({default})"):
        with suppress(InputError), ddl.scratch() as connection:
            connection.executescript("CREATE TABLE t (a); INSERT INTO t VALUES (0)")
            connection.execute(f"ALTER TABLE t ADD c {affinity} DEFAULT {spelled}")
            cell: Cell = connection.execute("SELECT c FROM t").fetchone()[0]
            return cell
    return None


def tail(old: Schema, new: Schema) -> Row:
    """Return the cells that each row gains, given that the new columns start with the old ones."""
    return tuple(map(added_value, new.value_columns[len(old.value_columns) :]))


def holds_for_any_rows(definition: str) -> bool:
    """Return whether a column of this definition can be added without reading or counting rows."""
    said = keywords(definition)
    default = said[said.index("default") + 1 :][:1] if "default" in said else ["null"]
    if not _READ_ROWS.isdisjoint(said) or _NOT_CONSTANT.intersection(default):
        return False
    return "not" not in said or default != ["null"]


def added_definitions(old: Schema, new: Schema) -> list[str]:
    """Return the column definitions that ADD COLUMN must add to turn one table into the other.

    The list is empty unless adding them in turn gives exactly the new table's text.
    """
    before, after, count = table_pieces(old.sql), table_pieces(new.sql), len(old.columns) + 1
    end = count + len(after) - len(before)
    if old.is_virtual or end != len(new.columns) + 1 or after[:count] + after[end:] != before:
        return []
    return after[count:end]
