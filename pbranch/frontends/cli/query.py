"""`pbranch FILE SQL`, on a ref of a pbranch file or on any other SQLite file."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from math import isinf

import click

from pbranch.errors import InputError, StorageError, not_found
from pbranch.formats import sqlite_file
from pbranch.formats.sheets.celltext import to_text
from pbranch.frontends.cli import options
from pbranch.frontends.cli.output import counted, is_colour_terminal, note, print_json, safe
from pbranch.render.cell_text import safe_json
from pbranch.rowmap.cells import Cell
from pbranch.rowmap.json_text import to_json
from pbranch.schema.ddl import NOT_INTERNAL
from pbranch.schema.sqltext import fold, statements, tokens, unquote, verb
from pbranch.sql.connection.plan import DML, QUERIES
from pbranch.sql.read_only import only_reads

Result = tuple[list[str], Iterable[Sequence[Cell]]]


class _WithoutVerb(click.Command):
    """A command whose usage line shows no verb, since the user types none."""

    def format_usage(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write_usage("pbranch", "FILE SQL [OPTIONS]")


# SQL may start with a -- comment, which must not be taken for an option.
@click.command(cls=_WithoutVerb, context_settings={"ignore_unknown_options": True})
@options.file
@click.argument("sql")
@options.ref
@options.pairs("--attach", "NAME=REF", "Let the SQL read the tables of REF as NAME.table.")
@options.as_json
def query(file: str, sql: str, ref: str, attach: dict[str, str], as_json: bool) -> None:
    """Run SQL, or one of .tables, .schema and .dbinfo.

    On a branch of a pbranch file the statements may write. If any statement fails, none takes
    effect. FILE may also be any other SQLite file, which is read in place and never changed.

    \b
    Examples:
      pbranch shop.db "SELECT count(*) FROM users"
      pbranch shop.db "SELECT count(*) FROM old.users" --attach old=v1
      pbranch any.sqlite .tables
    """
    options.require_file(file)
    ctx = click.get_current_context()
    script = [] if sql.lstrip().startswith(".") else list(statements(sql))
    writes = not all(map(only_reads, script))
    if writes and "attach" in map(verb, script):
        raise InputError(
            "ATTACH is only for reading here: `pbranch import` brings a file's rows in"
        )
    kind = sqlite_file.kind_of(file)
    if kind is None:
        raise StorageError(f"{file} is not an SQLite file: `pbranch import` reads CSV and JSON")
    if kind == "sqlite":
        if ref != "main" or attach:
            raise InputError(f"{file} is a plain SQLite file, so it has no refs")
        db, connection = None, ctx.with_resource(sqlite_file.opened(file))
    else:
        db = options.existing(file, write=writes)
        tables = db[ref] if ref in db else db.at(ref)
        connection = ctx.with_resource(closing(tables.connect(attach=attach, isolation_level=None)))
    connection.set_progress_handler(lambda: None, 100_000)  # lets Ctrl-C end a long query
    try:
        if sql.lstrip().startswith("."):
            _describe(connection, *sql.strip().split(None, 1), as_json=as_json)
            return
        with db.transaction(f"SQL on {ref}: {sql}") if db is not None and writes else nullcontext():
            # Rows are printed only once what produced them is durable.
            results = [
                (names, list(rows) if writes else rows) for names, rows in _run(connection, script)
            ]
            if connection.in_transaction:
                raise InputError("the transaction was not committed, so nothing was changed")
        for result in results:
            _show(*result, as_json)
    except sqlite3.OperationalError as error:
        raise _explained(error, connection, file if db is None else None) from None
    if writes and is_colour_terminal():
        note(f"{counted(connection.total_changes, 'row')} changed on {ref}")


def _run(connection: sqlite3.Connection, script: list[str]) -> Iterator[Result]:
    """Execute each statement, and yield the column names and rows of those that return rows."""
    for sql in script:
        cursor = connection.execute(sql)
        _warn_of_quoted_text(connection, sql)
        if cursor.description:
            yield [column[0] for column in cursor.description], cursor


def _warn_of_quoted_text(connection: sqlite3.Connection, sql: str) -> None:
    """Warn if SQLite took a double-quoted name for a string, because no column has that name.

    To find out, the statement is compiled again with backticks, in which an unknown name is an
    error.
    """
    quoted = [match for match in tokens(sql) if match[1].startswith('"')]
    if not quoted or verb(sql) not in (*QUERIES, *DML, "with"):
        return
    for match in reversed(quoted):
        name = unquote(match[1]).replace("`", "``")
        sql = f"{sql[: match.start()]}`{name}`{sql[match.end() :]}"
    try:
        sqlite3.Cursor(connection).execute("EXPLAIN " + sql.lstrip("; \t\r\n")).close()
    except sqlite3.OperationalError as error:
        cause, _, name = str(error).partition(": ")
        if cause == "no such column":
            note(f'there is no column "{name}" here, so SQLite took that for the text {name!r}')


def _explained(
    error: sqlite3.Error, connection: sqlite3.Connection, plain_file: str | None
) -> BaseException:
    """Return a more helpful exception to raise for an SQLite error, or else the error itself."""
    cause, _, name = str(error).partition(": ")
    if cause == "interrupted":
        return KeyboardInterrupt()
    if cause == "no such table":
        return not_found("table", name, _tables(connection))
    if "readonly database" in cause:
        way_out = (
            f"`pbranch import NEW_FILE {plain_file}` copies it"
            if plain_file
            else "only a branch can change"
        )
        return InputError(f"{cause}: {way_out}")
    return error


def _show(names: list[str], rows: Iterable[Sequence[Cell]], as_json: bool) -> None:
    """Print a result as JSON, as a table at a terminal, or else as `a|b` lines."""
    if as_json:
        for place, name in enumerate(names):  # a join may repeat a name, and an object cannot
            names[place] = f"{name}:{place + 1}" if name in names[:place] else name
        print("[", end="")
        for number, row in enumerate(rows):
            print("," * bool(number), safe_json(to_json(dict(zip(names, row)))), sep="", end="")
        print("]")
    elif is_colour_terminal():
        from pbranch.frontends.cli import screen

        screen.console().print(screen.text(counted(screen.results(names, rows), "row"), "dim"))
    else:
        for row in rows:
            print(safe("|".join(map(_plain, row)), layout=True))


def _plain(cell: Cell) -> str:
    """Return a cell as the sqlite3 shell prints it.

    A real has 15 digits, as in older versions of SQLite. Newer versions print up to 17.
    """
    if not isinstance(cell, float):
        return to_text(cell) or ""
    if isinf(cell):
        return "Inf" if cell > 0 else "-Inf"
    digits, e, exponent = f"{cell or 0.0:.15g}".partition("e")
    return f"{digits}{'' if '.' in digits else '.0'}{e}{exponent}"


def _tables(connection: sqlite3.Connection) -> list[str]:
    sql = f"SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND {NOT_INTERNAL}"
    return [name for (name,) in connection.execute(f"{sql} ORDER BY name")]


def _describe(
    connection: sqlite3.Connection, command: str, name: str = "", *, as_json: bool
) -> None:
    """Run the dot command .tables, .schema or .dbinfo, and print its result."""
    found: object
    if command == ".tables" and not name:
        found = names = _tables(connection)
        lines = list(map(safe, names)) if is_colour_terminal() else [safe(" ".join(names))]
    elif command == ".schema":
        name = name.strip("\"'")
        listed = connection.execute(f"SELECT tbl_name, sql FROM sqlite_master WHERE {NOT_INTERNAL}")
        found = texts = [sql for table, sql in listed if fold(name) in ("", fold(table))]
        if name and not texts:
            raise not_found("table", name, _tables(connection))
        lines = [safe(f"{sql};", layout=True) for sql in texts]
    elif command == ".dbinfo" and not name:
        kinds = [kind for (kind,) in connection.execute("SELECT type FROM sqlite_master")]
        page, encoding = (
            connection.execute(f"PRAGMA {p}").fetchone()[0] for p in ("page_size", "encoding")
        )
        found = facts = {
            "database page size": page,
            "number of tables": kinds.count("table"),
            "number of indexes": kinds.count("index"),
            "number of views": kinds.count("view"),
            "number of triggers": kinds.count("trigger"),
            "text encoding": encoding,
        }
        lines = [f"{fact}: {value}" for fact, value in facts.items()]
    else:
        raise InputError("the dot commands are .tables, .schema [TABLE] and .dbinfo")
    if as_json:
        print_json(found)
    else:
        print(*lines, sep="\n")
