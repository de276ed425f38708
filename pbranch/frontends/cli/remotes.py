"""The commands that work with remotes: clone, remote, fetch, pull and push."""

from functools import cache
from typing import Any

import click

import pbranch
from pbranch.frontends.cli import commits, options
from pbranch.frontends.cli.commits import SHORT
from pbranch.frontends.cli.merge import base_option, incoming
from pbranch.frontends.cli.merge_report import merge_options, report
from pbranch.frontends.cli.output import counted, note, print_json, progress_bar, say
from pbranch.library.for_frontends import remote_name
from pbranch.remotes.locations import refuse_credentials


class _Discreet(click.Command):
    """A command that refuses a credential in any argument but a commit message.

    Errors and hints repeat the arguments, and would print the credential.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        for before, word in zip(["", *args], args):
            if before not in ("-m", "--message") and not ctx.resilient_parsing:
                refuse_credentials(word)
        return super().parse_args(ctx, args)


_remote = click.argument("remote", default="origin", shell_complete=options.remotes)


def _as_json(moved: pbranch.Transfer) -> dict[str, object]:
    refs = [{"name": name, "before": a, "after": b} for name, (a, b) in moved.refs.items()]
    return {"commits": moved.commits, "refs": refs}


def _show(moved: pbranch.Transfer, verb: str, otherwise: str) -> None:
    """Print the commits and refs that a fetch or push moved, or `otherwise` if no ref moved."""
    say(f"{verb} {counted(moved.commits, 'commit')}." if moved.refs else otherwise)
    for name, (before, after) in moved.refs.items():
        if before and after:
            say(f"  {name}: {before[:SHORT]} -> {after[:SHORT]}")
        else:
            say(f"  {name}: created at {after[:SHORT]}" if after else f"  {name}: deleted")


@click.command(cls=_Discreet)
@click.argument("source", type=click.Path(readable=False))
@options.file
@options.as_json
def clone(source: str, file: str, as_json: bool) -> None:
    """Make a new pbranch file from a remote.

    SOURCE is a pbranch file, a folder or a URL. FILE is the file to create, in which SOURCE becomes
    the remote `origin`.

    \b
    Examples:
      pbranch clone /mnt/team/shop/ shop.db
      pbranch clone s3://team/shop shop.db
    """
    with progress_bar("Cloning") as progress:
        db = pbranch.clone(source, file, on_notice=note, on_progress=progress)
    with db:
        origin, branches, tags = db.remotes["origin"], list(db), list(db.tags)
    if as_json:
        print_json({"file": file, "origin": origin, "branches": branches, "tags": tags})
    else:
        say(f"Cloned into {file}, with {', '.join(branches)} and {counted(len(tags), 'tag')}.")


@click.command(cls=_Discreet)
@options.file
@click.argument("name", required=False, shell_complete=options.remotes)
@click.argument("url", required=False, type=click.Path(readable=False))
@click.option(
    "--delete",
    "-d",
    multiple=True,
    metavar="NAME",
    shell_complete=options.remotes,
    help="Forget this remote; repeat for several.",
)
@options.as_json
def remote(
    file: str, name: str | None, url: str | None, delete: tuple[str, ...], as_json: bool
) -> None:
    """List, add or delete remotes.

    A remote is a place through which copies of a pbranch file exchange commits. With NAME and URL,
    add a remote or change its location. URL may also be the path of a pbranch file or a folder. If
    the folder does not exist yet, end its path with /.

    \b
    Examples:
      pbranch remote shop.db origin /mnt/team/shop/
      pbranch remote shop.db --delete origin
    """
    if name is not None and delete:
        raise click.UsageError("give only one of NAME and --delete")
    if name is not None and url is None:
        raise click.UsageError("give both NAME and URL, as in `pbranch remote FILE origin shared/`")
    listing = name is None and not delete
    db = options.existing(file, write=not listing)
    if name is not None and url is not None:
        was = db.remotes.get(name)
        db.remote(name, url)
        now = db.remotes[name]
        note(f"remote {name} is {now}" + (f" (was {was})" if was not in (None, now) else ""))
    elif delete:
        with db.transaction():
            for gone in dict.fromkeys(delete):
                db.delete_remote(gone)
        note(f"deleted remote {', '.join(dict.fromkeys(delete))}")
    if as_json:
        print_json([{"name": found, "location": at} for found, at in db.remotes.items()])
    elif listing:
        for found, at in db.remotes.items():
            say(f"{found} {at}")


@click.command(cls=_Discreet)
@options.file
@_remote
@options.as_json
def fetch(file: str, remote: str, as_json: bool) -> None:
    """Get a remote's commits and tags, and change no branch.

    REMOTE is a remote's name, origin by default, or its path or URL. Afterwards the remote's
    branches are refs such as origin/main, which you can diff or merge.

    \b
    Example:
      pbranch fetch shop.db
    """
    db = options.existing(file, write=True)
    with progress_bar("Fetching") as progress:
        moved = db.fetch(remote, on_notice=note, on_progress=progress)
    if as_json:
        print_json(_as_json(moved))
    else:
        _show(moved, "Fetched", "Nothing new to fetch.")


@click.command(cls=_Discreet)
@options.file
@_remote
@options.branch
@base_option
@merge_options
def pull(file: str, remote: str, branch: str, **settings: Any) -> int:
    """Fetch, and bring a branch up to date with the remote's.

    REMOTE is a remote's name, origin by default, or its path or URL. If both your branch and the
    remote's have changed, they are merged. A conflict changes no branch, and the exit status is
    then 1. A dry run fetches too.

    \b
    Examples:
      pbranch pull shop.db
      pbranch pull shop.db ../lin/shop.db --branch fix --resolve ask
    """
    db = options.existing(file, write=True)
    theirs = f"{remote_name(db, remote)}/{branch}"
    note_once = cache(note)  # asking and filling run the action more than once
    made: list[pbranch.Commit | None] = []

    def action(**given: Any) -> pbranch.MergeResult:
        with progress_bar("Fetching", given["resolve"] in (None, "ours", "theirs")) as progress:
            result = db.pull(remote, branch, on_notice=note_once, on_progress=progress, **given)
        made.append(result.commit)
        return result

    def ours() -> str:
        """Return a ref for our side: the branch, or the empty first commit if there is none yet."""
        return branch if branch in db else db.at(theirs).log()[-1].id

    def fast_forwarded() -> bool:
        return db.at(theirs).head in made

    status = report(
        action,
        branch,
        theirs,
        title=f"Pull {theirs} into {branch}",
        sides=lambda: [db.at(theirs), db.at(ours())],
        incoming=lambda: incoming(db, theirs, ours()),
        facts=lambda: {"fast_forwarded": fast_forwarded()},
        **settings,
    )
    if fast_forwarded():
        note(f"fast-forwarded {branch} to {theirs}: no merge was needed")
    return status


@click.command(cls=_Discreet)
@options.file
@_remote
@options.branch
@click.option(
    "--force",
    is_flag=True,
    help="Overwrite the remote's branch, even if that drops commits that yours lacks, or brings"
    " back commits that someone removed there.",
)
@options.as_json
def push(file: str, remote: str, branch: str, force: bool, as_json: bool) -> None:
    """Send a branch and its tags to a remote.

    REMOTE is a remote's name, origin by default, or its path or URL. Your branch's uncommitted
    changes are committed first. If the remote's branch has commits that yours lacks, the push is
    refused: pull, and push again.

    \b
    Examples:
      pbranch push shop.db
      pbranch push shop.db /mnt/team/shop/ --branch fix
    """
    db = options.existing(file, write=True)
    with progress_bar("Pushing") as progress:
        moved = db.push(remote, branch, force=force, on_notice=note, on_progress=progress)
    if as_json:
        print_json(_as_json(moved) | {"dropped": list(map(commits.as_json, moved.dropped))})
        return
    _show(moved, "Pushed", f"Nothing to push: the remote has {branch} as it is here.")
    if moved.dropped:
        last = moved.dropped[0]
        say(
            f"Dropped {counted(len(moved.dropped), 'commit')} there, up to"
            f" {last.id[:SHORT]} {commits.subject(last)} (by {last.author})"
        )
        note(f"to keep that work: `pbranch branch FILE rescued {last.id[:SHORT]}`")
