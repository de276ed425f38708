"""Single operations on the shop's million orders, repeated in new processes, beside doltlite."""

import shutil
from itertools import count

import pytest

from benchmarks.measuring import MEMORY
from benchmarks.processes import median, on_each, run

TOTALS = "SELECT status, count(*), round(sum(total)) FROM orders GROUP BY status"
# About one order in a hundred, scattered. No two values of the bound pick the same order.
SCATTERED = "UPDATE orders SET total = total + 1 WHERE id * 7919 % 10007 / 100 = {}"


@pytest.fixture
def compare(report):
    def compare(work, rounds, at_most):
        ours, peer, *small = map(median, zip(*rounds))
        report(work, ours.seconds, peer.seconds, "doltlite", at_most)
        for other in small:
            report(work, ours.seconds, other.seconds, "10,000 orders", 2)
        report(f"{work}: memory", ours.peak, MEMORY, "limit", 1, "bytes")

    return compare


def test_one_row(filled, compare):
    sides, serial = filled[0], count(1)
    on_each(sides, "fork", "near")
    for key in (11, 2222, 9999):
        on_each(sides, "put", "near", key, 1.5)
    on_each(sides, "commit", "near")
    for branch, where in (("main", ""), ("near", ", another branch")):
        for work, step in {
            "SELECT by key": lambda n: ("query", f"SELECT * FROM orders WHERE id = {n * 7}"),
            "SELECT by index": lambda n: (
                "query",
                f"SELECT * FROM orders WHERE customer_id = {n} ORDER BY id",
            ),
            "UPDATE one row": lambda n: ("query", f"UPDATE orders SET total = {n} WHERE id = {n}"),
            "put one row": lambda n: ("put", n, n),
        }.items():
            rounds = []
            for _ in range(9):
                if where:  # so that the kept copy has to come over from main each time
                    sides[0]("query", "main", "SELECT 1")
                verb, *arguments = step(next(serial))
                rounds.append(on_each(sides, verb, branch, *arguments))
            compare(work + where, rounds, 1)
        on_each(sides, "commit", branch)
    on_each(sides, "fork", "one")
    on_each(sides, "put", "one", 5000, 0.25)
    on_each(sides, "commit", "one")
    rounds = [on_each(sides, "diff", "main", "one") for _ in range(9)]
    assert rounds[0][0].output.startswith("(1, ")
    compare("diff of one row", rounds, 1)


def test_at_the_terminal(filled, report):
    ours, peer, _ = filled[0]
    sql = "SELECT id FROM orders WHERE id = 77"
    rounds = [(run("-m", "pbranch", ours.path, sql), peer("query", "main", sql)) for _ in range(9)]
    command, script = map(median, zip(*rounds))
    assert (command.output, script.output) == ("77\n", "[(77,)]\n")
    report("SELECT by key, with the `pbranch` command", command.seconds, script.seconds, "doltlite")


def test_group_by(filled, compare):
    compare(
        "GROUP BY over all orders",
        [on_each(filled[0][:2], "query", "main", TOTALS) for _ in range(5)],
        1.1,
    )


def test_merge_of_one_row(filled, compare):
    sides, rounds = filled[0][:2], []
    for number in range(5):
        on_each(sides, "fork", f"one{number}")
        for branch, key in ((f"one{number}", 300_000 + number), ("main", 700_000 + number)):
            on_each(sides, "put", branch, key, 0.5)
            on_each(sides, "commit", branch)
        rounds.append(on_each(sides, "merge", f"one{number}"))
    cheap, _ = on_each(sides, "query", "main", "SELECT count(*) FROM orders WHERE total = 0.5")
    assert cheap.output == "[(10,)]\n"
    compare("merge of one row a side", rounds, 0.2)


def test_ten_thousand_rows(filled, compare):
    sides, diffs, merges = filled[0][:2], [], []
    for number in range(3):
        branch = f"many{number}"
        on_each(sides, "fork", branch)
        on_each(sides, "query", branch, SCATTERED.format(2 * number))
        on_each(sides, "commit", branch)
        diffs += [on_each(sides, "diff", "main", branch) for _ in range(2)]
        on_each(sides, "query", "main", SCATTERED.format(2 * number + 1))
        on_each(sides, "commit", "main")
        merges.append(on_each(sides, "merge", branch))
        on_each(sides, "query", "main", TOTALS)
    assert diffs[0][0].output.startswith("(999")
    compare("diff of 10,000 rows", diffs, 0.5)
    compare("merge of 10,000 a side", merges, 0.5)


def test_without_a_kept_copy(filled, cache, report):
    (sides, (_, peer_fill)), runs = filled, []
    for _ in range(3):
        shutil.rmtree(cache, ignore_errors=True)
        runs.append(on_each(sides[:2], "query", "main", "SELECT * FROM orders WHERE id = 5")[0])
    work, ours = "first query, with no kept copy", median(runs)
    report(work, ours.seconds, peer_fill.seconds, "doltlite's fill", 0.5)
    report(f"{work}: memory", ours.peak, MEMORY, "limit", 1, "bytes")
