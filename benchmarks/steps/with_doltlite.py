"""The steps of with_pbranch.py, in doltlite, which syncs every write."""

import doltlite  # noqa: F401  # isort: skip  # it replaces SQLite, so it must come first

import sqlite3
import sys


def on(connection, branch):
    if branch != "main":
        connection.execute("SELECT dolt_checkout(?)", (branch,)).fetchall()
    return connection


def query(connection, branch, sql):
    return on(connection, branch).execute(sql).fetchall()


def fill(connection, count):
    from benchmarks import shop

    shop.fill(connection, int(count))
    commit(connection, "main")


def put(connection, branch, key, total):
    sql = "UPDATE orders SET total = ? WHERE id = ?"
    on(connection, branch).execute(sql, (float(total), int(key)))


def commit(connection, branch):
    query(connection, branch, "SELECT dolt_commit('-Am', 'Work')")


def fork(connection, branch):
    connection.execute("SELECT dolt_branch(?)", (branch,)).fetchall()


def diff(connection, a, b):
    names = ("total", "customer_id", "placed", "status", "note")
    columns = ", ".join(f"from_{name}, to_{name}" for name in names)
    rows = connection.execute(f"SELECT to_id, {columns} FROM dolt_diff_orders(?, ?)", (a, b))
    rows = rows.fetchall()
    return len(rows), round(sum(key + new - old for key, old, new, *_ in rows))


def merge(connection, branch):
    connection.execute("SELECT dolt_merge(?)", (branch,)).fetchall()


def clone(connection, source):
    connection.execute("SELECT dolt_clone(?)", (f"file://{source}",)).fetchall()


def commit_each_line(connection, script):
    with open(script) as lines:
        for number, line in enumerate(lines):
            for sql in line.split(";"):
                query(connection, "main", sql)
            query(connection, "main", f"SELECT dolt_commit('-Am', '{number}')")


def blame(connection, table):
    return query(connection, "main", f"SELECT id, message FROM dolt_blame_{table} ORDER BY id")


path, step, *arguments = sys.argv[1:]
database = sqlite3.connect(path, isolation_level=None)
print(globals()[step](database, *arguments))
database.close()
