"""Clone, push and pull on the shop's million orders."""

import os

import pbranch
from benchmarks.measuring import MEMORY
from benchmarks.processes import clone_each, median
from tests.remotes.traffic import counting

PUSHES = 1000


def test_clone(filled, tmp_path, report):
    rounds = []
    for number in range(2):
        copies, runs = clone_each(filled[0][:2], tmp_path / str(number))
        rounds.append(runs)
    with pbranch.open(copies[0].path) as db:
        counted = copies[1]("query", "main", "SELECT count(*) FROM orders")
        assert counted.output == f"[({len(db['main']['orders'])},)]\n"
    clone, peer_clone = map(median, zip(*rounds))
    report("clone from a file", clone.seconds, peer_clone.seconds, "doltlite", 2)
    report("clone from a file: memory", clone.peak, MEMORY, "limit", 1, "bytes")


def test_one_row(filled, tmp_path, report):
    """After the many pushes, the figures are the worst of a whole round of the log."""
    remote, paths = f"{tmp_path}{os.sep}remote{os.sep}", [tmp_path / "a.db", tmp_path / "b.db"]
    with pbranch.open(filled[0][0].path) as shop:
        for path in paths:
            shop.backup(path)
    with pbranch.open(paths[0]) as ours, pbranch.open(paths[1]) as theirs:
        ours.push(remote)
        theirs.pull(remote)

        def push(number):
            ours["main"]["orders"].put(number * 7919 % 999_983 + 1, {"total": -1.0 - number})
            with counting() as sizes:
                assert ours.push(remote).commits == 1
            return sizes

        def pull():
            with counting() as sizes:
                assert len(theirs.pull(remote).diff.modified) == 1
            return sizes

        def measure(when, numbers):
            rounds = [(push(number), pull()) for number in numbers]
            for verb, moves in zip(("push", "pull"), zip(*rounds)):
                work = f"{verb} of one row{when}"
                report(f"{work}: bytes", max(map(sum, moves)), 20e3, "limit", 1, "bytes")
                report(f"{work}: requests", max(map(len, moves)), 10, "limit", 1, "count")

        measure("", [0])
        for number in range(1, PUSHES):
            push(number)
        theirs.pull(remote)
        measure(f", after {PUSHES:,} pushes", range(PUSHES, PUSHES + 64))
