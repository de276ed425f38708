"""Measurements of memory, each meant for a process of its own."""

import random

import pbranch
from benchmarks.measuring import memory


def of_rows_and_branches(path):
    with pbranch.open(path) as db:
        table, start = db["main"]["t"], memory()
        count = max(sum(1 for _ in table) for _ in range(2))  # one scan keeps nothing
        loaded = memory()
        for number, key in enumerate(random.Random(1).sample(range(count), 10_000)):
            db.branch(f"b{number}")["t"].put(key, {"n": -1})
        return {"row": (loaded - start) / count, "branch": (memory() - loaded) / 10_000}
