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
    """Speak the line protocol, with FILE open or created.

    At a terminal it has history and tab completion. HELP lists the commands.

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
    help="Whether a missing name or transaction gets the reply ERROR. Default: null.",
)
def kv(file: str | None, branch: str, dialect: str) -> int:
    """Run a key-value shell with nested transactions.

    Its commands are SET, GET, UNSET, EQUALTO, BEGIN, ROLLBACK, COMMIT and END. The pairs are in
    memory, or in the table kv of FILE.

    \b
    Example:
      printf 'SET a 1\\nGET a\\n' | pbranch kv settings.db
    """
    with pbranch.open() if file is None else options.created(file) as db:
        return serve(KeyValueShell(db, branch, dialect))


@click.command()
@click.option("--seed", required=True, type=click.IntRange(0, 2**64 - 1), metavar="N")
@click.option("--ops", required=True, type=click.IntRange(0, 2**63 - 1), metavar="N")
@click.option("--keys", required=True, type=click.IntRange(1, 2**63), metavar="N")
@click.option("--scenario", type=click.Choice(["default"]), default="default", expose_value=False)
def mvcc(seed: int, ops: int, keys: int) -> None:
    """Run the MVCC workload and print its snapshot's SHA-256.

    \b
    Example:
      pbranch mvcc --seed 42 --ops 500 --keys 32
    """
    table = pbranch.MVCCTable()
    run_workload(table, seed, ops, keys)
    print(sha256(table.snapshot_bytes()).hexdigest(), end="")
