"""The commands that run a line protocol or a workload."""

import sys
from hashlib import sha256

import click

import pbranch
from pbranch.frontends.cli import options
from pbranch.frontends.cli.output import note
from pbranch.frontends.protocol.branches import BranchProtocol
from pbranch.frontends.protocol.kv import KeyValueShell
from pbranch.frontends.protocol.mvcc import run_workload
from pbranch.frontends.protocol.serve import serve


@click.command()
@options.file
def shell(file: str) -> int:
    """Run commands of the line protocol on a file.

    FILE is created if it does not exist. Commands such as PUT, GET and MERGE are read from stdin,
    one per line, and HELP lists them all. At a terminal there is history and tab completion.

    \b
    Example:
      echo "DUMP main" | pbranch shell shop.db
    """
    with options.created(file) as db:
        if sys.stdin.isatty():
            note(f"{file} is open. HELP lists the commands, Tab completes, and QUIT leaves.")
        return serve(BranchProtocol(db))


@click.command()
@click.argument("file", required=False, type=click.Path())
@options.branch
@click.option(
    "--dialect",
    type=click.Choice(["null", "error"]),
    default="null",
    help="With error, a command on a missing name or transaction gets the reply ERROR. With"
    " null, the default, it gets NULL, INVALID ROLLBACK or no reply.",
)
def kv(file: str | None, branch: str, dialect: str) -> int:
    """Run a key-value shell with nested transactions.

    Its commands are SET, GET, UNSET, EQUALTO, BEGIN, ROLLBACK, COMMIT and END. The names and values
    are kept in the table kv of FILE, or in memory if there is no FILE.

    \b
    Example:
      printf 'SET a 1\\nGET a\\n' | pbranch kv settings.db
    """
    with pbranch.open() if file is None else options.created(file) as db:
        return serve(KeyValueShell(db, branch, dialect))


@click.command()
@click.option(
    "--seed", required=True, type=click.IntRange(0, 2**64 - 1), metavar="N", help="The random seed."
)
@click.option(
    "--ops",
    required=True,
    type=click.IntRange(0, 2**63 - 1),
    metavar="N",
    help="How many operations to run.",
)
@click.option(
    "--keys",
    required=True,
    type=click.IntRange(1, 2**63),
    metavar="N",
    help="How many different keys to use.",
)
@click.option(
    "--scenario",
    type=click.Choice(["default"]),
    default="default",
    expose_value=False,
    help="The workload. There is only one.",
)
def mvcc(seed: int, ops: int, keys: int) -> None:
    """Run a seeded test workload, and print its result's SHA-256.

    The workload is a random series of reads and writes on an MVCC (multi-version) table in memory.
    The hash is of the table's final contents, for comparison with other implementations.

    \b
    Example:
      pbranch mvcc --seed 42 --ops 500 --keys 32
    """
    table = pbranch.MVCCTable()
    run_workload(table, seed, ops, keys)
    print(sha256(table.snapshot_bytes()).hexdigest(), end="")
