"""What ALTER TABLE ... ADD COLUMN does to a table's text and to its rows."""

from contextlib import suppress
from functools import lru_cache

from pbranch.errors import InputError
from pbranch.rowmap.cells import Cell, Row
from pbranch.schema import ddl
from pbranch.schema.definitions import Column, Schema
from pbranch.schema.sqltext import keywords, table_pieces

_READ_ROWS = {"check", "as", "references", "unique", "primary"}
_NOT_CONSTANT = {"(", "current_date", "current_time", "current_timestamp"}


def added_value(column: Column) -> Cell:
    """What the rows of a table hold in a column once it is added. None if it cannot be added."""
    return None if column.default is None else _added_value(column.affinity, column.default)


@lru_cache(maxsize=256)
def _added_value(affinity: str, default: str) -> Cell:
    """This may differ from what an INSERT gives: in a TEXT column, 1.50 keeps its zero."""
    for spelled in (default, f"({default})"):  # SQLite reports it without its parentheses
        with suppress(InputError), ddl.scratch() as connection:
            connection.executescript("CREATE TABLE t (a); INSERT INTO t VALUES (0)")
            connection.execute(f"ALTER TABLE t ADD c {affinity} DEFAULT {spelled}")
            cell: Cell = connection.execute("SELECT c FROM t").fetchone()[0]
            return cell
    return None


def tail(old: Schema, new: Schema) -> Row:
    """The cells that each row gains, if the new table's columns start with the old one's."""
    return tuple(map(added_value, new.value_columns[len(old.value_columns) :]))


def holds_for_any_rows(definition: str) -> bool:
    """Can a column of this definition be added without looking at the rows, or counting them?"""
    said = keywords(definition)
    default = said[said.index("default") + 1 :][:1] if "default" in said else ["null"]
    if not _READ_ROWS.isdisjoint(said) or _NOT_CONSTANT.intersection(default):
        return False
    return "not" not in said or default != ["null"]


def added_definitions(old: Schema, new: Schema) -> list[str]:
    """List the columns that, added in turn, make the old table's text exactly the new one's."""
    before, after, count = table_pieces(old.sql), table_pieces(new.sql), len(old.columns) + 1
    end = count + len(after) - len(before)
    if old.is_virtual or end != len(new.columns) + 1 or after[:count] + after[end:] != before:
        return []
    return after[count:end]
