"""The commands that make and move refs: commit, branch, tag and reset."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import click

import pbranch
from pbranch.frontends.cli import ahead_behind, commits, options
from pbranch.frontends.cli.commits import SHORT
from pbranch.frontends.cli.output import note, print_json, say
from pbranch.library.for_frontends import uncommitted_heads


@click.command()
@options.file
@click.option("--message", "-m", required=True, help="What changed, and why.")
@options.branch
@click.option("--author", help="The commit's author. Default: $PBRANCH_AUTHOR, or the login name.")
@options.as_json
def commit(file: str, message: str, branch: str, author: str | None, as_json: bool) -> None:
    """Record a branch's current rows in its history.

    There is no staging: the commit takes all uncommitted changes on the branch. If there are none,
    the commit is empty, and a notice says so.

    \b
    Example:
      pbranch commit shop.db -m "Correct Ada's age" --branch fix
    """
    db = options.existing(file, write=True)
    changed = uncommitted_heads(db)
    made = db[branch].commit(message, author=author)
    if as_json:
        print_json(commits.as_json(made))
    else:
        say(commits.announced(made, branch))
    if branch not in changed:
        note(f"nothing was uncommitted on {branch}, so the commit is empty: `undo` takes it back")
        if changed:
            note(f"other branches have uncommitted changes: give --branch {next(iter(changed))}")


@click.command()
@options.file
@options.ref_argument("new", required=False)
@options.ref_argument("start", required=False, metavar="[FROM]")
@click.option(
    "--delete",
    "-d",
    multiple=True,
    metavar="BRANCH",
    shell_complete=options.refs,
    help="Delete this branch; repeat for several.",
)
@click.option("--rename", nargs=2, metavar="OLD NEW", help="Rename the branch OLD to NEW.")
@options.as_json
def branch(
    file: str,
    new: str | None,
    start: str | None,
    delete: tuple[str, ...],
    rename: tuple[str, str] | None,
    as_json: bool,
) -> None:
    """List, create, rename or delete branches.

    With NEW, create that branch from the ref FROM, which is main by default. If FROM is a branch
    with uncommitted changes, they are committed first.

    \b
    Examples:
      pbranch branch shop.db
      pbranch branch shop.db fix main~2
      pbranch branch shop.db --delete fix
    """
    actions = sum(given is not None for given in (new, delete or None, rename))
    if actions > 1:
        raise click.UsageError("give only one of NEW, --delete and --rename")
    db = options.existing(file, write=bool(actions))
    if new is not None:
        head = db.branch(new, start or "main").head
        note(f"created branch {new} at {head.id[:SHORT]}")
    elif rename is not None:
        db.rename_branch(*rename)
        note(f"renamed branch {rename[0]} to {rename[1]}")
    elif delete:
        with _leaving(db, delete, f"delete branch {', '.join(dict.fromkeys(delete))}") as heads:
            for name in heads:
                db.delete_branch(name)
        for name, was in heads.items():
            note(f"deleted branch {name}, which was at {was}")
    if as_json:
        print_json(
            [{"name": n, "head": b.head.id} | ahead_behind.as_json(b) for n, b in db.items()]
        )
    elif not actions:
        for name, found in db.items():
            say(" ".join([name, *(f"({phrase})" for phrase in ahead_behind.phrases(found))]))


@contextmanager
def _leaving(db: pbranch.Database, branches: Iterable[str], label: str) -> Iterator[dict[str, str]]:
    """Run the block as one operation, and yield a dict of short ids for the branches' old states.

    The ids are final only after the block. They then come from the undo log, so they name the rows
    that each branch had before, uncommitted rows included.
    """
    with db.transaction(label):
        earlier = max((operation.number for operation in db.reflog()), default=0)
        ids = {name: db[name].head.id[:SHORT] for name in branches}
        yield ids
    for operation in [found for found in db.reflog() if found.number > earlier][-1:]:
        for name in ids:
            ids[name] = (operation.refs.get(name, [None])[0] or ids[name])[:SHORT]


@click.command()
@options.file
@click.argument("name", required=False)
@options.ref_argument("ref", default="main")
@click.option(
    "--delete",
    "-d",
    multiple=True,
    metavar="TAG",
    shell_complete=options.refs,
    help="Delete this tag; repeat for several.",
)
@options.as_json
def tag(file: str, name: str | None, ref: str, delete: tuple[str, ...], as_json: bool) -> None:
    """List, create or delete tags, which are fixed names of commits.

    With NAME, tag the commit REF, which is main by default. If REF is a branch with uncommitted
    changes, they are committed first.

    \b
    Examples:
      pbranch tag shop.db v1
      pbranch tag shop.db before-prices main~3
    """
    if name is not None and delete:
        raise click.UsageError("give only one of NAME and --delete")
    listing = name is None and not delete
    db = options.existing(file, write=not listing)
    if name is not None:
        db.tag(name, ref)
        note(f"tagged {db.tags[name][:SHORT]} as {name}")
    elif delete:
        with db.transaction(f"delete tag {', '.join(dict.fromkeys(delete))}"):
            tagged = {gone: db.tags.get(gone, "") for gone in delete}
            for gone in tagged:
                db.delete_tag(gone)
        for gone, was in tagged.items():
            note(f"deleted tag {gone}, which was at {was[:SHORT]}")
    if as_json:
        print_json([{"name": found, "commit": id} for found, id in db.tags.items()])
    elif listing:
        for found in db.tags:
            say(found)


@click.command()
@options.file
@options.ref_argument("ref")
@options.branch
@options.as_json
def reset(file: str, ref: str, branch: str, as_json: bool) -> None:
    """Move a branch to a ref, and drop its uncommitted changes.

    The command prints an id for the rows that the branch had before, and `pbranch undo` brings them
    back. To drop only the uncommitted changes, reset to BRANCH~0, the branch's newest commit.

    \b
    Examples:
      pbranch reset shop.db main~1
      pbranch reset shop.db fix~0 --branch fix
    """
    db = options.existing(file, write=True)
    with _leaving(db, [branch], f"reset {branch} to {ref}") as ids:
        db[branch].reset(ref)
    head, was = db[branch].head, ids[branch]
    if as_json:
        print_json({"branch": branch, "head": commits.as_json(head), "was": was})
    else:
        say(f"{branch} is now at {head.id[:SHORT]} {commits.subject(head)} (was {was})")
