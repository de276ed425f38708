"""The branch protocol: each command parses its arguments, calls the library, and replies.

A command is a method of `BranchProtocol` that `@_command` registers. It returns its reply, or None
for `OK`. An error becomes the reply `ERROR <cause>`, and the session goes on.

PUT and DEL lines that arrive together are written in one transaction, for speed. Each line still
gets its own reply, and a line that fails does not fail the others.
"""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import pbranch
from pbranch.errors import BusyError, Error, InputError, NotFoundError, brief
from pbranch.frontends.protocol import syntax
from pbranch.frontends.protocol.serve import Unreadable
from pbranch.frontends.protocol.syntax import error_line, read_text
from pbranch.library.database import merge_by_key
from pbranch.library.kv import TransactionStack
from pbranch.library.table import is_guarded, schema_of
from pbranch.model.table import fit_key
from pbranch.render.cell_text import safe_json, show_cell, show_key, show_row, show_text
from pbranch.schema.sqltext import TRANSACTION_VERBS, fold, verb

_Method = TypeVar("_Method", bound=Callable[..., object])

_TYPES = ("INTEGER", "TEXT", "REAL", "BLOB")
_MERGE_OPTIONS = {"base": ("fork", "latest"), "by": ("row", "cell"), "resolve": ("ours", "theirs")}
_OPTIONS = " ".join(f"[{name}={'|'.join(values)}]" for name, values in _MERGE_OPTIONS.items())


class Command(NamedTuple):
    """One command of the protocol: the method that runs it, and the shape of its line and reply."""

    run: Callable[..., Any]
    words: tuple[str, ...]  # the names of the leading arguments, which are one word each
    rest: str  # what takes the rest of the line: "<required>", "[optional]", or "" for nothing
    ends: bool  # the reply is any number of lines, then END

    def usage(self, name: str) -> str:
        return " ".join([name, *(f"<{word}>" for word in self.words), self.rest]).strip()

    def arguments(self, name: str, text: str) -> list[str]:
        """Split the text after the verb into the method's arguments, or raise a usage error."""
        words, rest = syntax.split(text, len(self.words))
        needs_rest = self.rest.startswith("<")
        if len(words) < len(self.words) or (rest and not self.rest) or (needs_rest and not rest):
            raise InputError(f"usage: {self.usage(name)}")
        return [*words, rest] if self.rest else words


COMMANDS: dict[str, Command] = {}


def _command(words: str = "", rest: str = "", ends: bool = False) -> Callable[[_Method], _Method]:
    """Register a method as the command of its name: `_put` is PUT. See `Command` for the rest."""

    def register(method: _Method) -> _Method:
        COMMANDS[method.__name__.lstrip("_").upper()] = Command(
            method, (*words.split(),), rest, ends
        )
        return method

    return register


def _parts(line: str | Unreadable) -> tuple[str, str]:
    """Split a line into its verb, in upper case, and the rest."""
    parts = (line if isinstance(line, str) else line.start).strip().split(None, 1)
    return parts[0].upper() if parts else "", parts[1] if len(parts) > 1 else ""


class BranchProtocol:
    """One session of the branch protocol, with its open file, transactions and SQL connections."""

    prompt = "pbranch> "

    def __init__(self, db: pbranch.Database | None = None) -> None:
        self.finished = False
        self._use(db)

    def _use(self, db: pbranch.Database | None) -> None:
        self._opened = None if db is None else (db, TransactionStack(db))
        self._connections: dict[str, sqlite3.Connection] = {}

    def _require_open(self) -> tuple[pbranch.Database, TransactionStack]:
        if self._opened is None:
            raise InputError("no file is open: send INIT <path> first")
        return self._opened

    @property
    def _db(self) -> pbranch.Database:
        return self._require_open()[0]

    @property
    def _transactions(self) -> TransactionStack:
        return self._require_open()[1]

    def close(self) -> None:
        for connection in self._connections.values():
            connection.close()
        if self._opened is not None:
            self._db.close()
        self._use(None)

    def replies(self, lines: Sequence[str | Unreadable]) -> Iterator[str]:
        """Answer the lines in order, skipping blank lines and batching each run of PUT and DEL."""
        commands = [(*_parts(line), line) for line in lines]
        for writes, group in groupby(
            (command for command in commands if command[0] or not isinstance(command[2], str)),
            key=lambda command: command[0] in ("PUT", "DEL") and isinstance(command[2], str),
        ):
            run = list(group)
            if writes and len(run) > 1:
                yield from self._write_batch([command[:2] for command in run])
                continue
            for name, text, line in run:
                yield from self._reply(name, text if isinstance(line, str) else line)
                if self.finished:
                    return

    def _reply(self, name: str, text: str | Unreadable) -> Iterator[str]:
        """Run one command and yield its reply. If the reply ends in END, so does an error."""
        command = COMMANDS.get(name)
        try:
            if isinstance(text, Unreadable):
                raise text
            if command is None:
                raise InputError(f"unknown command {brief(name)}: HELP lists them")
            reply = command.run(self, *command.arguments(name, text))
            if command.ends:
                yield from reply
            elif not self.finished:
                yield "OK" if reply is None else reply
        except (Error, sqlite3.Error) as error:
            yield error_line(error)
        if command is not None and command.ends:
            yield "END"

    def _write_batch(self, writes: Sequence[tuple[str, str]]) -> Iterator[str]:
        """Run PUT and DEL commands in one transaction, and yield a reply for each.

        If the transaction fails, each half is tried by itself, until the failing command is alone
        and gets its own error. If the file is busy, all the commands get that error.
        """
        if len(writes) == 1:
            yield from self._reply(*writes[0])
            return
        try:
            with self._db.transaction():
                self._write_all(writes)
        except BusyError as error:
            yield from [error_line(error)] * len(writes)
        except Error:
            yield from self._write_batch(writes[: len(writes) // 2])
            yield from self._write_batch(writes[len(writes) // 2 :])
        else:
            yield from ["OK"] * len(writes)

    def _write_all(self, writes: Sequence[tuple[str, str]]) -> None:
        """Apply PUT and DEL commands in order, with consecutive puts to one table as one batch."""
        parsed = ((name, COMMANDS[name].arguments(name, text)) for name, text in writes)
        for (name, branch, table), run in groupby(parsed, key=lambda w: (w[0], w[1][0], w[1][1])):
            if name == "PUT":
                self._put_all(branch, table, (arguments[2:] for _, arguments in run))
            else:
                for _, arguments in run:
                    self._del(*arguments)

    def _put_all(self, branch: str, name: str, rows: Iterable[Sequence[str]]) -> None:
        table = self._db[branch][read_text(name)]
        schema = schema_of(table)
        pairs = [(syntax.read_key(schema, k), syntax.read_assignments(schema, v)) for k, v in rows]
        # `put_many` checks foreign keys only at the end, but each PUT must be valid by itself.
        if is_guarded(table):
            for pair in pairs:
                table.put(*pair)
        else:
            table.put_many(pairs)

    def completions(self, before: str) -> Iterable[str]:
        """Return the verbs, refs, tables or options that may follow the text `before`."""
        name, *given = before.upper().split()[:1] + before.split()[1:] or [""]
        if not name:
            return COMMANDS
        words = COMMANDS[name].words if name in COMMANDS else ()
        wanted = words[len(given)] if len(given) < len(words) else ""
        try:
            if wanted == "table" and given:
                return map(show_text, self._db.at(given[0]))
            if wanted in ("branch", "ref", "from", "a", "b", "src", "dst"):
                return [*self._db, *self._db.tags]
        except Error:
            return []
        if name in ("MERGE", "CONFLICTS"):
            return [f"{key}={value}" for key, values in _MERGE_OPTIONS.items() for value in values]
        return []

    @_command(rest="<path>")
    def _init(self, path: str) -> None:
        if self._opened is not None and self._transactions:
            raise InputError("a transaction is open: COMMIT or ROLLBACK first")
        db = pbranch.open(path)  # first, so that a failure changes nothing
        self.close()
        self._use(db)

    @_command("table", "<col>:<type>,...")
    def _schema(self, name: str, text: str) -> None:
        """Create a table on every branch that lacks it, keyed by its first column."""
        db, name = self._db, syntax.read_new_name(name)
        columns: dict[str, str] = {}
        for item in syntax.items(text):
            column, declared = syntax.pair(item, ":", "column:type")
            column = syntax.read_new_name(column)
            if declared.upper() not in _TYPES:
                raise InputError(f"unknown type {brief(declared)}: use {', '.join(_TYPES)}")
            if column in columns:
                raise InputError(f"duplicate column name: {column}")
            columns[column] = declared.upper()
        wanted = _shape(columns, list(columns)[:1])
        with db.transaction():
            for branch in db.values():
                if name not in branch:
                    branch.create_table(name, columns)
                elif _shape(branch[name].columns, branch[name].key) != wanted:
                    raise InputError(f"table {name!r} is declared differently on {branch.name}")

    @_command("branch table pk", "[<col>=<val>,...]")
    def _put(self, branch: str, table: str, key: str, values: str) -> None:
        self._put_all(branch, table, [(key, values)])

    @_command("branch table pk")
    def _del(self, branch: str, name: str, key: str) -> None:
        table = self._db[branch][read_text(name)]
        with suppress(NotFoundError):
            del table[_key(table, key)]

    @_command("ref table pk")
    def _get(self, ref: str, name: str, key: str) -> str:
        table = self._db.at(ref)[read_text(name)]
        row = table.get(_key(table, key))
        return "NULL" if row is None else show_row(schema_of(table), row)

    @_command("new from")
    def _branch(self, name: str, ref: str) -> None:
        self._db.branch(name, ref)

    @_command("a b", ends=True)
    def _diff(self, a: str, b: str) -> list[str]:
        return [safe_json(self._db.diff(a, b).to_json())]

    @_command("src dst", _OPTIONS)
    def _merge(self, src: str, dst: str, options: str) -> str | None:
        try:
            merge_by_key(self._db, src, dst, **_merge_options(options))
        except pbranch.MergeConflict as error:
            return f"CONFLICT {_place(error.conflicts[0])}"
        return None

    @_command("ref", ends=True)
    def _dump(self, ref: str) -> Iterator[str]:
        for name, table in self._db.at(ref).items():
            schema, shown = schema_of(table), show_text(name)
            for key, row in table.items():
                yield f"{shown} {show_key(key)} {show_row(schema, row)}".rstrip()

    @_command()
    def _begin(self) -> None:
        self._transactions.begin()

    @_command()
    def _rollback(self) -> None:
        self._transactions.rollback()

    @_command()
    def _commit(self) -> None:
        self._transactions.commit()

    @_command("branch", "<message>")
    def _save(self, branch: str, message: str) -> str:
        return self._db[branch].commit(syntax.read_message(message)).id

    @_command("name ref")
    def _tag(self, name: str, ref: str) -> None:
        self._db.tag(name, ref)

    @_command(ends=True)
    def _branches(self) -> Iterable[str]:
        return map(_not_end, self._db)

    @_command("ref", ends=True)
    def _tables(self, ref: str) -> Iterable[str]:
        return (_not_end(show_text(name)) for name in self._db.at(ref))

    @_command("ref", ends=True)
    def _log(self, ref: str) -> Iterator[str]:
        for commit in self._db.at(ref).log():
            time = f"{commit.time:%Y-%m-%dT%H:%M:%SZ}"
            yield f"{commit.id} {time} {show_text(commit.author)} {show_text(commit.message)}"

    @_command("src dst", _OPTIONS, ends=True)
    def _conflicts(self, src: str, dst: str, options: str) -> Iterator[str]:
        for conflict in merge_by_key(
            self._db, src, dst, dry_run=True, **_merge_options(options)
        ).conflicts:
            columns = ",".join(map(show_text, conflict.columns))
            yield f"{_place(conflict)} {conflict.kind} {columns}".rstrip()

    @_command("ref", "<statement>", ends=True)
    def _sql(self, ref: str, statement: str) -> list[str]:
        """Run one statement. The connections of up to eight refs are kept open for reuse."""
        from pbranch.sql.read_only import only_reads

        if verb(statement) in TRANSACTION_VERBS:
            raise InputError("use the protocol's own BEGIN, COMMIT and ROLLBACK")
        db = self._db
        # A branch's connection follows the branch. Any other ref may move, so go by its commit.
        id = ref if ref in db else db.at(ref).head.id + "~0"
        if id not in self._connections:
            if len(self._connections) >= 8:
                self._connections.pop(next(iter(self._connections))).close()
            tables = db[ref] if ref in db else db.at(ref)
            self._connections[id] = tables.connect(isolation_level=None)
        # A client would not retry a failed commit, so a write holds the write lock throughout.
        with nullcontext() if only_reads(statement) else db.transaction():
            cursor = self._connections[id].execute(statement)
        names = [show_text(column[0]) for column in cursor.description or ()]
        return [
            "|".join([f"{name}={show_cell(cell)}" for name, cell in zip(names, row)])
            for row in cursor
        ]

    @_command(ends=True)
    def _help(self) -> list[str]:
        return [command.usage(name) for name, command in COMMANDS.items()]

    @_command()
    def _quit(self) -> None:
        self.finished = True


def _not_end(name: str) -> str:
    """Quote the name END, which a client would take for the end of the reply."""
    return '"END"' if name == "END" else name


def _key(table: pbranch.Table, text: str) -> object:
    schema = schema_of(table)
    return fit_key(schema, syntax.read_key(schema, text))


def _shape(columns: dict[str, str], key: Sequence[str]) -> object:
    """Return a value that is equal for two declarations of the same table, whatever their case."""
    return [(fold(name), type.upper()) for name, type in columns.items()], list(map(fold, key))


def _place(conflict: "pbranch.Conflict") -> str:
    """Return a conflict's `table:key`, with `*` as the key of a schema conflict."""
    return f"{show_text(conflict.table)}:{'*' if conflict.key is None else show_key(conflict.key)}"


def _merge_options(text: str) -> dict[str, Any]:
    """Parse the options of MERGE and CONFLICTS, whose defaults are base=fork and by=row."""
    options = {"base": "fork", "by": "row"}
    for item in text.replace(",", " ").split():
        name, _, value = item.lower().partition("=")
        if value not in _MERGE_OPTIONS.get(name, ()):
            raise InputError(f"unknown option {brief(item)}: use {_OPTIONS}")
        options[name] = value
    return options
