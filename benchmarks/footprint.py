"""Measurements of memory, each meant for a process of its own."""

import random
import sys
from contextlib import redirect_stdout

import pbranch
from benchmarks.measuring import fill, median_time, memory, timed


def of_rows_and_branches(path):
    with pbranch.open(path) as db:
        table, start = db["main"]["t"], memory()
        count = sum(1 for _ in table)
        loaded = memory()
        for number, key in enumerate(random.Random(1).sample(range(count), 10_000)):
            db.branch(f"b{number}")["t"].put(key, {"n": -1})
        return {"row": (loaded - start) / count, "branch": (memory() - loaded) / 10_000}


def of_command(*arguments):
    from pbranch.frontends.cli import main

    sys.argv[1:] = arguments
    with redirect_stdout(sys.stderr):
        seconds, status = timed(main.status)
    assert status == 0
    return {"seconds": seconds, "peak": memory("VmHWM")}


def at_scale(path, count):
    rng, count = random.Random(1), int(count)
    with pbranch.open(path) as db:
        load, table = timed(fill, db, count)
        names = map("b{}".format, range(10**6))

        def round_trip():
            branch = db.branch(next(names))
            branch["t"].put(rng.randrange(count), {"n": -1})
            table.put(rng.randrange(count), {"n": -2})
            assert len(db.diff("main", branch.name).modified) == 2
            db.merge(branch.name)

        return {"load": load, "round trip": median_time(round_trip, 51), "peak": memory("VmHWM")}
