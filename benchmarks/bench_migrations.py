"""Migrations and a merge, each a new process: ten times the shop's orders, in the same memory."""

from ast import literal_eval

from benchmarks import migrations
from benchmarks.measuring import LARGE, LARGE_MEMORY, SMALL
from benchmarks.processes import Side

SHAPE = """
SELECT name FROM pragma_table_info('orders') UNION ALL SELECT name FROM pragma_index_list('orders')
"""
TALLY = """
SELECT count(*), count(coupon), sum(CAST(round(total * 100) AS INTEGER)), sum(note IS 'no. ' || id)
FROM orders
"""


def ask(shop, sql):
    return literal_eval(shop("query", "main", sql).output)


def steps(folder, size):
    """Each step's run, once its result is known to be right."""
    shop, runs = Side("pbranch", folder / f"{size}.db"), {}
    shop("fill", size)
    [(cents,)] = ask(shop, "SELECT sum(CAST(round(total * 100) AS INTEGER)) FROM orders")
    shape = set(ask(shop, SHAPE))
    for work, sql, added_or_dropped in [
        ("add a column", migrations.ADD_COLUMN, "coupon"),
        ("rebuild the table", migrations.REBUILD, "express"),
        ("drop a column", migrations.DROP_COLUMN, "express"),
        ("add an index", migrations.ADD_INDEX, "orders_by_date"),
    ]:
        runs[work] = shop("edit", "main", sql)
        shape ^= {(added_or_dropped,)}
        assert set(ask(shop, SHAPE)) == shape, work
    shop("fork", "notes")
    runs["update every row"] = shop("edit", "main", "UPDATE orders SET total = total + 1")
    shop("edit", "notes", "UPDATE orders SET note = 'no. ' || id")
    runs["merge of every row on both sides"] = shop("merge", "notes")
    assert ask(shop, TALLY) == [(size, 1, cents + 100 * size, size)]
    return runs


def test_migrations(tmp_path, own_cache, report):
    small, large = (steps(tmp_path, size) for size in (SMALL, LARGE))
    for step, found in large.items():
        work = f"{step}, {LARGE:,} orders"
        report(work, found.seconds, small[step].seconds, f"{SMALL:,} orders", 12)
        peak = max(found.peak, small[step].peak)
        report(f"{work}: memory", peak, LARGE_MEMORY, "limit", 1, "bytes")
