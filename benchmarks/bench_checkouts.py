"""Syncing a checkout of the shop's million orders, each command in a new process."""

import sqlite3
from contextlib import closing

import pytest

from benchmarks.bench_new_process import TOTALS
from benchmarks.measuring import MEMORY, ORDERS
from benchmarks.processes import Side, median, run

SCAN = "import sqlite3, sys; print(sqlite3.connect(sys.argv[1]).execute(sys.argv[2]).fetchall())"
TEN = f"UPDATE orders SET total = {{}} WHERE id % {ORDERS // 10} = 7"


def command(*arguments):
    return run("-m", "pbranch", *arguments)


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """The two files, after the first sync has made its working copy."""
    folder = tmp_path_factory.mktemp("checkout")
    side, plain = Side("pbranch", folder / "shop.db"), folder / "shop.sqlite"
    side("fill", ORDERS)
    command("checkout", side.path, plain)
    command("sync", side.path, plain)
    yield side, plain
    for path in folder.iterdir():
        path.unlink()


def test_nothing_changed(shop, report):
    side, plain = shop
    rounds = [(command("sync", side.path, plain), command("status", side.path)) for _ in range(9)]
    sync, status = map(median, zip(*rounds))
    assert sync.output == "main has nothing to change.\n"
    report("sync with nothing changed", sync.seconds, status.seconds, "status", 1.5)


@pytest.mark.parametrize("where", ["in the file", "on the branch"])
def test_ten_rows(shop, report, where):
    (side, plain), rounds = shop, []
    for number in range(5):
        if where == "in the file":
            with closing(sqlite3.connect(plain)) as connection, connection:
                connection.execute(TEN.format(number))
        else:
            side("query", "main", TEN.format(-1 - number))
        rounds.append((command("sync", side.path, plain), run("-c", SCAN, plain, TOTALS)))
        assert rounds[-1][0].output.endswith("orders: 0 added, 0 removed, 10 modified\n")
    work, (sync, scan) = f"sync of ten rows changed {where}", map(median, zip(*rounds))
    report(work, sync.seconds, scan.seconds, "GROUP BY on the file", 5)
    report(f"{work}: memory", sync.peak, MEMORY, "limit", 1, "bytes")
