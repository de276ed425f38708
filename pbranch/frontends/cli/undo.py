"""The commands that take operations back: undo, redo and reflog."""

import shlex

import click

import pbranch
from pbranch.frontends.cli import options
from pbranch.frontends.cli.commits import SHORT
from pbranch.frontends.cli.output import note, print_json, say


def _as_json(operation: pbranch.Operation) -> dict[str, object]:
    return {
        "number": operation.number,
        "time": operation.time.isoformat(),
        "author": operation.author,
        "label": operation.label,
        "refs": [{"name": n, "before": a, "after": b} for n, (a, b) in operation.refs.items()],
    }


def _moves(operation: pbranch.Operation, most: int = 10) -> None:
    """Print how an operation moved each branch and tag, up to `most` of them."""
    for name, ids in list(operation.refs.items())[:most]:
        before, after = (id and id[:SHORT] for id in ids)
        if before and after:
            say(f"  {name}: {before} -> {after}")
        else:
            say(f"  {name}: {f'removed, was {before}' if before else f'created at {after}'}")
    if len(operation.refs) > most:
        say(f"  and {len(operation.refs) - most:,} more")


def _report(operation: pbranch.Operation, file: str, way_back: str, as_json: bool) -> None:
    """Print what an undo or redo did. `way_back` is the verb that would reverse it."""
    if as_json:
        print_json(_as_json(operation) | {"set_aside": operation.set_aside})
    else:
        verb, _, label = operation.label.partition(": ")
        say(f"{'Undid' if verb == 'undo' else 'Redid'}: {label}")
        _moves(operation)
    for name, id in operation.set_aside.items():
        note(
            f"{name} had been written to since. Those changes are set aside as {id[:SHORT]}:"
            f" `pbranch {way_back} {shlex.quote(file)}` brings them back."
        )


def _behind(db: pbranch.Database) -> dict[str, int]:
    """Return, for each remote ref, how many of its commits the local branch lacks."""
    found = (db[name].ahead_behind() for name in db) if db.remotes else ()
    return {ref: count for counts in found for ref, (_, count) in counts.items()}


@click.command()
@options.file
@options.as_json
def undo(file: str, as_json: bool) -> None:
    """Take back the last operation.

    Run it again to take back the operation before that. An operation is any command that changed a
    branch or tag, such as an import, SQL, a commit, a merge, a reset or deleting a branch. Rows
    that were uncommitted then come back too. An undo changes no remote.

    \b
    Example:
      pbranch undo shop.db
    """
    db = options.existing(file, write=True)
    behind = _behind(db)
    _report(db.undo(), file, "redo", as_json)
    for ref, count in _behind(db).items():
        if count > behind.get(ref, count):
            note(
                f"{ref} still has what was undone, and a pull brings it back:"
                " to take a commit back for everyone, use `pbranch revert`."
            )


@click.command()
@options.file
@options.as_json
def redo(file: str, as_json: bool) -> None:
    """Take back the last undo.

    \b
    Example:
      pbranch redo shop.db
    """
    _report(options.existing(file, write=True).redo(), file, "undo", as_json)


@click.command()
@options.file
@click.option(
    "--limit", "-n", type=click.IntRange(0, 1 << 60), metavar="N", help="List only the newest N."
)
@options.as_json
def reflog(file: str, limit: int | None, as_json: bool) -> None:
    """List the operations that can be undone, newest first.

    Under each operation are the branches and tags that it changed, with their ids before and after.
    You can use such an id as a ref: it names the rows at that moment, uncommitted rows included.

    \b
    Example:
      pbranch reflog shop.db -n 5
    """
    found = options.existing(file).reflog()[:limit]
    if as_json:
        print_json(list(map(_as_json, found)))
        return
    if not found and limit != 0:
        note("no operations are remembered")
    for operation in found:
        when = f"{operation.time.astimezone():%Y-%m-%d %H:%M}"
        say(f"{operation.number} {when} {operation.author} {operation.label}")
        _moves(operation)
