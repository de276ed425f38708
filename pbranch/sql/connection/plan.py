"""Working out which tables a statement will read and write, before it runs.

Tables are loaded on demand, so we must know beforehand which ones a statement needs. EXPLAIN lists
the bytecode that SQLite compiles for the statement. That opens each table and index by its root
page, which sqlite_master maps back to a name. This covers views, triggers and foreign keys exactly,
and leaves the connection's one authorizer free for the user.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Sequence, Sized
from contextlib import suppress
from itertools import count
from typing import NamedTuple

from pbranch.schema import added_columns, ddl
from pbranch.schema.sqltext import (
    TRANSACTION_VERBS,
    fold,
    keywords,
    names,
    quote,
    tokens,
    unquote,
    verb,
)
from pbranch.sql.working_copy.internal_cursor import InternalCursor
from pbranch.sql.working_copy.mirror import Mirror

QUERIES = ("select", "values")
DML = ("insert", "update", "delete", "replace")
_DDL = ("create", "alter", "drop")
# The pragmas and built-in virtual tables that look at the whole database.
_WHOLE_PRAGMAS = {"foreign_key_check", "integrity_check", "quick_check", "page_count"}
_WHOLE_TABLES = {"dbstat", *(f"pragma_{name}" for name in _WHOLE_PRAGMAS)}
_CACHED = 1024
_ROOT_IS_REGISTER = 0x10  # a flag of OpenWrite, for a table or index that the statement creates
_SCHEMA_ROOT = 1  # the root page of sqlite_master


class Plan(NamedTuple):
    """What one statement needs and does. A table is a pair of its database and its folded name."""

    verb: str
    tables: frozenset[tuple[str, str]] | None = frozenset()  # those to load; None means all
    writes: frozenset[str] = frozenset()  # the databases that it writes to
    configures: bool = False  # it may change a setting of an FTS5 table
    scanned: frozenset[tuple[str, str]] = frozenset()  # the tables that it may read whole

    @property
    def may_draw_keys(self) -> bool:
        """Whether the statement may generate AUTOINCREMENT keys."""
        return bool(self.writes) and self.verb != "create"

    @property
    def redefines(self) -> bool:
        """Whether the statement may change the definitions of the main database."""
        return "main" in self.writes and self.verb in (*_DDL, "pragma")


class _Program(NamedTuple):
    """What a compiled statement touches. A table is its database and its folded name."""

    tables: set[tuple[str, str]]
    scanned: set[tuple[str, str]]
    writes: set[str]  # databases
    virtual: set[bytes]  # the addresses of virtual tables


def _null_parameters(parameters: object) -> object:
    """Return parameters of the same shape, all NULL. Binding the real ones would run adapters."""
    if isinstance(parameters, dict):
        return defaultdict(type(None))
    return [None] * len(parameters) if isinstance(parameters, Sized) else parameters


class Planner:
    """Makes the `Plan` of each statement, and caches it by the statement's text."""

    def __init__(self, internal: InternalCursor, mirrors: Sequence[Mirror]) -> None:
        self._internal = internal
        self._mirrors = mirrors
        self._plans: dict[str, Plan] = {}
        self._databases: dict[int, str] | None = None  # the mirrored ones, by number
        self._tables: dict[tuple[int, int], str | None] = {}  # by database and root page
        self._serial = count()

    def forget(self) -> None:
        """Drop the cached plans. Call this when definitions or settings may have changed."""
        self._plans.clear()
        self._databases = None
        self._tables.clear()

    def plan(self, sql: str, parameters: object) -> Plan:
        plan = self._plans.get(sql)
        if plan is None:
            if len(self._plans) >= _CACHED:
                self._plans.clear()
            plan = self._plans[sql] = self._work_out(sql, parameters)
        return plan

    def _work_out(self, sql: str, parameters: object) -> Plan:
        first = verb(sql)
        if first in ("", "explain", "attach", "detach", *TRANSACTION_VERBS):
            return Plan(first)
        if first == "vacuum":
            return Plan(first, None if "into" in keywords(sql) else frozenset())
        if first == "pragma":
            return self._pragma(sql)
        if first in QUERIES and all(mirror.is_complete() for mirror in self._mirrors):
            return Plan(first, None)
        tables, scanned, writes, virtual = self._explain(sql, _null_parameters(parameters))
        if first == "alter" and not self._ignores_rows(sql):
            # ALTER TABLE checks rows in ways that its bytecode does not show.
            tables.update(("main", name) for name in names(sql))
        behind = self._behind_virtual_tables(sql) if virtual else set()
        if behind is not None and virtual:
            tables |= behind | self._virtual_tables_at(virtual)
        configures = bool(virtual) and "main" in writes and "rank" in names(sql)
        needed = None if behind is None else frozenset(tables)
        return Plan(first, needed, frozenset(writes), configures, frozenset(scanned))

    def _ignores_rows(self, alter: str) -> bool:
        """Return whether an ALTER TABLE only adds a column that is valid for any rows."""
        said = [match for match in tokens(alter) if match[1] != ";"]
        at = 5 if said[3][1] == "." else 3
        table = self._mirrors[0].state.snapshot.tables.get(fold(unquote(said[at - 1][1])))
        if fold(said[at][1]) != "add" or not table or "strict" in keywords(table.schema.sql):
            return False
        return added_columns.holds_for_any_rows(alter[said[at].end() :])

    def _virtual_tables_at(self, addresses: set[bytes]) -> set[tuple[str, str]]:
        """Return the versioned virtual tables that have these addresses.

        Bytecode names a virtual table only by its address in memory, which any reload of the schema
        may change. So we compile a query on each virtual table, and compare addresses.
        """
        found = set()
        for mirror in self._mirrors:
            for name in mirror.state.snapshot.catalog.virtual:
                table = f"{quote(mirror.database)}.{quote(name)}"
                with suppress(sqlite3.OperationalError):  # then the statement does not use it
                    if self._explain(f"SELECT * FROM {table}", ()).virtual & addresses:
                        found.add((mirror.database, name))
        return found

    def _behind_virtual_tables(self, sql: str) -> set[tuple[str, str]] | None:
        """Return the tables that virtual tables may read unseen, or None if that may be any.

        A virtual table runs statements of its own, which EXPLAIN does not list. For example, a
        temporary FTS table reads the view that is its content, and dbstat reads every table.
        """
        listed = self._internal.run(
            "SELECT type, name, sql FROM temp.sqlite_master WHERE NOT rootpage"
        )
        texts = [sql, *(text for _, _, text in listed)]
        texts += [o.sql for m in self._mirrors for o in m.state.snapshot.catalog.objects]
        if any(names(text) & _WHOLE_TABLES for text in texts):
            return None
        said = {name for kind, _, text in listed if kind == "table" for name in names(text)}
        tables = {
            (mirror.database, name)
            for mirror in self._mirrors
            for name in said & mirror.state.snapshot.catalog.virtual
        }
        for kind, name, _ in listed:
            if kind == "view" and fold(name) in said:
                with suppress(sqlite3.OperationalError):  # left for a statement that needs it
                    program = self._explain(f"SELECT * FROM temp.{quote(name)}", ())
                    tables |= program.tables | self._virtual_tables_at(program.virtual)
        return tables

    def _pragma(self, sql: str) -> Plan:
        """Plan a pragma from its text alone, since SQLite runs many pragmas as it compiles them."""
        said = names(sql)
        sets = bool(said & {"=", "("})
        if sets and "writable_schema" in said:
            raise sqlite3.NotSupportedError("writable_schema cannot be used on a branch")
        databases = [m.database for m in self._mirrors if fold(m.database) in said]
        if not databases and "." not in said:
            databases = ["main"]
        writes = frozenset(databases if sets and said.intersection(ddl.HEADER_PRAGMAS) else ())
        return Plan("pragma", None if said & _WHOLE_PRAGMAS else frozenset(), writes)

    def _explain(self, sql: str, parameters: object) -> _Program:
        """Compile a statement without running it, and collect what its bytecode touches."""
        databases = self._databases = self._databases or self._read_databases()
        # The serial number prevents reuse from the statement cache, which outlives the schema.
        explain = f"EXPLAIN /* {next(self._serial)} */ " + sql.lstrip("; \t\r\n")
        found = _Program(set(), set(), set(), set())
        cursors: dict[int, tuple[str, str] | None] = {}
        # As bytes, since a blob literal makes the listing invalid text.
        for _, opcode, p1, p2, p3, p4, flags, *_ in self._internal.run(explain, parameters, bytes):
            if opcode == b"Transaction" and p2 and p1 in databases:
                found.writes.add(databases[p1])
            elif opcode in (b"OpenRead", b"OpenWrite", b"ReopenIdx"):
                is_new = opcode == b"OpenWrite" and flags & _ROOT_IS_REGISTER
                table = cursors[p1] = None if is_new else self._table_at(p3, p2)
                found.tables.update([table] if table else ())
            elif opcode == b"Clear" and (table := self._table_at(p2, p1)):
                found.tables.add(table)
                found.scanned.add(table)
            elif opcode == b"Rewind" and (table := cursors.get(p1)):
                found.scanned.add(table)
            elif opcode in (b"VOpen", b"VUpdate"):
                found.virtual.add(p4)
        return found

    def _read_databases(self) -> dict[int, str]:
        mirrored = {mirror.database for mirror in self._mirrors}
        listed = self._internal.run("PRAGMA database_list")
        return {number: name for number, name, _ in listed if name in mirrored}

    def _table_at(self, database: int, root: int) -> tuple[str, str] | None:
        """Find the mirrored table that has, or whose index has, this root page."""
        name = (self._databases or {}).get(database)
        if name is None or root == _SCHEMA_ROOT:
            return None
        if (database, root) not in self._tables:
            owner = f"SELECT tbl_name FROM {quote(name)}.sqlite_master WHERE rootpage = ?"
            found = self._internal.run(owner, (root,))
            self._tables[database, root] = fold(found[0][0]) if found else None
        table = self._tables[database, root]
        return None if table is None else (name, table)
