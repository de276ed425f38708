"""The arguments and options that commands share, and opening the FILE that they name."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from typing import Any

import click

import pbranch
from pbranch.errors import Error, FormatError, StorageError
from pbranch.frontends.cli.output import note
from pbranch.library.for_frontends import uncommitted_heads

Decorator = Callable[[Callable[..., Any]], Any]


def require_file(path: str) -> None:
    """Raise `StorageError` if a path does not exist, and suggest a similar name in its folder."""
    if not os.path.exists(path):
        folder, name = os.path.split(path)
        beside = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
        close = get_close_matches(name, [n for n in beside if not n.endswith(("-wal", "-shm"))], 1)
        hint = f"; did you mean {os.path.join(folder, close[0])!r}?" if close else ""
        raise StorageError(f"no file {path!r}{hint}")


def existing(path: str, *, write: bool = False) -> pbranch.Database:
    """Open an existing pbranch file, and close it when the command ends.

    The commands that may create a file (import, shell and kv) use `created` instead.
    """
    require_file(path)
    if os.path.isfile(path) and not os.path.getsize(path):
        raise StorageError(f"{path} is empty: fill it with `pbranch import`")
    ctx = click.get_current_context()
    db = ctx.with_resource(_open(path, readonly=not write))
    if write:
        ctx.with_resource(_telling_automatic_commits(db))
    return db


@contextmanager
def _telling_automatic_commits(db: pbranch.Database) -> Iterator[None]:
    """Print a notice after the block for each automatic commit that it made."""
    heads = uncommitted_heads(db)
    yield
    with suppress(StorageError):  # the command has closed the file itself
        for name, head in heads.items():
            for commit in _newest_own_commits(db, name) if name in db else ():
                if commit.parents == (head,) and commit.message.startswith("Automatic commit"):
                    note(f"committed the uncommitted changes on {name} first, as {commit.id[:8]}")


def _newest_own_commits(db: pbranch.Database, branch: str) -> "list[pbranch.Commit]":
    """Return a branch's head and its first parent, but not a commit that it has merged."""
    head = db[branch].head
    return [head, *(db.at(parent).head for parent in head.parents[:1])]


def _open(path: str, readonly: bool = False) -> pbranch.Database:
    try:
        return pbranch.open(f"./{path}" if path == ":memory:" else path, readonly=readonly)
    except FormatError as error:
        if not path.lower().endswith((".csv", ".tsv", ".json", ".jsonl")):
            raise
        raise FormatError(
            f"{error}: a pbranch file comes first, as in `pbranch import data.db {path}`"
        ) from None


@contextmanager
def created(path: str) -> Iterator[pbranch.Database]:
    """Open a pbranch file, or create it.

    If the block fails, a newly created file is removed again, unless it has been written to.
    """
    is_new, unused = not os.path.exists(path), False
    db = _open(path)
    try:
        yield db
    except BaseException:
        unused = is_new and list(db) == ["main"] and not db["main"]
        raise
    finally:
        db.close()
        if unused and not os.path.exists(path + "-wal"):
            with suppress(OSError):
                os.remove(path)


def _completer(names: Callable[[pbranch.Database], list[str]]) -> Callable[..., list[str]]:
    """Return a shell completion callback that offers the `names` found in the command's FILE."""

    def complete(ctx: click.Context, _: click.Parameter, start: str) -> list[str]:
        try:
            with pbranch.open(ctx.params.get("file") or ctx.args[0], readonly=True) as db:
                return [name for name in names(db) if name.startswith(start) and name.isprintable()]
        except (Error, IndexError):
            return []

    return complete


refs = _completer(lambda db: [*db, *db.tags])
remotes = _completer(lambda db: list(db.remotes))
tables = _completer(lambda db: list(db["main"]))

file: Decorator = click.argument("file", type=click.Path())
branch: Decorator = click.option(
    "--branch",
    "-b",
    default="main",
    metavar="BRANCH",
    shell_complete=refs,
    help="The branch to work on. Default: main.",
)
ref: Decorator = click.option(
    "--ref",
    "-r",
    "--branch",
    "-b",
    "ref",
    default="main",
    metavar="REF",
    shell_complete=refs,
    help="The branch, tag or commit to use. Default: main.",
)
as_json: Decorator = click.option(
    "--format",
    "as_json",
    type=click.Choice(["text", "json"]),
    default="text",
    callback=lambda ctx, parameter, value: value == "json",
    help="The output format. Default: text.",
)


def table(help: str) -> Decorator:
    """Return a repeatable --table option, whose value is a tuple of names, or None if not given."""
    return click.option(
        "--table",
        "-t",
        multiple=True,
        metavar="TABLE",
        shell_complete=tables,
        callback=lambda ctx, parameter, names: names or None,
        help=help,
    )


def pairs(name: str, metavar: str, help: str) -> Decorator:
    """Return a repeatable option whose values, such as `a=b`, make a dict."""

    def parsed(_ctx: click.Context, _option: click.Parameter, given: list[str]) -> dict[str, str]:
        found: dict[str, str] = {}
        for left, equals, right in (pair.partition("=") for pair in given):
            if not equals:
                raise click.BadParameter(f"give {metavar}")
            if found.setdefault(left, right) != right:
                raise click.BadParameter(f"{left!r} is given twice")
        return found

    return click.option(name, multiple=True, metavar=metavar, callback=parsed, help=help)


def ref_argument(name: str, **settings: Any) -> Decorator:
    """Return an argument for which the shell completes the names of branches and tags."""
    return click.argument(name, shell_complete=refs, **settings)
