"""The commands that keep data and bring it back: backup and restore."""

import os
import re
from collections.abc import Sequence
from itertools import product

import click

import pbranch
from pbranch.frontends.cli import changes, options
from pbranch.frontends.cli.output import note, print_json, say
from pbranch.library.for_frontends import count_changes
from pbranch.render import description
from pbranch.rowmap.cells import cast


def _keys(words: Sequence[str], tables: Sequence[pbranch.Table]) -> list[object]:
    """Group command-line words into keys, with one word for each column of the table's key.

    `tables` has the table's versions on the branch and in the ref, and is empty if neither has the
    table.
    """
    names = tables[0].key if tables else ()
    width = len(names) or 1
    if len(words) % width:
        raise click.UsageError(f"give {', '.join(names)} for each row")
    return [_key(words[at : at + width], tables) for at in range(0, len(words), width)]


def _key(words: Sequence[str], tables: Sequence[pbranch.Table]) -> object:
    """Return the key that the words of one row stand for.

    In a column of no declared type, a word may be text or a number. The first reading that is in
    one of the `tables` is chosen, or else the text.
    """
    readings: list[list[object]] = [[word] for word in words]
    for found, word, name in zip(readings, words, tables[0].key if tables else ()):
        if tables[0].columns[name].upper() in ("", "BLOB", "ANY"):
            found.append(cast(word, "NUMERIC"))
    keys = [parts if len(parts) > 1 else parts[0] for parts in product(*readings)]
    return next((key for key in keys if any(key in table for table in tables)), keys[0])


@click.command(context_settings={"ignore_unknown_options": True})  # a key may be negative
@options.file
@options.ref_argument("ref")
@click.argument("key", nargs=-1)
@click.option(
    "--table",
    "-t",
    required=True,
    metavar="TABLE",
    shell_complete=options.tables,
    help="The table to restore, by its current name or its name in REF.",
)
@options.branch
@options.as_json
def restore(
    file: str, ref: str, key: Sequence[str], table: str, branch: str, as_json: bool
) -> None:
    """Put a table, or some rows, back as they are in REF.

    Without KEY, the whole table is restored, with its definition, indexes and triggers. With KEYs,
    only the rows with those primary keys are restored. Give each part of a composite key as a
    separate argument. The changes stay uncommitted.

    \b
    Examples:
      pbranch restore shop.db main~2 --table users
      pbranch restore shop.db v1 --table users 7 12
    """
    db = options.existing(file, write=True)
    with db.transaction():
        before = db.at(db[branch].name)
        tables = [side[table] for side in (before, db.at(ref)) if table in side]
        for word in key:
            if re.match(r"-[^\d.]", word) and not any(word in found for found in tables):
                raise click.NoSuchOption(word)
        db[branch].restore(ref, table, _keys(key, tables) if key else None)
        after = db.at(branch)
    counts = description.report(*count_changes(before, after))
    if as_json:
        print_json(counts)
    elif any(counts.values()):
        changes.show_stat(counts)
    else:
        note("nothing changed")


@click.command()
@options.file
@click.argument("target", type=click.Path())
@click.option("--force", is_flag=True, help="Overwrite an existing file.")
@options.as_json
def backup(file: str, target: str, force: bool, as_json: bool) -> None:
    """Copy the whole pbranch file, even while it is in use.

    The copy has every branch, all history and the undo log. It appears at TARGET only once it is
    complete.

    \b
    Example:
      pbranch backup shop.db shop-monday.db
    """
    if target == "-":
        raise click.UsageError("a backup can only be written to a file")
    options.existing(file).backup(target, force=force)
    size = os.path.getsize(target)
    if as_json:
        print_json({"target": target, "bytes": size})
    else:
        say(f"Backed up {file} to {target}: {size:,} bytes")
