"""The `pbranch` command group: finding the verb, and turning errors into messages."""

import os
import sqlite3
import sys
import warnings
from copy import copy
from difflib import get_close_matches
from io import TextIOWrapper
from types import ModuleType

import click
from click.shell_completion import CompletionItem

import pbranch
from pbranch.errors import Error
from pbranch.frontends.cli.output import note
from pbranch.frontends.closed_pipe import is_closed_pipe, silence_stdout
from pbranch.schema import sqltext

SECTIONS = {
    "Data in and out": ("import", "export"),
    "Branches and history": (
        *("status", "diff", "log", "show", "history", "blame"),
        *("commit", "branch", "tag", "reset", "merge", "revert", "cherry-pick"),
    ),
    "Other programs": ("checkout", "sync"),
    "Remotes": ("clone", "remote", "fetch", "pull", "push"),
    "Mistakes": ("undo", "redo", "reflog", "restore", "backup"),
    "Shells": ("shell", "kv", "mvcc"),
    "Upkeep": ("check", "gc", "completion"),
}
VERBS = [verb for verbs in SECTIONS.values() for verb in verbs]
_SQL_VERBS = {
    *("select", "values", "with", "insert", "update", "delete", "replace", "create", "alter"),
    *(
        "drop",
        "pragma",
        "explain",
        "attach",
        "analyze",
        "reindex",
        "vacuum",
        *sqltext.TRANSACTION_VERBS,
    ),
}
_CREATING = "`pbranch import FILE SOURCE` makes a file from a table, a workbook or a database"
_INSTEAD = {  # hints for verbs that people know from Git and Dolt, and that pbranch lacks
    **dict.fromkeys(("init", "create", "new"), _CREATING),
    "switch": "there is no current branch, so give --branch or --ref",
    "add": "nothing is staged, so `pbranch commit` takes all changes and `pbranch import` new rows",
    "sql": 'give the file and the statement, as in `pbranch FILE "SELECT 1"`',
}
_DOT_COMMANDS = (".tables", ".schema", ".dbinfo")


def _command(verb: str) -> click.Command:
    """Find a verb's command, or the one for `FILE SQL`, importing only the module that has it."""
    match verb:
        case "import" | "export":
            from pbranch.frontends.cli import import_and_export

            module: ModuleType = import_and_export
        case "status" | "diff":
            from pbranch.frontends.cli import status_and_diff

            module = status_and_diff
        case "log" | "show" | "history" | "blame":
            from pbranch.frontends.cli import history

            module = history
        case "commit" | "branch" | "tag" | "reset":
            from pbranch.frontends.cli import refs

            module = refs
        case "merge" | "revert" | "cherry-pick":
            from pbranch.frontends.cli import merge

            module = merge
        case "checkout" | "sync":
            from pbranch.frontends.cli import checkouts

            module = checkouts
        case "clone" | "remote" | "fetch" | "pull" | "push":
            from pbranch.frontends.cli import remotes

            module = remotes
        case "undo" | "redo" | "reflog":
            from pbranch.frontends.cli import undo

            module = undo
        case "restore" | "backup":
            from pbranch.frontends.cli import restore_and_backup

            module = restore_and_backup
        case "shell" | "kv" | "mvcc":
            from pbranch.frontends.cli import shells

            module = shells
        case "check" | "gc" | "completion":
            from pbranch.frontends.cli import maintenance

            module = maintenance
        case _:
            from pbranch.frontends.cli import query

            module = query
    members = vars(module).values()
    return next(m for m in members if isinstance(m, click.Command) and m.name == verb)


def _refuse_repeats(ctx: click.Context, args: list[str]) -> None:
    """Refuse a single-valued option that is given twice with different values.

    click would silently keep the last value. To see them all, this parses the arguments with a copy
    of the command in which every such option may repeat.
    """
    probe = copy(ctx.command)
    probe.params = list(map(copy, probe.params))
    single = [
        option
        for option in probe.params
        if isinstance(option, click.Option)
        and not (option.multiple or option.is_flag or option.count)
    ]
    for option in single:
        option.multiple = True
    try:
        given, _, _ = probe.make_parser(ctx).parse_args(list(args))
    except click.UsageError:
        return  # the real parsing reports it
    for option in single:
        if len(set(given.get(option.name or "", ()))) > 1:
            raise click.UsageError(f"give {option.opts[0]} only once", ctx)


def _is_file_and_sql(first: str, rest: list[str]) -> bool:
    """Tell whether the arguments are `FILE SQL` although the file has the name of a verb.

    A query on a file called `sync`, say, must keep working when a release adds that verb.
    """
    if first not in VERBS or not os.path.isfile(first):
        return False
    return any(
        not os.path.exists(word)
        and (sqltext.verb(word) in _SQL_VERBS or word.startswith(_DOT_COMMANDS))
        for before, word in zip(["", *rest], rest)
        if not before.startswith("-") or "=" in before
    ) and not (rest and os.path.isfile(rest[0]))


class _PipeClosed(Exception):
    """Raised in place of a broken pipe's `OSError`, so that click does not handle that error.

    click would exit with status 1, which here means a conflict.
    """


class _Verbs(click.Group):
    """The command group, which imports verbs on demand and takes any other word as a file."""

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except OSError as error:
            if is_closed_pipe(error):
                raise _PipeClosed from None
            raise

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(VERBS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return _command(name) if name in VERBS else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = self._resolved(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            _refuse_repeats(click.Context(command, ctx, name, **command.context_settings), rest)
        return name, command, rest

    def _resolved(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Return the name, command and arguments to run: a verb, `help`, or a query on a file.

        A first word that is no verb, and does not look like a file, gets an error with a hint.
        """
        first = args[0]
        if _is_file_and_sql(first, args[1:]):
            return "", _command("query"), args
        if first in VERBS or first.startswith("-"):
            return super().resolve_command(ctx, args)
        if ctx.resilient_parsing:
            return first, _command("query"), args
        if first == "help" and len(args) > 1:
            return self._resolved(ctx, [args[1], "--help"])
        if first == "help":
            print(ctx.get_help())
            ctx.exit()
        if not (os.path.exists(first) or "." in first or os.sep in first):
            close = get_close_matches(first, VERBS, 1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            hint = f": {_INSTEAD[first]}" if first in _INSTEAD else hint
            raise click.UsageError(f"no command or file {first!r}{hint}", ctx)
        if len(args) > 1 and args[1] in VERBS:
            raise click.UsageError(f"the command comes first: pbranch {args[1]} {first} ...", ctx)
        if len(args) > 2 and args[1].lower() in _SQL_VERBS and not args[2].startswith("-"):
            raise click.UsageError(f'put the SQL in quotes: pbranch {first} "{args[1]} ..."', ctx)
        return "", _command("query"), args

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        return super().shell_complete(ctx, incomplete) or [CompletionItem(incomplete, type="file")]

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, verbs in SECTIONS.items():
            with formatter.section(title):
                commands = list(map(_command, verbs))
                formatter.write_dl([(f"{c.name:11}", c.get_short_help_str(62)) for c in commands])


@click.group(cls=_Verbs, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(pbranch.__version__, message="pbranch %(version)s")
def cli() -> None:
    """Git for relational data, in one SQLite file.

    \b
    Examples:
      pbranch import shop.db users.csv -m "Add users"
      pbranch branch shop.db fix
      pbranch shop.db "UPDATE users SET age = 37 WHERE id = 1" --branch fix
      pbranch diff shop.db main fix
      pbranch merge shop.db fix main

    FILE is the pbranch file, which holds all tables, branches and history. There is no current
    branch: commands use main unless you name another. A ref is a branch, a tag or a commit's id,
    and main~2 is two commits before main's newest.

    `pbranch FILE SQL` runs SQL on a pbranch file, or queries any other SQLite file.
    `pbranch COMMAND --help` explains a command. Without arguments, pbranch reads the commands of
    its line protocol from stdin.
    """


def status() -> int:
    """Run the command in `sys.argv`, and return its exit status."""
    if isinstance(sys.stdout, TextIOWrapper):
        # A program reads a pipe, whatever the locale. Windows would add \r to a cell's \n.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace", newline="\n")
    try:
        # On Windows, click would expand $X, %X%, ~ and * in every argument, SQL included.
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            found = cli.main(prog_name="pbranch", standalone_mode=False, windows_expand_args=False)
        sys.stdout.flush()
        return found if isinstance(found, int) else 0
    except click.ClickException as error:
        error.show()
    except (click.Abort, KeyboardInterrupt):
        note("interrupted")
        return 130
    except (Error, sqlite3.Error) as error:
        note(f"error: {error}")
    except (OSError, _PipeClosed) as error:
        if isinstance(error, _PipeClosed) or is_closed_pipe(error):
            silence_stdout()
            return 141
        note(f"error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}")
        try:
            sys.stdout.flush()
        except OSError:  # stdout itself is what is full
            silence_stdout()
    except UnicodeEncodeError:
        note("error: an argument is not valid UTF-8")
    except MemoryError:
        note("error: out of memory")
    return 2


def run() -> None:
    sys.exit(status())
