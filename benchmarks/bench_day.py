"""The headline: a day's work on the shop, each step in a new process, beside doltlite.

A step starts from the files and the kept copies that the steps before it left, so it runs once.
"""

from benchmarks import migrations
from benchmarks.jobs import BUSY_ORDER
from benchmarks.measuring import MEMORY, ORDERS
from benchmarks.processes import Side, clone_each, on_each

ONE_IN_A_HUNDRED = "UPDATE orders SET note = 'delayed' WHERE id % 100 = 3"
ONE_IN_TEN = "UPDATE orders SET total = total + 1 WHERE id % 10 = 5"
DELETE_A_TENTH = f"DELETE FROM orders WHERE id BETWEEN {ORDERS // 2 + 1} AND {ORDERS * 6 // 10}"
TOTAL = """
SELECT count(*), count(coupon), sum(CAST(total AS INTEGER)), (SELECT count(*) FROM events)
FROM orders
"""
# These are not timed. They show that the steps which give no answer wrote the same on both sides.
AUDITS = [
    """SELECT status, note, coupon, count(*), sum(id), sum(customer_id), max(placed),
        sum(CAST(round(total * 100) AS INTEGER))
    FROM orders GROUP BY 1, 2, 3 ORDER BY 1, 2, 3""",
    "SELECT kind, count(*), min(id), max(id), max(body) FROM events GROUP BY 1 ORDER BY 1",
    "SELECT type, name FROM sqlite_schema WHERE name GLOB 'model_*' OR name GLOB 'orders*'"
    " ORDER BY name",
]


def look_up(branch, columns, *keys):
    wanted = ", ".join(map(str, keys))
    return "query", branch, f"SELECT {columns} FROM orders WHERE id IN ({wanted}) ORDER BY id"


def annotate(key):
    return "edit", "main", f"UPDATE orders SET note = 'call first' WHERE id = {key}"


# The work, the most that our time may be as a multiple of doltlite's, and the step.
DAY = [
    ("fill the tables through SQL", 1.3, ("fill", ORDERS)),
    ("2,000 small transactions", 1.3, ("job", "take_orders", ORDERS)),
    ("update 1% of the orders", 1.5, ("edit", "main", ONE_IN_A_HUNDRED)),
    ("update 10% on a new branch", 3, ("fork_and_edit", "prices", ONE_IN_TEN)),
    ("diff of the 10%", 1, ("diff", "prices~1", "prices")),
    ("read a row on main, without the 10%", 10, look_up("main", "total", 15)),
    ("read a row on the branch, with the 10%", 1.3, look_up("prices", "total", 15)),
    ("add a column on a new branch", 2.5, ("fork_and_edit", "coupons", migrations.ADD_COLUMN)),
    ("read a row on main, without the column", 1.3, look_up("main", "total", 15)),
    ("read a row on the branch, with the column", 1.3, look_up("coupons", "coupon", 9)),
    ("edit a row on main", 1.3, annotate(11)),
    ("merge the added column", 0.1, ("merge", "coupons")),
    ("read both edits after the merge", 1.3, look_up("main", "id, note, coupon", 9, 11)),
    ("rebuild the table on a new branch", 1.5, ("fork_and_edit", "express", migrations.REBUILD)),
    ("edit a second row on main", 1.3, annotate(12)),
    ("merge the rebuilt table", 0.1, ("merge", "express")),
    ("read a row of the rebuilt table", 1.3, look_up("main", "note, express", 12)),
    ("drop a column", 2, ("edit", "main", migrations.DROP_COLUMN)),
    ("add an index", 1, ("edit", "main", migrations.ADD_INDEX)),
    ("delete 10% of the orders", 1.3, ("edit", "main", DELETE_A_TENTH)),
    ("2,000 commits of one row", 1.3, ("job", "correct_totals", ORDERS)),
    ("list the commits", 1.3, ("log",)),
    ("history of one row", 0.2, ("history", BUSY_ORDER)),
    ("fill a table with UUID keys", 1.5, ("job", "record_events", ORDERS)),
    ("create 200 tables", 1.3, ("job", "create_tables", ORDERS)),
    ("read a row among 200 tables", 1.3, ("query", "main", "SELECT label FROM model_7")),
    ("sum all orders", 1, ("query", "main", TOTAL)),
]


def test_day(tmp_path, own_cache, report):
    sides = [Side(name, tmp_path / f"{name}.db") for name in ("pbranch", "doltlite")]
    measured = [(work, at_most, on_each(sides, *step)) for work, at_most, step in DAY]
    clones, runs = clone_each(sides, tmp_path / "clones")
    measured.append(("clone the day's history", 2, runs))
    for step in [("log",), *(("query", "main", sql) for sql in AUDITS)]:
        assert on_each(sides, *step)[0].output == on_each(clones, *step)[0].output
    for work, at_most, (ours, peer) in measured:
        report(work, ours.seconds, peer.seconds, "doltlite", at_most)
        report(f"{work}: memory", ours.peak, MEMORY, "limit", 1, "bytes")
