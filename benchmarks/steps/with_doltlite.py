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
    commit_current(on(connection, branch))


def commit_current(connection):
    connection.execute("SELECT dolt_commit('-A', '--allow-empty', '-m', 'Work')").fetchall()


def fork(connection, branch):
    connection.execute("SELECT dolt_branch(?)", (branch,)).fetchall()


def edit(connection, branch, script):
    on(connection, branch).executescript(script)
    commit_current(connection)


def fork_and_edit(connection, branch, script):
    fork(connection, branch)
    edit(connection, branch, script)


def job(connection, name, orders):
    from benchmarks import jobs

    getattr(jobs, name)(connection, int(orders), lambda: commit_current(connection))


def diff(connection, a, b):
    names = ("total", "customer_id", "placed", "status", "note")
    columns = ", ".join(f"from_{name}, to_{name}" for name in names)
    rows = connection.execute(f"SELECT to_id, {columns} FROM dolt_diff_orders(?, ?)", (a, b))
    sums = [key + new - old for key, old, new, *_ in rows]
    return len(sums), round(sum(sums))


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


def log(connection):
    commits = query(connection, "main", "SELECT message, * FROM dolt_log")
    return sum(message == "Work" for message, *_ in commits)


def history(connection, key):
    sql = "SELECT to_total, * FROM dolt_diff_orders WHERE to_id = ?"
    # The diff table gives a whole REAL as an integer.
    return sorted({float(total) for total, *_ in connection.execute(sql, (int(key),))})


def blame(connection, table):
    return query(connection, "main", f"SELECT id, message FROM dolt_blame_{table} ORDER BY id")


path, step, *arguments = sys.argv[1:]
database = sqlite3.connect(path, isolation_level=None)
print(globals()[step](database, *arguments))
database.close()
