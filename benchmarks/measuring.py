"""The rows, clocks and gauges that the benchmarks share."""

import json
import os
import random
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

MILLION = 1_000_000
COLUMNS = {"id": "INTEGER", "name": "TEXT", "n": "INTEGER"}
CREATE = "CREATE TABLE t (id {} PRIMARY KEY, name TEXT, n INTEGER)"
ROOT = Path(__file__).parents[1]
RATIOS = ROOT / ".benchmarks"  # holds the last results of each bench_*.py

# The sizes that a trial can lower, each with the bytes that a process may use at full size.
ORDERS = int(os.environ.get("PBRANCH_ORDERS", MILLION))
MEMORY = 200e6
LARGE = int(os.environ.get("PBRANCH_BENCH_ROWS", 10 * MILLION))
SMALL = LARGE // 10
LARGE_MEMORY = 400e6


def make_rows(count, key=int):
    rng = random.Random(1)
    for number in range(count):
        yield key(number), f"name {rng.randrange(10**8)}", rng.randrange(10**6)


def as_pairs(rows):
    return ((key, {"name": name, "n": n}) for key, name, n in rows)


def fill(db, count):
    table = db["main"].create_table("t", COLUMNS)
    table.put_many(as_pairs(make_rows(count)))
    db["main"].commit("Fill")
    return table


def timed(action, *arguments):
    start = time.perf_counter()
    result = action(*arguments)
    return time.perf_counter() - start, result


def median_time(action, rounds):
    return statistics.median(timed(action)[0] for _ in range(rounds))


def taking_turns(first, second, rounds):
    """The median times of two actions, alternated so that the machine's moods hit both."""
    times = [(timed(first)[0], timed(second)[0]) for _ in range(rounds)]
    return [statistics.median(side) for side in zip(*times)]


def memory(gauge="VmRSS"):
    """This process's resident bytes now, or with VmHWM at their peak. Linux only."""
    return int(re.search(rf"{gauge}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def in_own_processes(*calls):
    """Make each call of (module, function, *arguments) in a fresh interpreter.

    They run one at a time, changing over at each `give_way`, so that the machine's moods hit all.
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
    command = [sys.executable, "-m", "benchmarks.worker"]
    workers = [subprocess.Popen([*command, *map(str, call)], **pipes) for call in calls]
    results = {}
    while len(results) < len(workers):
        for worker in (worker for worker in workers if worker not in results):
            print(file=worker.stdin, flush=True)
            if (line := worker.stdout.readline()) != "\n":
                worker.communicate()
                results[worker] = json.loads(line)
    return [results[worker] for worker in workers]


def in_own_process(*call):
    return in_own_processes(call)[0]


def give_way():
    print(flush=True)
    input()
