"""Importing CSV."""

import csv
import random

from benchmarks.measuring import MILLION, in_own_process, make_rows


def test_import(tmp_path, report):
    found, rng = [], random.Random(1)
    for size in (MILLION, 100_000):
        source = tmp_path / f"{size}.csv"
        with source.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["id", "name", "n", "email", "city", "price"])
            for key, name, n in make_rows(size):
                price = f"{rng.uniform(0, 999):.2f}"
                writer.writerow([key, name, n, f"user{key}@example.org", f"city {n % 50}", price])
        runs = [
            in_own_process("footprint", "of_command", "import", tmp_path / f"{size}-{n}.db", source)
            for n in range(3)
        ]
        found.append(sorted(runs, key=lambda run: run["seconds"])[1])
    large, small = found
    report("import a CSV of 6 columns", large["seconds"], small["seconds"], "100,000 rows", 12)
    report("peak memory of that import", large["peak"], 600e6, "limit", 1, "bytes")
