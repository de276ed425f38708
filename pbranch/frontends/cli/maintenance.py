"""The commands that look after a file, and the set-up of shell completion."""

import os

import click
from click.shell_completion import get_completion_class

import pbranch
from pbranch.frontends.cli import options
from pbranch.frontends.cli.output import counted, note, print_json, say


def unversioned_as_json(names: list[str]) -> dict[str, list[str]]:
    return {"unversioned": names} if names else {}


def say_unversioned(names: list[str]) -> None:
    for name in names:
        say(f"Table {name!r} is not versioned: another program made it, and no branch holds it.")


@click.command()
@options.file
@options.as_json
def check(file: str, as_json: bool) -> int:
    """Check a file for damage, and name what is damaged.

    This verifies all stored rows, commits, branches and tags. The exit status is 1 if a problem is
    found.

    \b
    Example:
      pbranch check shop.db
    """
    problems: list[str] = []
    unversioned: list[str] = []
    try:
        db = options.existing(file)
        problems = db.check()
        unversioned = db.unversioned_tables
    except pbranch.CorruptError as error:
        problems = problems or [str(error)]
    if as_json:
        print_json({"ok": not problems, "problems": problems} | unversioned_as_json(unversioned))
    else:
        say_unversioned(unversioned)
        for line in problems or ["ok"]:
            say(line)
    return int(bool(problems))


@click.command()
@options.file
@options.as_json
def gc(file: str, as_json: bool) -> None:
    """Remove data that no branch or tag needs, and shrink the file.

    This also clears the undo log, so earlier operations can no longer be undone. pbranch collects
    garbage by itself as a file grows, and that keeps the undo log.

    \b
    Example:
      pbranch gc shop.db
    """
    db = options.existing(file, write=True)
    before, operations = os.path.getsize(file), len(db.reflog())
    db.gc()
    db.close()
    after = os.path.getsize(file)
    if operations:
        note(f"the undo history went too: {counted(operations, 'operation')}")
    if as_json:
        print_json({"before": before, "after": after})
    else:
        say(f"{file}: {before:,} bytes before, {after:,} now")


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print a script that sets up tab completion in your shell.

    It completes commands, refs and tables.

    \b
    Example, for ~/.bashrc:
      eval "$(pbranch completion bash)"
    """
    completer = get_completion_class(shell)
    assert completer is not None
    root = click.get_current_context().find_root().command
    print(completer(root, {}, "pbranch", "_PBRANCH_COMPLETE").source())
